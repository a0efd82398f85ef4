"""A matrix that stays on a server."""

from typing import Any, NoReturn, Self, Unpack

from ozgemm.calls.arguments import Remote
from ozgemm.calls.options import CallOptions
from ozgemm.calls.storage import get_request
from ozgemm.transport.leases import Lease
from ozgemm.transport.request import Reply, Request, Steps
from ozgemm.transport.session import Session


class Resident(Remote):
    """Made by `put` or `keep=True`, and usable wherever an array is.

    It is freed by `release`, by leaving a `with` block, by garbage collection, when its client
    closes, or a lease after its client is gone. If it came from an AsyncOzClient, await `get` and
    `release`, and use `async with`.
    """

    def __init__(self, session: Session, lease: Lease, request: Request) -> None:
        super().__init__(lease, request.shape, request.dtype, request.column_major)
        self._session = session

    def get(self, **options: Unpack[CallOptions]) -> Any:
        """Download the array."""
        return self._session.run(outputs_of(self._session, get_request(self, options)))

    def release(self) -> Any:
        """Free the server's memory. Releasing twice does nothing."""

        def steps() -> Steps[None]:
            yield self._lease.release

        return self._session.run(steps())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._lease.release()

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
        return f"<Resident {self.dtype} {self.shape} on {self._lease.endpoint.address}>"


def outputs_of(session: Session, request: Request) -> Steps[Any]:
    """A call of one request. It returns arrays or residents, and the report if that is wanted."""
    reply: Reply = yield request
    values = [Resident(session, lease, request) for lease in reply.leases] or reply.arrays
    value = values[0] if len(values) == 1 else tuple(values)
    return (value, reply.report) if reply.report else value
