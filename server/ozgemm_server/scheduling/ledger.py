"""The ledger of host memory. It lives on the event loop, so it needs no lock.

A call reserves all that it needs at once, before it holds anything, so calls cannot deadlock. They
are admitted in order. One may pass those ahead only with memory that none of them needs, so a small
call is not held up and a large one is not starved.
"""

import asyncio
from dataclasses import dataclass

from ozgemm.protocol.sizes import format_size


class HostMemoryError(Exception):
    """No amount of waiting would make room."""


@dataclass(eq=False)
class Reservation:
    size: int
    granted: "asyncio.Future[None] | None" = None  # set if it had to wait
    is_held: bool = False
    overtook: bool = False


class Ledger:
    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.reserved = 0
        self._resident = 0  # the part of `reserved` that no call's end will free
        self._overtaking = 0  # the part that was granted out of turn
        self._waiting: list[Reservation] = []

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def _refusal(self, size: int) -> HostMemoryError | None:
        if size <= self.limit - self._resident:
            return None
        held = f", of which resident matrices hold {self._resident}" if self._resident else ""
        return HostMemoryError(
            f"the call needs {size} bytes ({format_size(size)}) of host memory, and the limit "
            f"(--host-memory) is {self.limit} bytes ({format_size(self.limit)}){held}"
        )

    async def reserve(self, size: int) -> Reservation:
        if refusal := self._refusal(size):
            raise refusal
        reservation = Reservation(size)
        self._waiting.append(reservation)
        self._admit()
        if not reservation.is_held:
            reservation.granted = asyncio.get_running_loop().create_future()
            try:
                await reservation.granted
            except BaseException:
                self.release(reservation)
                raise
        return reservation

    def release(self, reservation: Reservation) -> None:
        if reservation in self._waiting:
            self._waiting.remove(reservation)
        if reservation.is_held:
            self._shrink(reservation, reservation.size)
            reservation.is_held = False
        self._admit()

    def keep(self, reservation: Reservation, size: int) -> None:
        """Move part of a call's reservation to a resident matrix."""
        assert size <= reservation.size
        self._shrink(reservation, size)
        self.reserved += size
        self._resident += size

    def release_kept(self, size: int) -> None:
        self.reserved -= size
        self._resident -= size
        self._admit()

    def _shrink(self, reservation: Reservation, size: int) -> None:
        reservation.size -= size
        self.reserved -= size
        self._overtaking -= size * reservation.overtook

    def _admit(self) -> None:
        largest_ahead = 0
        for reservation in list(self._waiting):
            size, granted = reservation.size, reservation.granted
            if granted and granted.done():  # cancelled or refused, and about to leave
                continue
            if granted and (refusal := self._refusal(size)):
                granted.set_exception(refusal)
                continue
            spare = self.limit - self._resident - self._overtaking - largest_ahead
            if size > self.limit - self.reserved or (largest_ahead and size > spare):
                largest_ahead = max(largest_ahead, size)
                continue
            self._waiting.remove(reservation)
            reservation.is_held, reservation.overtook = True, largest_ahead > 0
            self.reserved += size
            self._overtaking += size * reservation.overtook
            if granted:
                granted.set_result(None)
