"""python -m race.eigsh [call ...]: SciPy's time over ours, for the same calls to eigsh."""

import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from benchmarks.eigsh import CALLS, SOLVERS, Call
from threadpoolctl import threadpool_limits

SIZE = 30_000
# Short runs are repeated, and the fastest counts, until this many seconds are spent.
REPEAT_FOR = 2.0


def timed(solver: Callable[..., Any], call: Call, threads: int) -> tuple[float, np.ndarray]:
    times: list[float] = []
    while sum(times) < REPEAT_FOR and len(times) < 7:
        time.sleep(0.2)  # lets the threads of the last run go to sleep
        with threadpool_limits(threads):
            started = time.perf_counter()
            values, _ = solver(call[0], **call[1])
            times.append(time.perf_counter() - started)
    return min(times), values


def ratio(name: str, call: Call) -> float:
    """SciPy gets the better of one thread and all, and the two answers must agree."""
    cores = len(os.sched_getaffinity(0))
    ours, values = timed(SOLVERS["scipy_polyeig"], call, cores)
    runs = [timed(SOLVERS["scipy"], call, threads) for threads in {1, cores}]
    theirs, reference = min(runs, key=lambda run: run[0])
    agrees = np.allclose(np.sort(values), np.sort(reference), rtol=1e-7, atol=1e-10)
    note = "" if agrees else "  THE VALUES DIFFER"
    print(
        f"{name:20} ours {ours:7.3f} s, SciPy {theirs:7.3f} s {theirs / ours:6.1f}x{note}",
        flush=True,
    )
    return theirs / ours if agrees else np.nan


if __name__ == "__main__":
    ratios = [ratio(name, CALLS[name](SIZE)) for name in sys.argv[1:] or CALLS]
    print(f"geometric mean {np.prod(ratios) ** (1 / len(ratios)):.1f}x, lowest {min(ratios):.1f}x")
