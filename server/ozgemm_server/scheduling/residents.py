"""Arrays that stay between calls, for as long as their leases are renewed."""

import secrets
from dataclasses import dataclass, field

from ozgemm_server.devices.interface import Array
from ozgemm_server.devices.lodgers import Lodger
from ozgemm_server.devices.workspace import Memo
from ozgemm_server.scheduling.accounts import Account
from ozgemm_server.scheduling.buffers import Buffers
from ozgemm_server.scheduling.clock import Clock
from ozgemm_server.scheduling.ledger import Ledger, Reservation

_RECORD_BYTES = 1024  # also bounds how many empty arrays can be kept
_PROFILE_BYTES = 40  # for each line
_SHORTEST_PROFILED = 32


class UnknownHandleError(Exception):
    def __str__(self) -> str:
        return (
            "the resident matrix is not on this server: it was released, its lease ran out, "
            "or the server has restarted"
        )


def _is_profiled(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and min(shape) >= _SHORTEST_PROFILED


def bookkeeping_bytes(shape: tuple[int, ...]) -> int:
    return _RECORD_BYTES + _PROFILE_BYTES * sum(shape) * _is_profiled(shape)


@dataclass(eq=False)
class Stored:
    array: Array
    lodger: Lodger
    size: int
    owner: Account
    expires: float = 0.0
    holders: int = 1  # its lease, and each call that uses it
    memo: Memo = field(default_factory=Memo)

    def memo_for(self, view: Array) -> Memo | None:
        """Only the profiles of the whole array, in its own shape, were paid for."""
        own = self.array
        if not _is_profiled(own.shape) or view.dtype != own.dtype:
            return None
        is_whole = any((x.shape, x.strides) == (own.shape, own.strides) for x in (view, view.T))
        return self.memo if is_whole else None


class Residents:
    """To a client of another name, a handle is as unknown as any other text."""

    def __init__(
        self, ledger: Ledger, buffers: Buffers, clock: Clock, lease_seconds: float
    ) -> None:
        self._ledger, self._buffers, self._clock = ledger, buffers, clock
        self.lease_seconds = lease_seconds
        self._by_handle: dict[str, Stored] = {}

    def __len__(self) -> int:
        return len(self._by_handle)

    def add(self, array: Array, lodger: Lodger, reservation: Reservation) -> str:
        size = array.nbytes + bookkeeping_bytes(array.shape)
        stored = Stored(array, lodger, size, reservation.account)
        self._ledger.keep(reservation, stored.size)
        handle = secrets.token_urlsafe(24)
        self._by_handle[handle] = stored
        self.renew(handle, stored.owner)
        return handle

    def _find(self, handle: str, account: Account) -> Stored | None:
        stored = self._by_handle.get(handle)
        return stored if stored and stored.owner.name == account.name else None

    def renew(self, handle: str, account: Account) -> Stored | None:
        if stored := self._find(handle, account):
            stored.expires = self._clock.now + self.lease_seconds
        return stored

    def borrow(self, handle: str, account: Account) -> Stored:
        """The array stays on the ledger until it is given back, even if it is released."""
        if (stored := self.renew(handle, account)) is None:
            raise UnknownHandleError
        stored.holders += 1
        return stored

    def give_back(self, stored: Stored) -> None:
        stored.holders -= 1
        if stored.holders == 0:
            stored.memo.alive = False
            stored.memo.profiles.clear()
            if stored.lodger.retire():
                self._buffers.give_back([stored.array])
            self._ledger.release_kept(stored.size, stored.owner)

    def release(self, handle: str, account: Account) -> None:
        if self._find(handle, account):
            self.give_back(self._by_handle.pop(handle))

    def expire(self) -> None:
        now = self._clock.now
        for handle, stored in list(self._by_handle.items()):
            if stored.holders > 1:
                self.renew(handle, stored.owner)
            elif stored.expires < now:
                self.release(handle, stored.owner)
