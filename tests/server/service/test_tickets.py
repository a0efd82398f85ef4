"""The ring and the side streams, from a client that knows only gemm.proto and may be hostile."""

import mmap
import os
import queue
import socket
import struct
from contextlib import contextmanager

import grpc
import numpy as np
import pytest

from harness.servers import SERVICE, Server, multiply_header, wait_until
from ozgemm.v1 import gemm_pb2 as pb
from ozgemm_server.service.settings import parse_settings

INPUT = np.array([2.0, 3.0, 5.0, 7.0]).tobytes()  # a row and a column, whose product is 31


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    running = Server(tmp_path_factory.mktemp("routes") / "log", "--idle-seconds=1.5")
    yield running
    running.kill()


@contextmanager
def ticketed(server, route):
    """Yields the call, its ticket's secret, and a function that sends a message or, None, ends."""
    header, messages = multiply_header((1, 2), (2, 1)), queue.SimpleQueue()
    header.route = route
    messages.put(header)
    call = server.raw_run(iter(messages.get, None), timeout=30)
    try:
        yield call, next(call).ticket.secret, messages.put
    finally:
        call.cancel(), messages.put(None)
    server.wait_until_idle()
    wait_until(lambda: not server.rings())


def side_socket(server, secret):
    side = socket.socket(socket.AF_UNIX)
    side.settimeout(30)
    side.connect(server.unix.removeprefix("unix:") + ".data")
    side.sendall(secret)
    return side, socket.recv_fds(side, 1, 1)[1]


@contextmanager
def ringed(server):
    with ticketed(server, pb.ROUTE_RING) as (call, secret, send):
        side, [file] = side_socket(server, secret)
        send(pb.RunRequest(route=pb.ROUTE_RING))
        with side, open(file, "r+b") as opened, mmap.mmap(opened.fileno(), 0) as ring:
            yield call, side, ring, file


def upload(server, secret, *chunks):
    with grpc.insecure_channel(server.address) as channel:
        messages = (pb.UploadRequest(offset=at, data=INPUT[at:end]) for at, end in chunks)
        method = channel.stream_unary(f"{SERVICE}/Upload", pb.UploadRequest.SerializeToString)
        method(messages, metadata=[("x-ozgemm-ticket-bin", secret)], timeout=30)


def test_a_ring_is_new_counted_sealed_and_emptied_afterwards(own):
    for _ in range(2):
        with ringed(own) as (call, side, ring, file):
            assert not any(ring[:64])
            assert own.metric("memory_reserved_bytes", pool="host") >= len(ring)
            for size in (0, 2 * len(ring)):
                with pytest.raises(PermissionError):
                    os.ftruncate(file, size)
            slot = len(ring) // 4
            ring[:5], ring[slot : slot + 27] = INPUT[:5], INPUT[5:]
            side.sendall(struct.pack("<II", 5, 27))
            assert side.makefile("rb").read(6)[2:] == struct.pack("<I", 8)
            assert struct.unpack("<d", ring[:8]) == (31,)
            side.sendall(b".")
            assert list(call)[-1].outcome.report.device == "cpu"
            wait_until(lambda file=file: os.fstat(file).st_blocks == 0)


@pytest.mark.parametrize(
    ("sent", "error"),
    [
        (struct.pack("<I", 2**31), "a slot holds"),
        (struct.pack("<I", 0), "a slot holds"),
        (struct.pack("<I", 33), "too many bytes"),
        (None, "closed too soon"),
        (struct.pack("<I", 8), "upload made no progress"),
        (struct.pack("<I", 32), "download made no progress"),
    ],
)
def test_a_client_that_abuses_its_ring_spoils_only_its_call(own, sent, error):
    with ringed(own) as (call, side, _, _):
        side.sendall(sent) if sent else side.close()
        with pytest.raises(grpc.RpcError, match=error):
            list(call)


def test_a_ticket_is_good_once_and_for_its_own_route(own):
    with ticketed(own, pb.ROUTE_RING) as (call, secret, send):
        with pytest.raises(grpc.RpcError, match="no call with this ticket"):
            upload(own, secret, (0, 32))
        attempts = [side_socket(own, x) for x in (os.urandom(16), secret, secret)]
        assert [len(files) for _, files in attempts] == [0, 1, 0]
        os.close(attempts[1][1][0])
        send(pb.RunRequest(data=INPUT)), send(None)  # it need not take the ring after all
        assert b"".join(x.data for x in call) == struct.pack("<d", 31)
    with ticketed(own, pb.ROUTE_RING) as (call, secret, send):
        send(pb.RunRequest(route=pb.ROUTE_RING))
        with pytest.raises(grpc.RpcError, match="was not given"):
            list(call)


def test_side_streams_bring_each_byte_once_in_any_order(own):
    with ticketed(own, pb.ROUTE_SIDE_STREAMS) as (call, secret, send):
        upload(own, secret, (20, 32), (3, 9))
        with pytest.raises(grpc.RpcError, match="came twice"):
            upload(own, secret, (8, 20))
        send(pb.RunRequest(offset=0, data=INPUT[:3]))
        upload(own, secret, (9, 20))
        assert b"".join(x.data for x in call) == struct.pack("<d", 31)
        with pytest.raises(grpc.RpcError, match="no call with this ticket"):
            upload(own, secret, (0, 1))
    with ticketed(own, pb.ROUTE_SIDE_STREAMS) as (call, secret, send):
        upload(own, secret, (1, 32))
        send(None)
        with pytest.raises(grpc.RpcError, match="too few bytes"):
            list(call)


def test_a_queued_call_gets_no_ticket(start_server):
    server = start_server("--host-memory=1MiB")
    header = multiply_header((100, 1000), (1000, 1))
    header.route = pb.ROUTE_SIDE_STREAMS
    queues = [queue.SimpleQueue() for _ in range(2)]
    calls = [x.put(header) or server.raw_run(iter(x.get, None), timeout=30) for x in queues]
    assert sorted(next(call).HasField("ticket") for call in calls) == [False, True]
    for call, messages in zip(calls, queues, strict=True):
        call.cancel(), messages.put(None)


@pytest.mark.parametrize(
    ("text", "addresses"),
    [
        (":1, unix:/a,b,[::1]:2", ("0.0.0.0:1", "unix:/a,b", "[::1]:2")),
        ("unix:/a,unix:b,c/d:1", ("unix:/a", "unix:b,c/d:1")),
    ],
)
def test_listen_takes_a_list(text, addresses):
    assert parse_settings([f"--listen={text}"], {}).listen == addresses
