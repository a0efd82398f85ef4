"""Calls that are cut short leave nothing behind in the server's heap."""

import ctypes
import itertools

import grpc
import numpy as np
import pytest

from harness.servers import SERVICE, Server, held_open, multiply_header, wait_until
from ozgemm.v1 import gemm_pb2 as pb

pytestmark = pytest.mark.skipif(
    not hasattr(ctypes.CDLL(None), "mallinfo2"), reason="needs glibc 2.33 or later"
)

CALLS = 60
LEAST_LEAK = 80  # a batch's array of operations


@pytest.fixture(scope="module")
def gauged(tmp_path_factory):
    running = Server(
        tmp_path_factory.mktemp("gauged") / "log",
        module="harness.with_heap_gauge",
        env={"GLIBC_TUNABLES": "glibc.malloc.tcache_count=0"},  # cached blocks count as in use
    )
    yield running
    running.kill()


def start_run(channel, messages):
    codecs = pb.RunRequest.SerializeToString, pb.RunResponse.FromString
    return channel.stream_stream(f"{SERVICE}/Run", *codecs)(messages)


def cut_upload(channel):
    stream, done = held_open(multiply_header((9, 9), (9, 9)))
    next(call := start_run(channel, stream))
    call.cancel(), done.set()


def cut_download(channel):
    call = start_run(channel, iter([multiply_header((1000, 0), (0, 1000))]))
    next(itertools.dropwhile(lambda response: not response.data, call))
    call.cancel()


def host_bytes_reserved(channel):
    info = channel.unary_unary(f"{SERVICE}/GetInfo")(b"")
    return pb.GetInfoResponse.FromString(info).host_reserved_bytes


def cut_unary(channel):
    slow = multiply_header((3000, 9), (9, 3000), splits=pb.Splits(count=32), keep=True).header
    request = pb.RunUnaryRequest(header=slow, data=np.full(2 * 3000 * 9, np.pi).tobytes())
    call = channel.unary_unary(f"{SERVICE}/RunUnary").future(request.SerializeToString())
    while not host_bytes_reserved(channel) and not call.done():
        pass
    assert call.cancel()
    wait_until(lambda: not host_bytes_reserved(channel))


@pytest.mark.parametrize("cut", [cut_upload, cut_download, cut_unary])
def test_the_heap_does_not_grow(gauged, cut):
    def heap_after_calls():
        with grpc.insecure_channel(gauged.address, [("grpc.http2.bdp_probe", 0)]) as channel:
            for _ in range(CALLS):
                cut(channel)
        gauged.wait_until_idle()
        return gauged.metric("heap_bytes")

    heap_after_calls()
    sizes = [heap_after_calls() for _ in range(6)]
    # A leak shows in every round; a cache that fills, or a new thread, only in some.
    growths = sorted(after - before for before, after in itertools.pairwise(sizes))
    assert growths[len(growths) // 2] < CALLS * LEAST_LEAK / 2, growths
