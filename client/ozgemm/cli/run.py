"""Run a program, unmodified, with its DGEMM and ZGEMM calls sent to ozgemm."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

from ozgemm.cli.options import add_hints, connect, hints
from ozgemm.transport.private_server import socket_parent

_UNAVAILABLE = 69  # the status with which the preloaded library stops the program
_FROM_TERMINAL = ("SIGINT", "SIGQUIT")
_PASSED_ON = (*_FROM_TERMINAL, "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGALRM")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--min-size",
        type=int,
        default=64,
        metavar="N",
        help="calls with m*n*k below N^3 stay with the program's own BLAS (default: 64)",
    )
    add_hints(parser)
    parser.add_argument("program", nargs=argparse.REMAINDER, metavar="-- PROGRAM ARGS")


def _is_in_foreground() -> bool:
    with suppress(OSError), open("/dev/tty", "rb", buffering=0) as terminal:
        return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False


def _run_program(command: list[str], environment: dict[str, str]) -> int:
    programs: list[subprocess.Popen[bytes]] = []
    early: list[int] = []

    def pass_on(number: int, _: object) -> None:
        if not programs:
            early.append(number)
        # A terminal has already sent its own signals to the program.
        elif signal.Signals(number).name not in _FROM_TERMINAL or not _is_in_foreground():
            programs[0].send_signal(number)

    for number in (signal.Signals[name] for name in _PASSED_ON):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup, which the program inherits
            signal.signal(number, pass_on)
    try:
        programs.append(subprocess.Popen(command, env=environment, close_fds=False))
    except OSError as error:
        print(f"ozgemm run: cannot run {command[0]!r}: {error.strerror}", file=sys.stderr)
        return 127 if isinstance(error, FileNotFoundError) else 126
    for pending in early:
        programs[0].send_signal(pending)
    while True:
        # Briefly, since a signal that another thread receives would not interrupt this one.
        with suppress(subprocess.TimeoutExpired):
            return programs[0].wait(0.1)


def main(options: argparse.Namespace) -> int:
    command = options.program[options.program[:1] == ["--"] :]
    library, given = Path(str(files("ozgemm.blas") / "libintercept.so")), hints(options)
    if not command:
        raise ValueError("give a program, as in: ozgemm run -- python script.py")
    if not 0 <= options.min_size <= 10**9:
        raise ValueError(f"--min-size must be from 0 to 10^9, not {options.min_size}")
    if not library.is_file():
        raise OSError("this needs Linux, and ozgemm to have been installed with a C++ compiler")
    from ozgemm.blas.interception import Interceptor  # not every system has Unix sockets

    with (
        connect(options) as client,
        tempfile.TemporaryDirectory(prefix="ozgemm-", dir=socket_parent()) as directory,
    ):
        client.info()  # an unreachable server is better found now
        link = Path(
            directory, library.name
        )  # LD_PRELOAD cannot take a path with a space or a colon
        link.symlink_to(library)
        environment = os.environ | {
            "LD_PRELOAD": f"{link} {os.environ.get('LD_PRELOAD', '')}".strip(),
            "OZGEMM_RUN_SOCKET": f"{directory}/socket",
            "OZGEMM_RUN_MIN_SIZE": str(options.min_size),
        }
        with Interceptor(environment["OZGEMM_RUN_SOCKET"], client, given) as interceptor:
            threading.Thread(target=interceptor.serve_forever, args=(0.05,), daemon=True).start()
            status = _run_program(command, environment)
            interceptor.shutdown()
    served = interceptor.served
    print(
        f"ozgemm run: served {sum(served.values())} calls "
        f"({served['dgemm']} dgemm, {served['zgemm']} zgemm)",
        file=sys.stderr,
    )
    if status < 0:  # end as the program did
        with suppress(OSError):  # SIGKILL has no handler to reset
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    return status or _UNAVAILABLE * interceptor.has_failed
