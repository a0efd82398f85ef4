"""The servers that this process has found silent. No call waits for one a second time.

A probe in the background finds out when one is back. The list is the whole process's, since each
Dask task has a client of its own.
"""

import threading
import time
from contextlib import suppress

import grpc

from ozgemm.protocol.credentials import Pem
from ozgemm.transport.endpoints import Endpoint
from ozgemm.transport.stubs import connect

_PROBE_SECONDS = 5
_MOST = 1024

_next_probes: dict[Endpoint, float] = {}


def shun(endpoint: Endpoint) -> None:
    _next_probes[endpoint] = time.monotonic() + _PROBE_SECONDS
    for oldest in list(_next_probes)[:-_MOST]:
        forgive(oldest)


def forgive(endpoint: Endpoint) -> None:
    _next_probes.pop(endpoint, None)


def is_shunned(endpoint: Endpoint, pem: Pem | None) -> bool:
    if (due := _next_probes.get(endpoint)) is None:
        return False
    if due < time.monotonic():
        _next_probes[endpoint] = time.monotonic() + 2 * _PROBE_SECONDS
        threading.Thread(
            target=_probe, args=(endpoint, pem), name="ozgemm-probe", daemon=True
        ).start()
    return True


def _probe(endpoint: Endpoint, pem: Pem | None) -> None:
    with connect(endpoint, pem) as channel, suppress(grpc.RpcError):
        channel.unary_unary("/grpc.health.v1.Health/Check")(b"", timeout=_PROBE_SECONDS)
        forgive(endpoint)
