import asyncio

import numpy as np
import pytest

from harness.devices import same_bits
from harness.operands import slow_pair
from harness.servers import free_port
from ozgemm import AsyncOzClient, DeadlineError, MemoryLimitError, UnavailableError
from ozgemm.reference.matrices import spread


def test_the_calls_are_the_blocking_clients(server, oz, rng):
    a, z = spread(rng, (300, 300), 1), spread(rng, (5, 5), 1, True)

    async def calls():
        async with AsyncOzClient(server.address) as client, await client.put(a) as resident:
            assert (await client.info()).devices[0].name == "cpu"
            kept = await client.dgemm(resident, a, keep=True)
            results = await asyncio.gather(
                kept.get(), client.dgemm(a, a), client.zgemm(z, z), client.matmul_dd(a, a[0])
            )
            await kept.release()
            with pytest.raises(MemoryLimitError):
                await client.dgemm(np.broadcast_to(1.0, (10**6, 10**6)), np.ones((10**6, 1)))
            return results

    expected = oz.dgemm(a, a), oz.dgemm(a, a), oz.zgemm(z, z), oz.matmul_dd(a, a[0])
    assert all(map(same_bits, asyncio.run(calls()), expected))
    server.wait_until_idle()


def test_cancelling_the_task_cancels_the_call(server):
    cancelled = server.metric("requests_total", code="CANCELLED")

    async def calls():
        async with AsyncOzClient(server.address) as client:
            computing = asyncio.Event()
            watch = lambda step: step.phase == "compute" and computing.set()  # noqa: E731
            task = asyncio.create_task(client.matmul_dd(*slow_pair(), progress=watch))
            await computing.wait()
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task
            await asyncio.to_thread(server.wait_until_idle, 10)
            with pytest.raises(DeadlineError):
                await client.matmul_dd(*slow_pair(), timeout=0.3)

    asyncio.run(calls())
    assert server.metric("requests_total", code="CANCELLED") == cancelled + 1


def test_it_moves_on_from_a_server_that_dies_in_mid_upload(start_server, server):
    doomed, a = start_server(), np.ones((3000, 3000))

    async def calls():
        with pytest.raises(UnavailableError):
            await AsyncOzClient(f"127.0.0.1:{free_port()}").dgemm(a, a[:, :1])
        async with AsyncOzClient([doomed.address, server.address]) as client:
            client._session.servers.start_at(0)
            return await client.matmul(a, a[0], progress=lambda _: doomed.kill())

    assert (asyncio.run(calls()) == 3000).all()
