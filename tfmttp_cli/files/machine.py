"""How many CPUs and how much memory this machine, or its container, lets a run use."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path


def cpu_count(root: Path = Path("/")) -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_limits(root, "", "cpu.max"), *_limits(root, "cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([allowed, *(math.ceil(quota / period) for quota, period in quotas)])


def memory_size(root: Path = Path("/")) -> int:
    limits = [*_limits(root, "", "memory.max"), *_limits(root, "memory", "memory.limit_in_bytes")]
    return min([_installed_memory(), *(limit for (limit,) in limits)])


def _installed_memory() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    import psutil  # installed on Windows alone

    return psutil.virtual_memory().total


def _limits(root: Path, controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files of the process's control group, and of each group above it.

    In version 2 of control groups, the controller has no name. `max` and -1 mean no limit.
    """
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                place = root / "sys/fs/cgroup" / controller / folder
                words = [word for name in names for word in _text(place / name).split()]
                if len(words) >= len(names) and all(word.isdigit() for word in words):
                    yield [int(word) for word in words]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
