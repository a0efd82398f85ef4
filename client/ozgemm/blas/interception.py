"""Serves the BLAS calls that the preloaded library (intercept.c) sends."""

import socket
import socketserver
import struct
import sys
import threading
from typing import Any

import numpy as np

from ozgemm.client import OzClient
from ozgemm.errors import OzError
from ozgemm.protocol.wire import COMPLEX, REAL, Array, bytes_of

_HEADER = struct.Struct("=6q4d")


def _receive(link: socket.socket, shape: tuple[int, ...], dtype: Any) -> Array:
    array = np.empty(shape, dtype)
    rest = bytes_of(array)
    while rest:
        if not (count := link.recv_into(rest)):
            raise ConnectionResetError
        rest = rest[count:]
    return array


class Interceptor(socketserver.ThreadingUnixStreamServer):
    """One connection is one call. One that fails is closed unanswered, which stops the program."""

    daemon_threads = True
    request_queue_size = socket.SOMAXCONN

    def __init__(self, path: str, client: OzClient, hints: dict[str, Any]) -> None:
        super().__init__(path, socketserver.BaseRequestHandler)
        self._client, self._hints = client, hints
        self._lock = threading.Lock()
        self.served = {"dgemm": 0, "zgemm": 0}
        self.has_failed = False

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            self._serve(request)
        except ConnectionError:
            pass  # the program ended in mid-call
        except (OzError, ValueError, MemoryError) as error:
            self.has_failed = True
            print(f"ozgemm run: {error}", file=sys.stderr)

    def _serve(self, link: socket.socket) -> None:
        header = _HEADER.unpack(_receive(link, (_HEADER.size,), np.uint8).data)
        parts, m, n, k, trans_a, trans_b = header[:6]
        alpha, beta = complex(*header[6:8]), complex(*header[8:])
        name, dtype = ("dgemm", REAL) if parts == 1 else ("zgemm", COMPLEX)
        a, b = (
            _receive(link, shape, dtype) if alpha else np.broadcast_to(np.zeros((), dtype), shape)
            for shape in ((k, m) if trans_a else (m, k), (n, k) if trans_b else (k, n))
        )
        c = _receive(link, (m, n), dtype) if beta else None
        result = getattr(self._client, name)(
            a, b, alpha=alpha, beta=beta, c=c, trans_a=trans_a, trans_b=trans_b, **self._hints
        )
        with self._lock:
            self.served[name] += 1
        link.sendall(bytes_of(result))
