"""A model of the CUDA runtime. The camel-case methods replace CuPy's functions of those names."""

import ctypes
import itertools
import threading
import time
from collections import deque

import numpy as np
from cupy_backends.cuda.api.runtime import CUDARuntimeError

_INVALID_VALUE, _OUT_OF_MEMORY, _INVALID_DEVICE, _INVALID_HANDLE = 1, 2, 101, 400
_TO_DEVICE = 1


class Stream:
    def __init__(self, device):
        self.device, self.pending, self.done = device, deque(), 0

    @property
    def end(self):
        return self.done + len(self.pending)

    def run(self, until):
        while self.done < until:
            self.done += 1
            self.pending.popleft()()


class Runtime:
    def __init__(self):
        self.count, self.capability, self.driver_version = 2, (8, 0), 13000
        self.capacity = 2 << 30  # of each GPU
        self.start_error = self.poison = 0
        self.uploaded = self.downloaded = 0
        self._thread = threading.local()
        self._handles = itertools.count(16)
        self._streams, self._events = {}, {}
        self._memory = {}  # address: (owner, bytes), the owner a GPU's index or "pinned"

    def _check(self):
        if self.poison:
            raise CUDARuntimeError(self.poison)

    def enqueue(self, handle, work):
        self._check()
        stream = self._streams.get(handle)  # the default stream would serialise everything
        if stream is None or stream.device != self.getDevice():
            raise CUDARuntimeError(_INVALID_HANDLE)
        stream.pending.append(work)

    def require(self, address, size, owner=None):
        """That the range lies in one allocation of this GPU, or of that owner."""
        owner = self.getDevice() if owner is None else owner
        for start, (held_by, block) in list(self._memory.items()):
            if held_by == owner and start <= address and address + size <= start + len(block):
                return
        raise CUDARuntimeError(_INVALID_VALUE)

    def _allocate(self, owner, size):
        block = np.full(size + 256, 0xDB, np.uint8)  # new memory is not zero
        skip = -block.ctypes.data % 256
        self._memory[block.ctypes.data + skip] = owner, block[skip : skip + size]
        return block.ctypes.data + skip

    def _ensure_context(self):
        pass

    def driverGetVersion(self):
        return self.driver_version

    def getDeviceCount(self):
        if self.start_error:
            raise CUDARuntimeError(self.start_error)
        return self.count

    def getDevice(self):
        return getattr(self._thread, "device", 0)

    def setDevice(self, index):
        if not 0 <= index < max(self.count, 1):
            raise CUDARuntimeError(_INVALID_DEVICE)
        self._thread.device = index

    def getDeviceProperties(self, _):
        return {"name": b"Modelled GPU", "major": self.capability[0], "minor": self.capability[1]}

    def deviceGetPCIBusId(self, index):
        return f"0000:{index + 1:02x}:00.0"

    def memGetInfo(self):
        used = sum(len(b) for owner, b in list(self._memory.values()) if owner == self.getDevice())
        return self.capacity - used, self.capacity

    def malloc(self, size):
        if size > self.memGetInfo()[0]:
            raise CUDARuntimeError(_OUT_OF_MEMORY)
        return self._allocate(self.getDevice(), size)

    def hostAlloc(self, size, _):
        return self._allocate("pinned", size)

    def free(self, address):
        del self._memory[address]

    freeHost = free

    def memcpyAsync(self, target, source, size, kind, stream):
        on_device, on_host = (target, source) if kind == _TO_DEVICE else (source, target)
        self.require(on_device, size)
        self.require(on_host, size, "pinned")  # from other memory, the copy would not overlap
        if kind == _TO_DEVICE:
            self.uploaded += size
        else:
            self.downloaded += size
        self.enqueue(stream, lambda: ctypes.memmove(target, source, size))

    def memsetAsync(self, target, value, size, stream):
        self.require(target, size)
        self.enqueue(stream, lambda: ctypes.memset(target, value, size))

    def streamCreate(self, *_):
        handle = next(self._handles)
        self._streams[handle] = Stream(self.getDevice())
        return handle

    streamCreateWithFlags = streamCreateWithPriority = streamCreate

    def streamDestroy(self, handle):
        del self._streams[handle]

    def streamIsCapturing(self, _):
        return 0

    def streamSynchronize(self, handle):
        stream = self._streams[handle]
        if self.poison:
            stream.done, stream.pending = stream.end, deque()
        self._check()
        stream.run(stream.end)

    def deviceSynchronize(self):
        self._check()

    def eventCreateWithFlags(self, _):
        handle = next(self._handles)
        self._events[handle] = Stream(None), 0, []
        return handle

    def eventDestroy(self, handle):
        del self._events[handle]

    def eventRecord(self, event, handle):
        stamp = []
        self.enqueue(handle, lambda: stamp.append(time.perf_counter()))
        self._events[event] = self._streams[handle], self._streams[handle].end, stamp

    def eventSynchronize(self, event):
        self._check()
        stream, position, _ = self._events[event]
        stream.run(position)

    def streamWaitEvent(self, handle, event):
        stream, position, _ = self._events[event]
        self.enqueue(handle, lambda: stream.run(position))

    def eventElapsedTime(self, start, end):
        return 1000 * (self._events[end][2][0] - self._events[start][2][0])
