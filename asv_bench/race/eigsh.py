"""python -m race.eigsh [call ...]: SciPy's time over ours, for the same calls to the drop-ins."""

import os
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from benchmarks import eigsh as large
from benchmarks import everyday
from benchmarks.everyday import Call, bound
from threadpoolctl import threadpool_limits

from . import MOST_REPEATS, PAUSE

SIZE = 30_000
# Short runs are repeated, and the fastest counts, until this many seconds are spent.
REPEAT_FOR = 0.6


def timed(solve: Callable[[], Any], threads: int) -> tuple[float, np.ndarray]:
    times: list[float] = []
    with threadpool_limits(threads):
        while sum(times) < REPEAT_FOR and len(times) < MOST_REPEATS:
            if not times or times[-1] > 0.05:  # a small call wakes no thread, and is made in loops
                time.sleep(PAUSE)
            started = time.perf_counter()
            values, _ = solve()
            times.append(time.perf_counter() - started)
    return min(times), np.sort(values)


def ratio(name: str, call: Call) -> float:
    """SciPy gets the better of one thread and all, and the two answers must agree."""
    cores = len(os.sched_getaffinity(0))
    ours, values = timed(bound(call, "scipy_polyeig"), cores)
    runs = [timed(bound(call, "scipy"), threads) for threads in {1, cores}]
    theirs, reference = min(runs, key=lambda run: run[0])
    agrees = np.allclose(values, reference, rtol=max(call[2].get("tol", 0), 1e-7), atol=1e-10)
    note = "" if agrees else "  THE VALUES DIFFER"
    times = f"ours {1e3 * ours:7.1f} ms, SciPy {1e3 * theirs:7.1f} ms"
    print(f"{name:22} {times} {theirs / ours:6.2f}x{note}", flush=True)
    return theirs / ours if agrees else np.nan


def large_call(name: str) -> Call:
    A, options = large.CALLS[name](SIZE)
    return "eigsh", (A,), options


if __name__ == "__main__":
    groups = {
        "everyday": everyday.CALLS,
        "large": {name: partial(large_call, name) for name in large.CALLS},
    }
    for group, calls in groups.items():
        names = [name for name in calls if name in (sys.argv[1:] or calls)]
        if ratios := [ratio(name, calls[name]()) for name in names]:
            print(f"{group}: geometric mean {np.prod(ratios) ** (1 / len(ratios)):.1f}x")
