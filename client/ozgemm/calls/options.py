"""The keyword options that calls share."""

import time
from typing import Any, TypedDict

from ozgemm.transport.request import ProgressCallback, Request


class CallOptions(TypedDict, total=False):
    timeout: float | None
    progress: ProgressCallback | None


class ProductOptions(CallOptions, total=False):
    keep: bool
    return_report: bool


class AccuracyOptions(ProductOptions, total=False):
    accuracy: str | float | None
    splits: int | str | None
    max_mantissa_loss: float | None


class GemmOptions(AccuracyOptions, total=False):
    fused: bool


class Deadline:
    """Shares one timeout between the requests of a call."""

    def __init__(self, timeout: float | None) -> None:
        self._end = timeout and time.monotonic() + timeout

    def left(self) -> float | None:
        return self._end and max(self._end - time.monotonic(), 1e-6)


def checked_timeout(timeout: float | None) -> float | None:
    if timeout is not None and not timeout > 0:
        raise ValueError(f"timeout must be a positive number of seconds or None, not {timeout!r}")
    return None if timeout is None or timeout > 1e8 else float(timeout)


def new_request(options: Any, allowed: Any) -> Request:
    if unknown := options.keys() - allowed.__optional_keys__:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    return Request(
        keep=bool(options.get("keep")),
        wants_report=bool(options.get("return_report")),
        timeout=checked_timeout(options.get("timeout")),
        progress=options.get("progress"),
    )
