"""What each client has used, which decides its turn."""

from dataclasses import dataclass

_MOST_UNNAMED = 1024  # that are remembered between their calls


@dataclass(eq=False)
class Account:
    name: str | None = None
    quota: int | None = None
    in_flight: int = 0
    reserved: int = 0  # bytes, of its calls and its resident arrays
    resident: int = 0
    turn: float = 0.0  # when it is next due a device, in device seconds
    calls: int = 0
    device_seconds: float = 0.0


class Accounts:
    def __init__(self) -> None:
        self.named: dict[str, Account] = {}
        self._unnamed: dict[str, Account] = {}  # least recently used first

    def set_quotas(self, quotas: dict[str, int | None]) -> None:
        """A name that has gone keeps its account, as its calls and arrays may outlast it."""
        for name, quota in quotas.items():
            self.named.setdefault(name, Account(name)).quota = quota

    def unnamed(self, key: str) -> Account:
        account = self._unnamed.pop(key, None) or Account()
        if len(self._unnamed) >= _MOST_UNNAMED and (
            idle := next((k for k, x in self._unnamed.items() if not x.in_flight), None)
        ):
            del self._unnamed[idle]
        self._unnamed[key] = account
        return account
