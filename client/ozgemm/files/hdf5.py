"""HDF5 files, among them MATLAB's version 7.3, by h5py."""

from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from ozgemm.files.numpy_files import densified
from ozgemm.files.reading import MatrixFileError, Reading, extra
from ozgemm.operands.arrays import as_array
from ozgemm.protocol.wire import Array

MAGIC = b"\x89HDF\r\n\x1a\n"
_PARTS = ("real", "imag"), ("r", "i"), ("re", "im")


def _is_matrix(name: str, item: Any) -> bool:
    if "MATLAB_sparse" in item.attrs:
        return True
    if (
        not getattr(item, "shape", None)
        or name.startswith("#")
        or "MATLAB_sparse" in item.parent.attrs
    ):
        return False
    is_other = item.attrs.get("MATLAB_class") == b"char" or "MATLAB_object_decode" in item.attrs
    is_field = "MATLAB_class" in item.parent.attrs and item.size == 1
    return (item.dtype.kind in "biufc" or item.dtype.names in _PARTS) and not (is_other or is_field)


def _values(dataset: Any, reading: Reading) -> Array:
    if dataset.external or dataset.is_virtual:
        raise MatrixFileError(
            f"{dataset.name!r} keeps its numbers in other files, which are not read"
        )
    reading.check_size(dataset.shape, max(dataset.dtype.itemsize, 8))
    values = np.asarray(dataset[()])
    if not values.dtype.names:
        return values
    numbers = np.empty(values.shape, complex)
    numbers.real, numbers.imag = (
        as_array(values[part], dataset.name) for part in values.dtype.names
    )
    return numbers


def _sparse(group: Any, reading: Reading) -> Array:
    starts = _values(group["jc"], reading).astype(np.int64)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    reading.check_size(shape, 8)
    if "data" not in group:
        return np.zeros(shape)
    parts = _values(group["data"], reading), _values(group["ir"], reading).astype(np.int64), starts
    return densified(extra("scipy.sparse", "a sparse matrix").csc_array(parts, shape), reading)


def read(file: BinaryIO, reading: Reading) -> Array:
    with extra("h5py", "an HDF5 or MATLAB 7.3 file").File(file, "r") as root:
        found: dict[str, Any] = {}
        root.visititems(
            lambda name, item: found.update({name: item} if _is_matrix(name, item) else {})
        )
        name = reading.name and reading.name.lstrip("/")
        item = found[replace(reading, name=name).choose(found)]
        if "MATLAB_sparse" in item.attrs:
            return _sparse(item, reading)
        if "MATLAB_empty" in item.attrs:  # it holds the shape
            raise MatrixFileError(f"{item.name!r} is empty")
        is_by_columns = "MATLAB_class" in item.attrs or "OCTAVE_NEW_FORMAT" in item.parent.attrs
        values = _values(item, reading)
        return values.T if is_by_columns else values
