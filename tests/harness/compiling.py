import ctypes
import hashlib
import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]
NATIVE = ROOT / "server/ozgemm_server/native"
BUILD = ROOT / "build/tests"


def shared_library(source, language, *flags):
    """Compiles and loads the source, or reuses an earlier build of the same."""
    path = BUILD / f"{hashlib.sha256(repr((source, flags)).encode()).hexdigest()[:16]}.so"
    if not path.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        compiler = "g++" if language == "c++" else "gcc"
        command = [compiler, "-shared", "-fPIC", *flags, "-o", draft, "-x", language, "-"]
        subprocess.run(command, input=source, text=True, check=True)
        draft.replace(path)
    return ctypes.CDLL(str(path))
