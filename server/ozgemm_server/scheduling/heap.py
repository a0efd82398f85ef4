"""Keeps glibc's heap quick for chunks, and no larger than recent calls need. Elsewhere, nothing."""

import ctypes

_LIBC = ctypes.CDLL(None)
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


def tune_heap() -> None:
    """Left alone, glibc hands each chunk's pages back and faults them in again, yet holds on to
    freed matrices of up to 32 MiB."""
    if mallopt := getattr(_LIBC, "mallopt", None):
        mallopt(_MMAP_THRESHOLD, 6 << 20)
        mallopt(_TRIM_THRESHOLD, 32 << 20)
        mallopt(_ARENA_MAX, 1)  # a trim cannot shrink the top of any other arena


def trim_heap() -> None:
    """By itself glibc gives back only the free pages above the last block in use."""
    if malloc_trim := getattr(_LIBC, "malloc_trim", None):
        malloc_trim(ctypes.c_size_t(0))
