"""Calls that are cut short leave nothing behind in the heap."""

import asyncio
import itertools
import time

import grpc
import numpy as np
import pytest

from harness.heap import heap_bytes, needs_glibc
from harness.servers import SERVICE, Server, held_open, multiply_header, wait_until
from ozgemm import AsyncOzClient
from ozgemm.protocol.wire import CHUNK_BYTES
from ozgemm.v1 import gemm_pb2 as pb

pytestmark = needs_glibc

CALLS = 30
LEAST_LEAK = 80  # bytes: a batch of one operation, before malloc's own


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


def usual_growth(heap_after_calls):
    """A leak shows in every round; a cache that fills, or a new thread, only in some."""
    heap_after_calls()
    sizes = [heap_after_calls() for _ in range(6)]
    return np.median(np.diff(sizes))


@pytest.mark.parametrize("cut", [cut_upload, cut_download, cut_unary])
def test_the_servers_heap_does_not_grow(gauged, cut):
    def heap_after_calls():
        with grpc.insecure_channel(gauged.address, [("grpc.http2.bdp_probe", 0)]) as channel:
            for _ in range(CALLS):
                cut(channel)
        gauged.wait_until_idle()
        return gauged.metric("heap_bytes")

    assert usual_growth(heap_after_calls) < CALLS * LEAST_LEAK


def test_an_asyncio_client_keeps_no_chunk_of_a_cancelled_download(server):
    async def cut(client):
        def cancel(step):
            if step.phase == "download":
                time.sleep(0.02)  # the next chunk arrives meanwhile
                task.cancel()

        a = np.ones((1000, 0))
        task = asyncio.create_task(client.dgemm(a, a.T, progress=cancel))
        with pytest.raises(asyncio.CancelledError):
            await task

    async def calls():
        async with AsyncOzClient(server.address) as client:
            for _ in range(8):
                await cut(client)
        await asyncio.sleep(0.1)
        return heap_bytes()

    with asyncio.Runner() as runner:
        assert usual_growth(lambda: runner.run(calls())) < CHUNK_BYTES
