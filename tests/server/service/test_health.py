"""Probes, a device that hangs, a server that is paused, and draining."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from harness.calls import health, http_status, long_call, stalled_upload
from harness.servers import wait_until
from ozgemm import OzError, UnavailableError

EYE, LARGE = np.eye(2), np.ones((400, 400))


def hung_server(start_server, *flags):
    server = start_server(*flags, module="harness.altered", env={"FAULT": "hang"})
    server.process.send_signal(signal.SIGUSR1)
    health(server)  # by now the signal has been handled
    return server


def test_the_paths(server):
    served = "/", "/metrics", "/metrics?name[]=x", "/healthz", "/livez", "/readyz?verbose"
    assert {http_status(server, path) for path in served} == {200}
    assert {http_status(server, path) for path in ("/health", "/ready", "/metrics/x")} == {404}


@pytest.mark.parametrize("a", [LARGE, EYE], ids=["on its lane", "on the event loop"])
def test_a_device_that_hangs_ends_the_process(start_server, a):
    server = hung_server(start_server, "--stall-seconds=1")
    with server.client(retry_seconds=0) as oz, pytest.raises(UnavailableError) as caught:
        oz.dgemm(a, a, timeout=20)
    assert a is EYE or "cpu has failed: it made no progress for 1 s" in str(caught.value)
    assert server.process.wait(20) == 1
    assert server.logged("no progress for 1 s")


def test_a_hang_is_found_after_its_client_has_gone(start_server):
    server = hung_server(start_server, "--stall-seconds=1")
    with server.client() as oz, pytest.raises(OzError):
        oz.dgemm(LARGE, LARGE, timeout=0.5)
    assert server.process.wait(20) == 1


def test_sigterm_ends_a_process_whose_device_hangs(start_server):
    server = hung_server(start_server, "--drain-seconds=0.2", "--stall-seconds=1000")
    with server.client(retry_seconds=0) as oz, ThreadPoolExecutor(1) as pool:
        pool.submit(oz.dgemm, LARGE, LARGE, timeout=30)
        wait_until(lambda: server.logged("hung"))
        server.process.terminate()
        assert server.process.wait(20) == 1


def test_a_long_product_is_no_hang_and_its_flops_are_counted_as_they_are_done(start_server):
    server, seen = start_server("--stall-seconds=1", "--threads=1"), set()
    a = np.full((1500, 1500), np.pi)
    with server.client() as oz, ThreadPoolExecutor(1) as pool:
        pending = pool.submit(oz.dgemm, a, a, splits=10)
        while not pending.done():
            seen.add((server.metric("flops_total"), server.metric("int8_operations_total")))
            time.sleep(0.05)
        pending.result()
    total = 2 * 1500**3
    assert len({flops for flops, _ in seen if 0 < flops < total}) >= 2
    assert len({operations for _, operations in seen if 0 < operations < 55 * total}) >= 2
    assert server.metric("flops_total") == total
    assert server.metric("int8_operations_total") == 55 * total


def test_a_pause_of_the_server_is_held_against_nobody(start_server):
    server = start_server("--lease-seconds=1", "--idle-seconds=2", "--stall-seconds=1")
    with server.client() as oz, long_call(server) as pending, stalled_upload(server):
        kept = oz.put(EYE)
        server.process.send_signal(signal.SIGSTOP)
        time.sleep(3)
        server.process.send_signal(signal.SIGCONT)
        time.sleep(0.3)
        assert server.metric("requests_in_flight") == 2
        assert (kept.get() == EYE).all()
        assert not pending.done()


def test_residents_can_be_rescued_from_a_draining_server(start_server):
    server = start_server("--lease-seconds=1", "--drain-seconds=1000")
    with server.client(retry_seconds=1000) as oz:
        small, large = oz.put(EYE), oz.put(LARGE)
        server.process.terminate()
        wait_until(lambda: server.logged("draining"))
        assert [http_status(server, f"/{x}z") for x in ("live", "ready", "health")] == [
            200,
            503,
            503,
        ]
        with pytest.raises(UnavailableError, match=r"stopping.*get\(\) them at once"):
            oz.dgemm(small, EYE)
        time.sleep(1.5)  # more than a lease
        assert (small.get() == EYE).all()
        assert (large.get() == LARGE).all()
    assert server.process.wait(20) == 0


def test_a_drain_does_not_wait_long_for_residents_that_nobody_fetches(start_server):
    server = start_server("--drain-seconds=1000")
    with server.client() as oz, oz.put(EYE):
        server.process.terminate()
        assert server.process.wait(30) == 0
