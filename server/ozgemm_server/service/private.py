"""The process behind `OzClient.local()`. It prints "ready" or why not, and ends with its input."""

import asyncio
import os
import shutil
import sys

from ozgemm_server.service import logs
from ozgemm_server.service.server import Server
from ozgemm_server.service.settings import StartupError, parse_settings

# Addresses, TLS and the token in the environment are meant for a public server.
_INHERITED = (
    "OZGEMM_DEVICE",
    "OZGEMM_THREADS",
    "OZGEMM_DEVICE_MEMORY",
    "OZGEMM_HOST_MEMORY",
    "OZGEMM_LOG_LEVEL",
)


async def _run(directory: str, flags: list[str]) -> int:
    inherited = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    # Its one client cannot be gone while it runs, though it may be stopped in a debugger.
    fixed = [f"--listen=unix:{directory}/socket", "--metrics=off", "--lease-seconds=86400"]
    settings = parse_settings(fixed + flags, {"OZGEMM_LOG_LEVEL": "warning", **inherited})
    logs.configure(settings.log_level)
    server, loop = Server(settings), asyncio.get_running_loop()

    def parent_is_done() -> None:
        loop.remove_reader(sys.stdin)
        server.stop(at_once=True)

    loop.add_reader(sys.stdin, parent_is_done)
    return await server.run(on_ready=lambda: print("ready", flush=True))


def main(directory: str, *flags: str) -> int:
    try:
        return asyncio.run(_run(directory, list(flags)))
    except StartupError as error:
        print(*str(error).split(), flush=True)
        return 2
    finally:
        shutil.rmtree(directory, ignore_errors=True)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
