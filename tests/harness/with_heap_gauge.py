"""`python -m harness.with_heap_gauge serve` also exports the bytes that glibc has handed out."""

import ctypes
import gc
import sys

from prometheus_client.core import GaugeMetricFamily

from ozgemm.cli.main import main
from ozgemm_server.service.metrics import Metrics

_MAPPED, _IN_USE = 4, 7  # hblkhd and uordblks


class _Mallinfo(ctypes.Structure):
    _fields_ = (("counts", ctypes.c_size_t * 10),)


def collect(self, usual=Metrics.collect):
    gc.collect()
    counts = mallinfo().counts
    yield GaugeMetricFamily("ozgemm_heap_bytes", "", counts[_MAPPED] + counts[_IN_USE])
    yield from usual(self)


mallinfo = ctypes.CDLL(None).mallinfo2
mallinfo.restype = _Mallinfo
Metrics.collect = collect
sys.exit(main())
