"""Arrays that may live in a device's memory between steps.

The array on the host stays each one's name, and its place to spill to. So the engine slices it as
any other, and a device that holds it finds its own copy by the address.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray


@dataclass(eq=False)
class Lodger:
    """It never changes once it is made, so any number of devices may hold copies."""

    array: NDArray[Any] | None  # row-major; None once it has retired
    devices: set[str] = field(default_factory=set)
    fetch: Callable[["Lodger"], None] | None = None  # set while the host's array is not filled in
    is_moving: bool = False

    def bring_home(self) -> None:
        """From any thread. It blocks."""
        if fetch := self.fetch:
            fetch(self)

    def retire(self) -> bool:
        """Never blocks. Returns whether the host's array is free for another use.

        A device sets `is_moving` before it reads `array`, so one of the two sees the other.
        """
        self.array = None
        return not self.is_moving


def best_devices(lodgers: list[Lodger]) -> frozenset[str]:
    """Those that hold the most of their bytes. None, if no device holds any."""
    held: dict[str, int] = {}
    for lodger in lodgers:
        for name in tuple(lodger.devices):
            held[name] = held.get(name, 0) + (0 if lodger.array is None else lodger.array.nbytes)
    return frozenset(name for name, size in held.items() if size == max(held.values()))
