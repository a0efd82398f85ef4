"""Reads a matrix file by what it holds, and writes one by its name."""

import gzip
import io
import os
import secrets
import shutil
import tokenize
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

from ozgemm.files import matrix_market
from ozgemm.files.matrix_market import MatrixFileError
from ozgemm.protocol.wire import Array

_NPY, _GZIP = b"\x93NUMPY", b"\x1f\x8b"
_SUFFIXES = (".npy", ".mtx", ".mtx.gz")


def _encoding(start: bytes) -> str:
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if start.startswith("\ufeff".encode(encoding)):
            return encoding[:6]
        if start.startswith("%%".encode(encoding)):
            return encoding
    return "utf-8-sig"


def _read_npy(path: Path) -> Array:
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except (ValueError, EOFError, OverflowError, SyntaxError, tokenize.TokenError) as error:
        if "Python objects" in str(error):
            raise MatrixFileError(
                "it holds pickled objects, which are never loaded; save numbers"
            ) from None
        if "mmap length" in str(error):
            raise MatrixFileError("it is truncated: shorter than its header declares") from None
        raise MatrixFileError(f"it is not a whole .npy file: {error}") from None


def _read(path: Path, most_bytes: int) -> Array:
    with path.open("rb") as raw:
        if raw.peek(8).startswith(_NPY):
            return _read_npy(path)
        file = gzip.GzipFile(fileobj=raw) if raw.peek(8).startswith(_GZIP) else raw
        start = file.peek(512)
        if (
            start.startswith((_NPY, b"PK\x03\x04", b"BZh", b"\xfd7zXZ"))
            or start[257:262] == b"ustar"
        ):
            raise MatrixFileError(
                "it is an archive; unpack it, and give the .npy or .mtx file inside"
            )
        # A comment may be in any code page. In a number, a replaced character is refused.
        text = io.TextIOWrapper(cast(BinaryIO, file), _encoding(start), errors="replace")
        return matrix_market.read(text, most_bytes)


def read_matrix(path: Path, most_bytes: int) -> Array:
    """A .npy file is mapped, not loaded. `most_bytes` bounds what a text file may declare."""
    try:
        return _read(path, most_bytes)
    except MatrixFileError as error:
        raise MatrixFileError(f"{path}: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise MatrixFileError(f"{path}: the gzip data is damaged or truncated: {error}") from None


def check_output(path: Path) -> None:
    if not path.name.lower().endswith(_SUFFIXES):
        raise ValueError(f"{path}: the output's name must end in {', '.join(_SUFFIXES)}")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path}: the output must be a regular file")
    if not os.access(path.resolve().parent, os.W_OK):
        raise ValueError(f"{path}: its directory does not exist or cannot be written")


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Whatever happens, `path` is either as it was or complete."""
    path = path.resolve()
    draft = path.with_name(f".ozgemm-{secrets.token_hex(6)}.part")
    try:
        yield draft
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def writing_matrix(
    path: Path, shape: tuple[int, ...], dtype: np.dtype[np.generic]
) -> Iterator[Array]:
    """Yields an array to fill, which is the file itself if that is a .npy."""
    name = path.name.lower()
    with _replacing(path) as draft:
        if name.endswith(".npy"):
            mapped = np.lib.format.open_memmap(draft, "w+", dtype, shape)
            if hasattr(os, "posix_fallocate"):  # or a full disk would be a SIGBUS
                with draft.open("r+b") as file:
                    os.posix_fallocate(file.fileno(), 0, draft.stat().st_size)
            yield mapped
            mapped.flush()
            return
        if len(shape) > 2:
            raise ValueError(
                f"{path}: Matrix Market cannot hold a stack of shape {shape}; use .npy"
            )
        matrix = np.empty(shape, dtype)
        yield matrix
        with gzip.open(draft, "wt", 6) if name.endswith(".gz") else draft.open("w") as text:
            matrix_market.write(text, matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix)
