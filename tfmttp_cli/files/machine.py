"""How many CPUs and how much memory this machine, or its container, lets a run use."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path

_ASSUMED_MEMORY = 8 * 10**9


def cpu_count(root: Path = Path("/")) -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [math.ceil(quota / period) for quota, period in _limits(root, "cpu.max")]
    return min([allowed, *quotas])


def memory_size(root: Path = Path("/")) -> int:
    try:
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows
        installed = _ASSUMED_MEMORY
    limits = [*_limits(root, "memory.max"), *_limits(root, "memory.limit_in_bytes", "memory")]
    return min([installed, *(limit for (limit,) in limits)])


def _limits(root: Path, name: str, controller: str = "") -> Iterator[list[int]]:
    """The numbers in the file `name` of this process's control group, and of each group above it."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                words = _text(root / "sys/fs/cgroup" / controller / folder / name).split()
                if words and all(word.isdigit() for word in words):
                    yield [int(word) for word in words]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
