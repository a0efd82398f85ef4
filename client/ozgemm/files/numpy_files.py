"""NumPy's .npy, and SciPy's sparse .npz."""

import tokenize
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from ozgemm.files.reading import MatrixFileError, Reading, extra
from ozgemm.protocol.wire import Array

MAGIC = b"\x93NUMPY"
_PICKLED = "it holds pickled objects, which are never loaded; save numbers"


def _check_header(file: BinaryIO, reading: Reading) -> None:
    is_first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
    reading.check_size(shape, dtype.itemsize)
    file.seek(0)


def read_npy(file: BinaryIO, path: Path | None, reading: Reading) -> Array:
    """With a path it is mapped, not loaded."""
    try:
        if path:
            return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
        _check_header(file, reading)
        return np.asarray(npy.read_array(file, allow_pickle=False))
    except MatrixFileError:
        raise
    except (
        ValueError,
        EOFError,
        OverflowError,
        SyntaxError,
        TypeError,
        tokenize.TokenError,
    ) as error:
        if "Python objects" in str(error) or "Object arrays" in str(error):
            raise MatrixFileError(_PICKLED) from None
        if "mmap length" in str(error):
            raise MatrixFileError("it is truncated: shorter than its header declares") from None
        raise MatrixFileError(f"it is not a whole .npy file: {error}") from None


def densified(matrix: Any, reading: Reading) -> Array:
    """SciPy's loops trust the indices, so they are checked first."""
    reading.check_size(matrix.shape, max(matrix.dtype.itemsize, 8))
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return np.asarray(matrix.toarray())


def is_sparse_npz(archive: zipfile.ZipFile) -> bool:
    return {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist())


def read_sparse_npz(file: BinaryIO, archive: zipfile.ZipFile, reading: Reading) -> Array:
    reading.check_unnamed()
    for name in archive.namelist():
        with archive.open(name) as member:
            _check_header(member, reading)  # type: ignore[arg-type]
    file.seek(0)
    return densified(extra("scipy.sparse", "a sparse .npz file").load_npz(file), reading)
