"""The cores and the memory that this process may use, within its own limits and a container's."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

if sys.platform != "win32":
    import resource


@cache
def usable_cores(root: Path = Path("/")) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for folder in _control_groups(root, "cpu"):
        share = _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(share) == 2:  # without a quota, only the period is a natural number
            limits.append(math.ceil(share[0] / share[1]))
    return min(limits)


def usable_memory(root: Path = Path("/")) -> float:
    """In bytes, with swap; infinite where the system does not say."""
    return min(_installed_memory(root), _address_space_left(root))


def _address_space_left(root: Path) -> float:
    """Under ``ulimit -v``. Both the limit and what is in use may change, so nothing is cached."""
    if sys.platform == "win32":
        return math.inf
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    pages = sum(_numbers(root / "proc/self", "statm")[:1])  # only Linux says
    return max(limit - pages * resource.getpagesize(), 0)


@cache
def _installed_memory(root: Path) -> float:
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


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's Linux control group and its ancestors, in either version."""
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            for member in [group, *group.parents]:
                yield root / "sys/fs/cgroup" / (controllers and controller) / member


def _numbers(folder: Path, *names: str) -> list[int]:
    words = " ".join(line for name in names for line in _lines(folder / name)).split()
    return [int(word) for word in words if word.isdigit()]


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []
