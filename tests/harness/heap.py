"""The bytes that glibc's allocator has handed out in this process."""

import ctypes
import gc

import pytest

_MAPPED, _IN_USE = 4, 7  # hblkhd and uordblks
_LIBC = ctypes.CDLL(None)

needs_glibc = pytest.mark.skipif(
    not hasattr(_LIBC, "mallinfo2"), reason="needs glibc 2.33 or later"
)


class _Mallinfo(ctypes.Structure):
    _fields_ = (("counts", ctypes.c_size_t * 10),)


def heap_bytes():
    gc.collect()
    _LIBC.mallinfo2.restype = _Mallinfo
    counts = _LIBC.mallinfo2().counts
    return counts[_MAPPED] + counts[_IN_USE]
