"""The cores and the memory that this process may use, within a container's limits."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path


@cache
def usable_cores(root: Path = Path("/")) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for folder in _control_groups(root, "cpu"):
        share = _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(share) == 2:  # without a quota, only the period is a natural number
            limits.append(math.ceil(share[0] / share[1]))
    return min(limits)


@cache
def usable_memory(root: Path = Path("/")) -> float:
    """In bytes, with swap; infinite where the system does not say."""
    if sys.platform == "win32":
        # MEMORYSTATUSEX: its own length and the load, then the memory, what is free of it, and the
        # most that can be committed. Unlike the firmware's figure, a virtual machine has these.
        status = (ctypes.c_uint64 * 8)(64)
        return float(status[3]) if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    try:
        limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    except (AttributeError, OSError, ValueError):
        return math.inf
    swap = [line.split()[1] for line in _lines(root / "proc/meminfo") if "SwapTotal" in line]
    swap_limits, totals = [1024 * sum(map(int, swap))], []
    for folder in _control_groups(root, "memory"):
        limits += _numbers(folder, "memory.max", "memory.limit_in_bytes")
        swap_limits += _numbers(folder, "memory.swap.max")
        totals += _numbers(folder, "memory.memsw.limit_in_bytes")
    return min([min(limits) + min(swap_limits), *totals])


def _control_groups(root: Path, resource: str) -> Iterator[Path]:
    """The folders of this process's Linux control group and its ancestors, in either version."""
    for line in _lines(root / "proc/self/cgroup"):
        _, resources, path = line.split(":", 2)
        if not resources or resource in resources.split(","):
            group = Path(path.lstrip("/"))
            for member in [group, *group.parents]:
                yield root / "sys/fs/cgroup" / (resources and resource) / member


def _numbers(folder: Path, *names: str) -> list[int]:
    words = " ".join(line for name in names for line in _lines(folder / name)).split()
    return [int(word) for word in words if word.isdigit()]


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []
