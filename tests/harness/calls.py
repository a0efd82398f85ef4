"""Calls that keep a server busy, and what its probes say meanwhile."""

import threading
import urllib.error
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from harness.operands import slow_pair
from harness.servers import fetch, held_open, multiply_header


class EnoughError(Exception):
    pass


@contextmanager
def long_call(server, **options):
    """Occupies the device, and yields the call's future."""
    computing, enough = threading.Event(), threading.Event()

    def watch(step):
        if step.phase == "compute":
            computing.set()
        if enough.is_set():
            raise EnoughError

    with server.client(retry_seconds=0, **options) as oz, ThreadPoolExecutor(1) as pool:
        pending = pool.submit(oz.matmul_dd, *slow_pair(), progress=watch)
        try:
            assert computing.wait(60)
            yield pending
        finally:
            enough.set()


def health(server):
    with grpc.insecure_channel(server.address) as channel:
        status = (
            health_pb2_grpc.HealthStub(channel)
            .Check(health_pb2.HealthCheckRequest(), timeout=10)
            .status
        )
    return health_pb2.HealthCheckResponse.ServingStatus.Name(status)


@contextmanager
def stalled_upload(server, a_shape=(1, 1), b_shape=(1, 1), **options):
    """Holds a place and its memory, and sends nothing."""
    stream, done = held_open(multiply_header(a_shape, b_shape))
    call = server.raw_run(stream, **options)
    try:
        next(call)
        yield call
    finally:
        call.cancel(), done.set()


def http_status(server, path):
    try:
        fetch(f"http://{server.metrics_address}{path}")
    except urllib.error.HTTPError as error:
        return error.code
    return 200
