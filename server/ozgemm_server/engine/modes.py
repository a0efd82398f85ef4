"""What a caller can ask for."""

from dataclasses import dataclass

from ozgemm_server.devices.records import Goal


@dataclass(frozen=True)
class Guaranteed:
    """The residue scheme, certified and repaired."""

    goal: Goal = Goal.TOLERANCE
    tolerance: float = 2.0**-52

    def __str__(self) -> str:
        return {FP64: "fp64", EXACT: "exact", DOUBLE_DOUBLE: "dd"}.get(self, f"{self.tolerance:g}")


@dataclass(frozen=True)
class Sliced:
    """The paper's scheme. With no count, the least that loses at most `max_loss` bits."""

    count: int | None
    max_loss: float = 0.0

    def __str__(self) -> str:
        return f"splits={self.count}" if self.count else f"splits=auto({self.max_loss:g})"


@dataclass(frozen=True)
class Native:
    """The device's floating-point GEMM."""

    def __str__(self) -> str:
        return "native"


Mode = Guaranteed | Sliced | Native

FP64 = Guaranteed()
EXACT = Guaranteed(Goal.NEAREST, 0.0)
DOUBLE_DOUBLE = Guaranteed(Goal.DOUBLE_DOUBLE, 2.0**-104)
