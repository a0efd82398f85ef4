"""Keeps a client's resident matrices alive, and frees those that it has dropped."""

import atexit
import os
import queue
import threading
import time
import weakref
from collections import defaultdict

import grpc

from ozgemm.transport.endpoints import Endpoint
from ozgemm.transport.servers import Servers
from ozgemm.transport.stubs import Stubs
from ozgemm.v1 import gemm_pb2 as pb

_TIMEOUT = 2.0
_BATCH = 50_000  # handles in a message
_MOST_RIDERS = 1000  # in a call's header
_RIDE_SECONDS = 0.05  # for which a dropped array waits for a call to take its release along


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
        self._unwanted: dict[str, None] = {}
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
        if handle in self._held:
            self._unwanted[handle] = None
            self._dropped.put(handle)

    def unwanted(self, endpoint: Endpoint) -> list[str]:
        """For a call to release. They are released anyway unless it calls `forget`."""
        if not self._unwanted or self.is_inherited:
            return []
        return [h for h in list(self._unwanted) if self._held.get(h) == endpoint][:_MOST_RIDERS]

    def forget(self, handles: list[str]) -> dict[str, Endpoint]:
        with self._lock:
            forgotten = {h: self._held.pop(h) for h in handles if h in self._held}
        for handle in handles:
            self._unwanted.pop(handle, None)
        return forgotten

    def release(self, handles: list[str]) -> None:
        if self.is_inherited:
            return
        with self._releasing:
            self._send("release", self.forget(handles))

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
                time.sleep(_RIDE_SECONDS)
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
