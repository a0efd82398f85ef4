"""Matrix products on INT8 hardware, with a bound on the error of every entry.

The public interface is the names below and `ozgemm.dask.matmul`. Other modules are internal.
"""

from ozgemm.async_client import AsyncOzClient
from ozgemm.client import OzClient
from ozgemm.credentials import Tls
from ozgemm.errors import (
    AuthenticationError,
    DeadlineError,
    MemoryLimitError,
    OzError,
    RequestError,
    ServerError,
    StaleHandleError,
    UnavailableError,
)
from ozgemm.reports import DeviceInfo, Progress, Report, ServerInfo
from ozgemm.resident import Resident

__all__ = [
    "AsyncOzClient",
    "AuthenticationError",
    "DeadlineError",
    "DeviceInfo",
    "MemoryLimitError",
    "OzClient",
    "OzError",
    "Progress",
    "Report",
    "RequestError",
    "Resident",
    "ServerError",
    "ServerInfo",
    "StaleHandleError",
    "Tls",
    "UnavailableError",
]
