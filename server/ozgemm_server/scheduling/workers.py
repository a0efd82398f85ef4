"""Runs products on the devices, in order of arrival.

Each device has a main lane, and an express lane with a little of its memory. Small products take
the express lane while the main ones are busy, and so never wait for a long product to end.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from ozgemm_server.devices.interface import Device, Watch
from ozgemm_server.devices.power import Reading, Sensor

T = TypeVar("T")

SMALL_MULTIPLY_ADDS = 1 << 30
# On the CPU this much is over sooner than another thread could wake.
_INSTANT_MULTIPLY_ADDS = 1 << 12


@dataclass(eq=False)
class Lane:
    device: Device
    is_express: bool
    thread: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1, "lane"))


@dataclass(frozen=True)
class Worker:
    main: Lane
    express: Lane
    sensor: Sensor | None

    @property
    def name(self) -> str:
        return self.main.device.name

    @property
    def limit(self) -> int:
        return self.main.device.budget + self.express.device.budget

    @property
    def reserved(self) -> int:
        return self.main.device.workspace.reserved + self.express.device.workspace.reserved

    def read_power(self) -> Reading:
        return self.sensor.read() if self.sensor else Reading()


class Workers:
    def __init__(self, workers: list[Worker]) -> None:
        self.all = workers
        # The latest used first, which is where a resident matrix's planes are.
        self._idle = [lane for worker in workers for lane in (worker.main, worker.express)]
        self._waiting: list[tuple[bool, asyncio.Future[Lane]]] = []

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def trim(self) -> None:
        for lane in self._idle:
            lane.device.trim()

    def _take(self, is_small: bool) -> Lane | None:
        suitable = (lane for lane in self._idle if is_small or not lane.is_express)
        if lane := min(suitable, key=lambda lane: lane.is_express, default=None):
            self._idle.remove(lane)
        return lane

    def _give_back(self, lane: Lane) -> None:
        for is_small, turn in self._waiting:
            if not turn.done() and (is_small or not lane.is_express):
                return turn.set_result(lane)
        self._idle.insert(0, lane)

    async def _wait_for_lane(self, is_small: bool) -> Lane:
        turn: asyncio.Future[Lane] = asyncio.get_running_loop().create_future()
        self._waiting.append((is_small, turn))
        try:
            return await turn
        except asyncio.CancelledError:
            if turn.done() and not turn.cancelled():
                self._give_back(turn.result())
            raise
        finally:
            self._waiting.remove((is_small, turn))

    async def run(self, task: Callable[[Device], T], multiply_adds: int, watch: Watch) -> T:
        """If cancelled, returns only once the device has let go of the call's memory."""
        is_small = multiply_adds <= SMALL_MULTIPLY_ADDS
        lane = self._take(is_small) or await self._wait_for_lane(is_small)
        try:
            if multiply_adds <= _INSTANT_MULTIPLY_ADDS and lane.device.name == "cpu":
                return task(lane.device)
            running = asyncio.get_running_loop().run_in_executor(lane.thread, task, lane.device)
            try:
                return await asyncio.shield(running)
            except asyncio.CancelledError:
                watch.stop()
                while not running.done():
                    with suppress(Exception, asyncio.CancelledError):
                        await asyncio.shield(running)
                raise
            finally:
                del running  # through its exception it would hold the operands in a cycle
        finally:
            self._give_back(lane)
