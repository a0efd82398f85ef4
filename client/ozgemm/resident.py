"""A matrix that stays on a server."""

import weakref
from typing import TYPE_CHECKING, Any, NoReturn, Self, Unpack

import numpy as np

from ozgemm.addresses import Endpoint
from ozgemm.errors import StaleHandleError
from ozgemm.leases import Leases

if TYPE_CHECKING:
    from ozgemm.calls import Call, CallOptions
    from ozgemm.methods import Methods


class Resident:
    """Made by `put` or `keep=True`, and usable wherever an array is.

    It is freed by `release`, by leaving a `with` block, by garbage collection, when its client
    closes, or a lease after its client is gone. If it came from an AsyncOzClient, await `get` and
    `release`, and use `async with`.
    """

    def __init__(
        self, client: "Methods[Any]", leases: Leases, endpoint: Endpoint, handle: str, call: "Call"
    ) -> None:
        self.shape: tuple[int, ...] = call.shape
        self.dtype: np.dtype[Any] = call.dtype
        self._column_major = call.column_major
        self._client, self._leases, self._endpoint, self._secret = client, leases, endpoint, handle
        weakref.finalize(self, leases.release_soon, handle)

    def _handle(self) -> str:
        if not self._leases.holds(self._secret):
            raise StaleHandleError(
                f"{self!r} was released, or its client closed. Put the matrix again."
            )
        return self._secret

    def get(self, **options: "Unpack[CallOptions]") -> Any:
        """Download the array."""
        return self._client._get(self, options)

    def release(self) -> Any:
        """Free the server's memory. Releasing twice does nothing."""
        return self._client._wait_for(lambda: self._leases.release([self._secret]))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._leases.release([self._secret])

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        if (pending := self.release()) is not None:
            await pending

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("a resident matrix is on the server; download it with .get()")

    def __reduce__(self) -> NoReturn:
        raise TypeError("a resident matrix belongs to one client, and cannot be pickled or copied")

    def __repr__(self) -> str:
        return f"<Resident {self.dtype} {self.shape} on {self._endpoint.address}>"
