"""Parses the command line, and turns failures into a message and an exit status."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version

from ozgemm.cli import bench, demo, info, multiply, run, selftest
from ozgemm.cli.options import add_connection
from ozgemm.errors import OzError

_COMMANDS = {
    "demo": demo,
    "info": info,
    "selftest": selftest,
    "bench": bench,
    "multiply": multiply,
    "run": run,
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ozgemm", description="Accurate matrix products on INT8 hardware."
    )
    parser.add_argument("--version", action="version", version=f"ozgemm {version('ozgemm')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands.add_parser("serve", help="Run a server.")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        add_connection(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    if arguments[:1] == ["serve"]:
        from ozgemm_server.main import serve  # the client alone never loads the server

        return serve(arguments[1:])
    options = _parser().parse_args(arguments)
    try:
        return int(_COMMANDS[options.command].main(options))
    except KeyboardInterrupt:
        return 130
    except (OzError, OSError, ValueError, TypeError, MemoryError) as error:
        print(f"ozgemm {options.command}: {error}", file=sys.stderr)
        return 1
