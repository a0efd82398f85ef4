"""`python -m harness.with_heap_gauge serve` is a server that also exports its heap's size."""

import sys

from prometheus_client.core import GaugeMetricFamily

from harness.heap import heap_bytes
from ozgemm.cli.main import main
from ozgemm_server.service.metrics import Metrics


def collect(self, usual=Metrics.collect):
    yield GaugeMetricFamily("ozgemm_heap_bytes", "", heap_bytes())
    yield from usual(self)


Metrics.collect = collect
sys.exit(main())
