"""The resident arrays that the running call has in the GPU's memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numpy.lib.array_utils import byte_bounds

from ozgemm_server.devices.cuda.store import Store
from ozgemm_server.devices.interface import Array
from ozgemm_server.devices.lodgers import Lodger
from ozgemm_server.devices.watch import Watch


class Guests:
    def __init__(self, store: Store, drop_workspace: Callable[[], None] | None) -> None:
        self._store, self._drop_workspace = store, drop_workspace
        self._places: dict[Lodger, tuple[range, int]] = {}  # on the host, and here

    def __bool__(self) -> bool:
        return bool(self._places)

    def locate(self, view: Array) -> int:
        """Where its first element is on the GPU, which holds it with the same strides; else 0."""
        if self._places:
            first, end = byte_bounds(view)
            for host, address in self._places.values():
                if host.start <= first < end <= host.stop:
                    return int(address + view.ctypes.data - host.start)
        return 0

    def _note(self, lodger: Lodger, address: int | None) -> None:
        if address and (array := lodger.array) is not None:
            start = array.ctypes.data
            self._places[lodger] = range(start, start + array.nbytes), address

    @contextmanager
    def visiting(
        self, inputs: list[Lodger], outputs: list[Lodger], watch: Watch, gpu: Callable[[], None]
    ) -> Iterator[None]:
        """`gpu` makes this GPU current again, after a copy from another. Visits may nest."""
        store = self._store
        wanted = [
            x
            for x in dict.fromkeys(inputs + outputs)
            if x.array is not None and x.array.size and not self.locate(x.array)
        ]
        try:
            for lodger in wanted:  # first, so that none is spilt to make room for another
                self._note(lodger, store.hold_if_here(lodger))
            for lodger in (x for x in wanted if x not in self._places):
                lodger.bring_home()
                gpu()
                self._note(lodger, store.hold(lodger, lodger in outputs, self._drop_workspace))
                watch.check()
            # The outputs stay all or none, since a kernel writes a double-double's two together.
            if not all(x in self._places for x in wanted if x in outputs):
                for lodger in (x for x in outputs if x in self._places):
                    del self._places[lodger]
                    store.withdraw(lodger)
            yield
        finally:
            for lodger in wanted:
                if self._places.pop(lodger, None):
                    store.let_go(lodger)
