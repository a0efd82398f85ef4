"""The memory and the processors that this process may use, inside a container or not."""

import os
from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import Path


def _settings(root: Path, controller: str, *names: str) -> Iterator[list[str]]:
    """The words in these files, for this process's cgroup and each above it, version 2 or 1."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            mount = root / "sys/fs/cgroup" / (controllers and controller)
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                with suppress(OSError):
                    yield [
                        word
                        for name in names
                        for word in (mount / group / name).read_text().split()
                    ]


def usable_memory(root: Path = Path("/")) -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
        limits += [int(words[0]) for words in _settings(root, "memory", name) if words[0].isdigit()]
    return min(limits)


def usable_processors(root: Path = Path("/")) -> int:
    limits = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        for quota, period in _settings(root, "cpu", *names):
            if quota.isdigit():
                limits.append(ceil(int(quota) / int(period)))
    return min(limits)
