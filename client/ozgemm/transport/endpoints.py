"""From the addresses that a user gives to the servers behind them."""

import socket
from dataclasses import dataclass, field

from ozgemm.protocol.addresses import is_loopback, join_address, split_address

_SCHEMES = ("unix:", "unix-abstract:", "dns:", "ipv4:", "ipv6:")


@dataclass(frozen=True)
class Endpoint:
    """One server."""

    target: str  # for gRPC
    address: str = field(compare=False)  # as the user wrote it
    authority: str | None = field(default=None, compare=False)  # set if we resolved the name
    is_fallback: bool = field(default=False, compare=False)

    @property
    def is_local(self) -> bool:
        if self.target.startswith("unix"):
            return True
        return self.authority is not None and is_loopback(split_address(self.target)[0])


def check_address(address: str) -> str:
    if not isinstance(address, str):
        raise TypeError(f"an address is a string such as 'host:50051', not {address!r}")
    if not address.startswith(_SCHEMES):
        split_address(address)
    return address


def resolve(address: str) -> list[Endpoint]:
    """Every server behind a name. gRPC could balance over them, but not return to a chosen one."""
    if address.startswith(_SCHEMES):
        return [Endpoint(address, address)]
    host, port = split_address(address)
    authority = join_address(host or "localhost", port)
    try:
        found = socket.getaddrinfo(host or "localhost", port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return [Endpoint(authority, address)]  # a proxy may know it; if not, gRPC says so
    hosts = sorted({str(entry[4][0]) for entry in found})
    has_ipv4 = any(":" not in ip for ip in hosts)
    return [
        Endpoint(join_address(ip, port), address, authority, has_ipv4 and ":" in ip) for ip in hosts
    ]
