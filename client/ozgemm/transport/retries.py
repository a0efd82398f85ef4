"""Where and when to try a call again. Every call is idempotent, so any may be."""

import os
import random
import time
from typing import Any

import grpc

from ozgemm.errors import DeadlineError, UnavailableError, from_status
from ozgemm.protocol import wire
from ozgemm.transport.endpoints import Endpoint
from ozgemm.transport.servers import Servers

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0
_jitter = random.SystemRandom()  # leaves the caller's seeded generator alone


class Attempts:
    def __init__(
        self,
        servers: Servers,
        retry_seconds: float,
        timeout: float | None,
        pinned: Endpoint | None = None,
        to_keep: bool = False,
    ) -> None:
        self.request_id = os.urandom(8).hex()
        self._servers, self._pinned, self._to_keep = servers, pinned, to_keep
        self._retry_seconds = retry_seconds
        self._deadline = None if timeout is None else time.monotonic() + timeout
        self._give_up_at: float | None = None
        self._tried: set[Endpoint] = set()
        self._pause = _FIRST_PAUSE

    def next_endpoint(self) -> Endpoint:
        if self._pinned:
            return self._pinned
        if self._to_keep:
            return self._servers.choose_home(self._tried)
        return self._servers.choose(self._tried)

    def options(self, endpoint: Endpoint) -> dict[str, Any]:
        left = None if self._deadline is None else max(self._deadline - time.monotonic(), 0)
        return {"timeout": left, "metadata": self._servers.metadata(endpoint, self.request_id)}

    def pause_after(self, failure: Any, endpoint: Endpoint) -> float:
        """The seconds to wait before the next attempt. Raises if there should be none."""
        code, details = failure.code(), failure.details() or failure.code().name
        answered = any(key == wire.REQUEST_ID for key, _ in failure.trailing_metadata() or ())
        self._servers.ever_answered |= answered
        if code == grpc.StatusCode.INTERNAL and "RST_STREAM" in details:
            code = grpc.StatusCode.UNAVAILABLE  # how a proxy reports a lost server
        error = from_status(code, details, endpoint.address, self.request_id, answered)
        if not isinstance(error, UnavailableError):
            raise error from None
        self._servers.note_failure(endpoint)
        self._tried.add(endpoint)
        if not self._pinned and not self._servers.all_among(self._tried):
            return 0
        self._tried.clear()
        now = time.monotonic()
        self._give_up_at = self._give_up_at or now + self._retry_seconds
        # An address that has never answered is more likely wrong than restarting.
        if not self._servers.ever_answered or now >= self._give_up_at:
            raise error from None
        pause = self._pause * _jitter.uniform(0.5, 1)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        if self._deadline is not None and now + pause >= self._deadline:
            late = DeadlineError(f"the timeout ran out while waiting for {error}")
            late.request_id = self.request_id
            raise late from None
        return pause
