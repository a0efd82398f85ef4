"""The HTTP port: the metrics, and /healthz for probes that cannot speak gRPC over TLS."""

import asyncio
import socket
import socketserver
import threading
from collections.abc import Callable, Coroutine
from typing import Any

from prometheus_client import CollectorRegistry, MetricsHandler

_PATIENCE_SECONDS = 10


def serve_http(
    host: str,
    port: int,
    metrics: CollectorRegistry,
    is_healthy: Callable[[], Coroutine[Any, Any, bool]],
) -> int:
    """Returns the port. Health is asked on the event loop, so a stuck loop is unhealthy."""
    loop = asyncio.get_running_loop()

    class Handler(MetricsHandler):
        registry, timeout = metrics, _PATIENCE_SECONDS

        def do_GET(self) -> None:
            if self.path != "/healthz":
                return super().do_GET()
            try:
                healthy = asyncio.run_coroutine_threadsafe(is_healthy(), loop).result(
                    _PATIENCE_SECONDS
                )
            except TimeoutError:
                healthy = False
            self.send_response(200 if healthy else 503)
            self.end_headers()

    class Listener(socketserver.ThreadingTCPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        allow_reuse_address = daemon_threads = True

        def handle_error(self, *_: object) -> None:
            """A scraper that hangs up is not worth a traceback in the log."""

    listener = Listener((host, port), Handler)
    threading.Thread(target=listener.serve_forever, name="http", daemon=True).start()
    return int(listener.server_address[1])
