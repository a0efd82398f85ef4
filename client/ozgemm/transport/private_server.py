"""Starts the server behind `OzClient.local()`.

It listens on a Unix socket in a directory that only this user can enter, and lives until its
standard input closes, which happens however this process ends.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import weakref
from contextlib import suppress

from ozgemm.errors import UnavailableError

_STOP_SECONDS = 5


def socket_parent() -> str:
    """The temporary directory, unless its path is too long or too odd for a socket's address."""
    usual = tempfile.gettempdir()
    return usual if re.fullmatch(r"[A-Za-z0-9_./-]{1,70}", usual) else "/tmp"


def _stop(process: subprocess.Popen[str], directory: str, owner: int) -> None:
    if os.getpid() != owner:
        return
    assert process.stdin
    with suppress(OSError):  # a byte, since a forked child may hold the pipe open
        process.stdin.write("\n")
        process.stdin.close()
    try:
        process.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
    shutil.rmtree(directory, ignore_errors=True)


class PrivateServer:
    def __init__(self, flags: list[str]) -> None:
        directory = tempfile.mkdtemp(prefix="ozgemm-", dir=socket_parent())
        self.address = f"unix:{directory}/socket"
        # -P: a file in the user's working directory must not stand in for a module.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "ozgemm_server.main", directory, *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,  # Ctrl-C is for the call, not the server
        )
        self.stop = weakref.finalize(self, _stop, self.process, directory, os.getpid())
        assert self.process.stdout
        try:
            with self.process.stdout:
                answer = self.process.stdout.readline().strip()
            if answer != "ready":
                raise UnavailableError(
                    f"the private server did not start: {answer or 'see its standard error'}"
                )
        except BaseException:
            self.stop()
            raise
