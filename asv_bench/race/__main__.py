"""Race the peers, check every answer, and write the tables and the plot that the docs show.

In asv_bench/:

python -m race             # everything, into docs/performance/
python -m race magnetic    # some problems, printed only
"""

import argparse
import multiprocessing
import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from . import MOST_REPEATS, PAUSE, grid, peers, preconditioned, problems, report
from .problems import Case

# Short runs are repeated, and the fastest counts, until this many seconds are spent.
REPEAT_FOR = 1.5
# A ratio needs our own time and a peer's. So our run may take this many limits, and a peer may
# overrun the limit until it has taken this many times as long as ours.
MOST_LIMITS, PEER_OVERRUN = 5, 1.5


@dataclass(order=True)
class Entry:
    seconds: float = np.inf
    #: The winning settings, or why there is no time.
    note: str = ""


def residual_norms(case: Case, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if len(case.matrices) == 3:
        weighted, middle, last = (matrix @ vectors for matrix in case.matrices)
        residuals = (weighted * values + middle) * values + last
    else:
        A, B = case.matrices
        weighted = vectors if B is None else B @ vectors
        residuals = A @ vectors - weighted * values
    return np.linalg.norm(residuals, axis=0) / np.sqrt(abs((vectors.conj() * weighted).sum(axis=0)))


def reference_values(case: Case) -> np.ndarray:
    """From a formula, or else from a wider run, which every peer's answer then checks."""
    if case.exact is not None:
        return case.exact
    wider = Case(case.matrices, case.k + 4, M=case.M, is_mesh=case.is_mesh)
    return peers.ours(wider, np.empty(0), case.tol / (1 if case.is_mesh else 100))()[0][: case.k]


def _attempt(
    variant: peers.Variant, case: Case, reference: np.ndarray, threads: int, pipe: Any
) -> None:
    """Send None as each solve begins, then the time. Tolerances tighten until the answer passes."""
    os.setpgrp()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = str(threads)
    for tol in case.tol * np.array([1, 0.3, 0.1, 1e-2, 1e-3, 1e-5]):
        solve, times = variant(case, reference, tol), []
        time.sleep(PAUSE)
        while sum(times) < REPEAT_FOR and len(times) < MOST_REPEATS:
            pipe.send(None)
            with threadpool_limits(threads):
                started = time.perf_counter()
                values, vectors, *own_time = solve()
                times.append(own_time[0] if own_time else time.perf_counter() - started)
            if len(times) == 1:
                right = np.allclose(np.sort(values), reference, rtol=1e-7, atol=1e-9)
                if not (right and residual_norms(case, values, vectors).max() <= case.tol):
                    break
                time.sleep(PAUSE)
        else:
            pipe.send(min(times))
            return
    pipe.send("wrong")


def timed(
    variant: peers.Variant, case: Case, reference: np.ndarray, threads: int, limit: float
) -> Any:
    """Seconds, or a word for the failure. A variant gets a process, which can be stopped."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    arguments = variant, case, reference, threads, sender
    process = multiprocessing.get_context("fork").Process(target=_attempt, args=arguments)
    process.start()
    sender.close()
    try:
        outcome, patience = None, 120.0
        while outcome is None:
            outcome = receiver.recv() if receiver.poll(patience) else f"> {limit:.0f}"
            patience = limit + 1.5
    except EOFError:
        outcome = "failed"
    if process.is_alive():
        os.killpg(process.pid, signal.SIGKILL)
    process.join()
    return outcome


def race(case: Case, limit: float) -> dict[str, Entry]:
    reference, cores = reference_values(case), len(os.sched_getaffinity(0))
    row, most = {}, MOST_LIMITS * limit
    for peer, variants in ({report.OURS: {"default": peers.ours}} | peers.variants(case)).items():
        best = Entry(note=variants if isinstance(variants, str) else "")
        for name, variant in {} if isinstance(variants, str) else variants.items():
            for threads in [cores] if peer == report.OURS else sorted({1, cores}):
                outcome = timed(variant, case, reference, threads, min(most, 1.2 * best.seconds))
                if not isinstance(outcome, str):
                    best = min(best, Entry(outcome, f"{name}, {threads} threads"))
                elif not best.note.startswith(">") and np.isinf(best.seconds):
                    best.note = outcome
        print(f"  {peer:14} {best.seconds:8.4f}  {best.note}", flush=True)
        row[peer] = best
        if peer == report.OURS:
            most = np.clip(PEER_OVERRUN * best.seconds, limit, most)
    return row


def main() -> None:
    cases = {make.__name__: make for group in problems.GROUPS.values() for make in group}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(cases)}; by default all")
    parser.add_argument(
        "--limit", type=float, default=12, help="seconds that any peer's solve may take"
    )
    parser.add_argument("--output", type=Path, help="folder for the tables and the plot")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(cases):
        parser.error(f"unknown problems: {', '.join(unknown)}")
    rows, sizes = {}, {}
    for name in arguments.names or cases:
        print(name, flush=True)
        case = cases[name]()
        rows[name], sizes[name] = race(case, arguments.limit), len(case.start())
    print(report.summary(rows))
    default = None if arguments.names else Path(__file__).parents[2] / "docs" / "performance"
    if folder := arguments.output or default:
        report.write(rows, sizes, folder)
        if not arguments.names:
            grid.write(folder)
            preconditioned.write(folder)


if __name__ == "__main__":
    main()
