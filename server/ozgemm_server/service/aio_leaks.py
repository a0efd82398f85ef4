"""Runs grpc.aio's reads and writes to their end, whatever becomes of the call.

grpc.aio frees the native memory of a read or a write, a "batch", only if the `await` on it ends
normally (grpc#43360). One that is cancelled or fails loses from a hundred bytes to a whole message,
and the lost blocks split the heap, which then grows far faster than they do.
"""

import asyncio
from collections.abc import Coroutine
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")


def run_to_end(operation: Coroutine[Any, Any, T]) -> asyncio.Future[T]:
    """Cancelling the result leaves the batch running. If it fails, the client is gone, and the
    result is cancelled."""
    result: asyncio.Future[T] = asyncio.get_running_loop().create_future()
    _resume(operation, result, None)
    return result


def _resume(
    operation: Coroutine[Any, Any, T], result: asyncio.Future[T], batch: asyncio.Future[Any] | None
) -> None:
    try:
        if batch and batch.exception():
            result.cancel()
            batch = operation.throw(StopIteration())  # ends the inner `await` normally (PEP 380)
        else:
            batch = operation.send(None)
    except StopIteration as stop:
        if not result.done():
            result.set_result(stop.value)
    except Exception as error:
        if not result.done():
            result.set_exception(error)
    else:
        assert batch
        batch.add_done_callback(partial(_resume, operation, result))
