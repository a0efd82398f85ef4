"""The time for which the server has been running.

A process that is stopped, or a machine that is migrated, wakes to find every limit passed through
no fault of its clients or its devices. So limits are measured on this clock, which skips the gap.
"""

import time


class Clock:
    def __init__(self, tick_seconds: float) -> None:
        self.tick_seconds = tick_seconds
        self._ticked, self._awake = time.monotonic(), 0.0

    @property
    def now(self) -> float:
        return self._awake + min(time.monotonic() - self._ticked, 2 * self.tick_seconds)

    def tick(self) -> None:
        """To be called every `tick_seconds`."""
        self._awake, self._ticked = self.now, time.monotonic()
