"""Keeps a client's resident matrices alive, and frees those that it has dropped."""

import atexit
import os
import queue
import threading
import time
import weakref
from collections import defaultdict
from collections.abc import Iterable

import grpc

from ozgemm.transport.endpoints import Endpoint
from ozgemm.transport.servers import Servers
from ozgemm.transport.stubs import Stubs
from ozgemm.v1 import gemm_pb2 as pb

_TIMEOUT = 2.0
_BATCH = 50_000  # handles in a message


class Leases:
    """A thread runs while any is held. Failures are ignored: the server expires what is left."""

    def __init__(self, servers: Servers) -> None:
        self._servers, self._stubs = servers, Stubs(servers.pem)
        self._process = os.getpid()
        self._held: dict[str, Endpoint] = {}
        self._interval = float("inf")
        self._lock = threading.Lock()
        self._releasing = threading.Lock()  # so that closing cannot cut a release short
        self._running = False
        self._dropped: queue.SimpleQueue[str] = queue.SimpleQueue()

    @property
    def is_inherited(self) -> bool:
        """A forked child must leave its parent's matrices alone."""
        return self._process != os.getpid()

    def holds(self, handle: str) -> bool:
        return handle in self._held

    def holds_any(self, endpoint: Endpoint) -> bool:
        return not self.is_inherited and endpoint in list(self._held.values())

    def hold(self, handle: str, endpoint: Endpoint, lease_seconds: float) -> None:
        with self._lock:
            self._held[handle] = endpoint
            if lease_seconds / 4 < self._interval:
                self._interval = max(lease_seconds / 4, 0.05)
                self._dropped.put("")  # wakes the thread
            if not self._running:
                self._running = True
                atexit.register(self.close)
                threading.Thread(target=self._keep, name="ozgemm-leases", daemon=True).start()

    def release_soon(self, handle: str) -> None:
        """Takes no lock, so it is safe in a finaliser."""
        self._dropped.put(handle)

    def release(self, handles: Iterable[str]) -> None:
        if self.is_inherited:
            return
        with self._releasing:
            with self._lock:
                released = {h: self._held.pop(h) for h in handles if h in self._held}
            self._send("release", released)

    def close(self) -> None:
        self.release(list(self._held))
        self._dropped.put("")
        for stub in self._stubs.take_all():
            stub.close()

    def _send(self, field: str, handles: dict[str, Endpoint]) -> None:
        by_endpoint = defaultdict(list)
        for handle, endpoint in handles.items():
            by_endpoint[endpoint].append(handle)
        for endpoint, listed in by_endpoint.items():
            metadata = self._servers.metadata(endpoint, "leases")
            try:
                for start in range(0, len(listed), _BATCH):
                    request = pb.UpdateLeasesRequest(**{field: listed[start : start + _BATCH]})
                    self._stubs.get(endpoint).update_leases(
                        request.SerializeToString(), timeout=_TIMEOUT, metadata=metadata
                    )
            except (grpc.RpcError, ValueError):  # the second if the channel was just closed
                self._stubs.forget(endpoint)

    def _keep(self) -> None:
        renewed = time.monotonic()
        while True:
            try:
                dropped = [
                    self._dropped.get(timeout=max(renewed + self._interval - time.monotonic(), 0))
                ]
                dropped += [self._dropped.get() for _ in range(self._dropped.qsize())]
                self.release(dropped)
            except queue.Empty:
                pass
            with self._lock:
                self._running = bool(self._held)
                if not self._running:
                    return atexit.unregister(self.close)
                due = time.monotonic() >= renewed + self._interval
                held = dict(self._held) if due else {}
            if due:
                renewed = time.monotonic()
                self._send("renew", held)


class Lease:
    """A claim on one array on a server. It ends when it is released or collected."""

    def __init__(self, leases: Leases, endpoint: Endpoint, handle: str, seconds: float) -> None:
        self._leases, self.endpoint, self.handle = leases, endpoint, handle
        leases.hold(handle, endpoint, seconds)
        weakref.finalize(self, leases.release_soon, handle)

    @property
    def is_held(self) -> bool:
        return self._leases.holds(self.handle)

    def release(self) -> None:
        self._leases.release([self.handle])
