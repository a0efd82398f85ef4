"""Shares the devices between clients by the time that each has had of them.

It is start-time fair queuing. A client's `turn` moves on by the seconds that its calls take, and
the waiting call whose client has the earliest turn goes next. A client that has been away starts
from the present, so it cannot save up.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ozgemm_server.devices.interface import Device, DeviceLostError
from ozgemm_server.devices.watch import Watch
from ozgemm_server.scheduling.accounts import Account
from ozgemm_server.scheduling.lanes import Lane, Role, Worker

T = TypeVar("T")

# In INT8 multiply-adds. The first is a real product of about 1000^3 in the default mode.
SMALL_EFFORT = 1 << 34
_INSTANT_EFFORT = 1 << 16  # on the CPU this is over sooner than another thread could wake


@dataclass(eq=False)
class Claim:
    """One computation's claim on a lane."""

    account: Account
    effort: int
    devices: frozenset[str] = frozenset()  # the only ones that it may run on, if any are named
    watch: Watch = field(default_factory=Watch)
    lane: Lane | None = None
    granted: asyncio.Future[None] | None = None
    ended: asyncio.Future[Any] | None = None
    charged_until: float = 0.0
    last_pulse: float | None = None

    def allows(self, lane: Lane) -> bool:
        return not self.devices or lane.device.name in self.devices


class Workers:
    def __init__(self, workers: list[Worker]) -> None:
        self.all = workers
        # The latest used first, which is where a resident matrix's planes are.
        self._idle = [lane for worker in workers for lane in worker.lanes]
        self.pin = self._idle[0].device.pin
        self._waiting: list[Claim] = []
        self._running: list[Claim] = []
        self._present = 0.0  # the turn that is being served

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def trim(self) -> None:
        for lane in self._idle:
            lane.device.trim()

    def _charge(self) -> None:
        now = time.perf_counter()
        for claim in self._running:
            seconds, claim.charged_until = now - claim.charged_until, now
            claim.account.device_seconds += seconds
            claim.account.turn += seconds

    def _may_take(self, claim: Claim, lane: Lane) -> bool:
        if not claim.allows(lane):
            return False
        if lane.role == Role.SIDE:
            ahead = [
                x
                for x in self._running
                if x.lane and x.lane.role == Role.MAIN and claim.allows(x.lane)
            ]
            return claim.effort > SMALL_EFFORT and all(
                x.account is not claim.account
                and x.effort * (1 - x.watch.reading()[0]) > claim.effort
                for x in ahead
            )
        return lane.role == Role.MAIN or claim.effort <= SMALL_EFFORT

    def _next_grant(self) -> tuple[Claim, Lane] | None:
        # Of two clients with one turn, the one that is not being served goes first.
        served = [x.account for x in self._running]
        for claim in sorted(self._waiting, key=lambda x: (x.account.turn, x.account in served)):
            if suitable := [lane for lane in self._idle if self._may_take(claim, lane)]:
                return claim, min(suitable, key=lambda lane: lane.role)
        return None

    def _dispatch(self) -> None:
        while self._waiting and (grant := self._next_grant()):
            claim, lane = grant
            self._waiting.remove(claim)
            self._idle.remove(lane)
            self._running.append(claim)
            claim.lane, claim.charged_until = lane, time.perf_counter()
            if lane.role == Role.MAIN:
                self._present = max(self._present, claim.account.turn)
            if claim.granted and not claim.granted.done():
                claim.granted.set_result(None)

    def _leave(self, claim: Claim, is_lane_sound: bool) -> None:
        if claim.lane is None:
            return self._waiting.remove(claim)
        self._charge()
        self._running.remove(claim)
        if not self._running and not self._waiting:  # nobody was kept waiting, so nothing is owed
            self._present = max(self._present, claim.account.turn)
        if is_lane_sound:
            self._idle.insert(0, claim.lane)
        self._dispatch()

    async def run(
        self, task: Callable[[Device], T], claim: Claim, on_start: Callable[[], None]
    ) -> T:
        """If cancelled, returns only once the device has let go of the call's memory."""
        self._charge()
        claim.account.turn = max(claim.account.turn, self._present)
        self._waiting.append(claim)
        is_lane_sound = True
        try:
            self._dispatch()
            if claim.lane is None:
                claim.granted = asyncio.get_running_loop().create_future()
                await claim.granted
            assert claim.lane
            on_start()
            if claim.effort <= _INSTANT_EFFORT and claim.lane.device.name == "cpu":
                return task(claim.lane.device)
            claim.ended = claim.lane.start(task)
            answer: T = await _outcome(claim.ended, claim.watch)
            return answer
        except DeviceLostError:
            is_lane_sound = False
            raise
        finally:
            claim.ended = None  # through its exception it would hold the operands in a cycle
            self._leave(claim, is_lane_sound)

    def look_in(self, now: float, stall_seconds: float) -> None:
        """Books the time so far, and fails the computations that have no pulse."""
        self._charge()
        for claim in self._running:
            if claim.watch.take_pulse() or claim.last_pulse is None:
                claim.last_pulse = now
            is_stalled = now - claim.last_pulse > stall_seconds
            if is_stalled and claim.lane and claim.ended and not claim.ended.done():
                claim.watch.stop()
                claim.ended.set_exception(
                    DeviceLostError(
                        f"{claim.lane.device.name} has failed: it made no progress for "
                        f"{stall_seconds:g} s (--stall-seconds)"
                    )
                )


async def _outcome(ended: asyncio.Future[T], watch: Watch) -> T:
    try:
        return await asyncio.shield(ended)
    except asyncio.CancelledError:
        watch.stop()
        while not ended.done():
            with suppress(Exception, asyncio.CancelledError):
                await asyncio.shield(ended)
        if isinstance(ended.exception(), DeviceLostError):
            return ended.result()  # raises it, as the server must hear of that
        raise
    finally:
        del ended
