"""The performance figures other than the race: python asv_bench/measure.py [name ...]"""

import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from os import environ
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse.linalg as sla
from benchmarks.solvers import SmallDropIn
from race import peers, problems
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

from scipy_polyeig import gallery, lobpecg_pencil
from scipy_polyeig._linalg import backend, blocks
from scipy_polyeig._linalg.csr import Csr
from scipy_polyeig._problem.costs import EXTRA_COLUMNS

solve = partial(lobpecg_pencil, tol=1e-7, largest=False, full_output=True)


def fastest(function: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


class Watched(sla.LinearOperator):
    """A matrix-free operator that keeps its own count and time."""

    def __init__(self, operator: Any) -> None:
        super().__init__(operator.dtype, operator.shape)
        self.operator, self.columns, self.seconds = operator, 0, 0.0

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        started = time.perf_counter()
        product = self.operator @ block
        self.columns += block.shape[1]
        self.seconds += time.perf_counter() - started
        return product


def scaling() -> None:
    """Ten pairs at n and at ten times n, in the default block of 16."""
    for grid in [(56, 59, 61), (125, 126, 127)]:
        example = gallery.laplacian(*grid)
        A, n = example.A, np.prod(grid)
        step = partial(solve, A, None, k=10, block_size=16, accelerate=16, maxiter=9)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # cut short on purpose
            per_iteration = fastest(step, 2) / 10
        tracemalloc.start()
        started = time.perf_counter()
        result = solve(A, None, k=10)
        seconds, peak = time.perf_counter() - started, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_allclose(result.eigenvalues, example.eigenvalues()[:10], rtol=1e-8)
        print(
            f"n = {n}: {per_iteration:.3f} s an iteration at degree 16; solve {seconds:.1f} s "
            f"in {result.iterations}; peak {peak / 1e6:.0f} MB = {peak / (n * 16 * 8):.1f} blocks"
        )


def opaque_memory() -> None:
    """The same ten pairs behind a matrix-free operator, until the filter has run."""
    A = Watched(gallery.laplacian(125, 126, 127).A)
    tracemalloc.start()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # cut short on purpose
        solve(A, None, k=10, maxiter=7)
    print(f"peak {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
    tracemalloc.stop()


def cores() -> None:
    """One thread, two threads, no C extension, and wrapped and opaque operators."""
    for make in problems.GROUPS["Sparse matrix"][:4]:
        case = make()
        run = partial(solve, case.matrices[0], case.start(), tol=case.tol)
        with threadpool_limits(1):
            one = fastest(run, 5)
        two = fastest(run, 5)
        wrapped, opaque = (
            fastest(partial(solve, form(case.matrices[0]), case.start(), tol=case.tol))
            for form in (sla.aslinearoperator, Watched)
        )
        backend.compiled = False
        plain = fastest(run, 2)
        backend.compiled = True
        print(
            f"{make.__name__}: {two:.3f} s; times as long with one thread {one / two:.2f}, "
            f"NumPy path {plain / two:.1f}, wrapped {wrapped / two:.1f}, opaque {opaque / two:.1f}"
        )


def kernel() -> None:
    """The fused step on 16 floats a row, counting each array once for each read or write."""
    for grid in [(40, 43, 47), (125, 126, 127)]:
        single = np.dtype(np.float32)
        matrix = Csr.from_sparse(gallery.laplacian(*grid).A, "A").in_precision(single)
        x, r, out = [blocks.empty(matrix.columns, 16, single) for _ in range(3)]
        for block in (x, r, out):
            block[...] = 1
        source = blocks.real_rows(np.ones(16), r), r
        step = partial(matrix.step, out, x, 0.1, keep=-0.5, plus=(0.1, x), source=source)
        moved = 4 * x.nbytes + matrix.values.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
        with threadpool_limits(1):
            one = moved / fastest(step, 30)
        two, copy = (
            moved / fastest(step, 30),
            2 * x.nbytes / fastest(partial(np.copyto, out, x), 30),
        )
        rates = f"{one / 1e9:.0f} GB/s on one thread, {two / 1e9:.0f} on two"
        print(f"n = {matrix.columns}: step {rates}; copy on one thread {copy / 1e9:.0f}")


def cost_model() -> None:
    """Fit the figures of scipy_polyeig/_problem/costs.py to this machine."""
    single, entries, times = np.dtype(np.float32), [], []
    for example in (gallery.laplacian, gallery.finite_element_pencil):
        for grid in [(80_000,), (280, 285), (40, 43, 47)]:
            matrix = Csr.from_sparse(example(*grid).A, "A").in_precision(single)
            x, out = np.ones((2, matrix.columns, 16), single)
            entries.append([len(matrix.values) / matrix.columns, 1])
            times.append(fastest(partial(matrix.step, out, x, plus=(0.1, x)), 30) / x.size)
    unit, traffic = relative_fit(entries, times)

    terms, times = [], []
    for grid in [(30, 31), (100, 101), (280, 285)]:
        A = gallery.laplacian(*grid).A
        for wanted in (1, 8, 24, 56):
            n, width = A.shape[0], wanted + EXTRA_COLUMNS
            plain = partial(solve, A, None, k=wanted, block_size=width, accelerate=False, maxiter=9)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # cut short on purpose
                times.append(fastest(plain) / (10 * n * width))
            terms.append([1, wanted, 1 / (n * width)])
    basis, dense, interpreter = relative_fit(terms, times) / unit
    print(f"step traffic {traffic / unit:.0f}, basis traffic {basis:.0f}, ", end="")
    print(f"dense products {dense:.0f}, interpreter {interpreter:.0e}, ", end="")
    with threadpool_limits(1):
        seconds = fastest(partial(np.linalg.eigh, np.random.default_rng(0).random((1000, 1000))))
    print(f"eigensolver {seconds / 1000**3 / unit:.0f}")


def relative_fit(terms: list[list[float]], times: list[float]) -> np.ndarray:
    return nnls(np.array(terms) / np.array(times)[:, None], np.ones(len(times)))[0]


def overhead() -> None:
    """The share of the time outside the user's operators, with PyAMG's own cycle as M."""
    case = problems.fem_shared_cycle()
    A, B, M = operators = [Watched(item) for item in (*case.matrices, peers.pyamg_cycle(case))]
    seconds = fastest(partial(solve, A, case.start(), B, M), 1)
    print(f"{1 - sum(operator.seconds for operator in operators) / seconds:.0%} of {seconds:.1f} s")


def products() -> None:
    """Products over those of SciPy's lobpcg, on easy problems behind a matrix-free operator."""
    j = np.arange(4000.0)
    spectra = [1 + 100 * 0.7**j, 1 / (1 + j), (1 + j) ** -0.5, (1 + j) ** -0.1]
    spectra += [np.r_[1 + gap * j[1:21], j[:-20] / 4000] for gap in (1, 0.1, 0.02)]
    ratios = []
    for values in spectra:
        for k in (1, 3, 10):
            X = np.random.default_rng(0).standard_normal((4000, k))
            ours, theirs = (Watched(Csr.from_diagonal(values).scipy) for _ in range(2))
            lobpecg_pencil(ours, X, tol=1e-8)
            sla.lobpcg(theirs, X, tol=1e-8, maxiter=1000)
            ratios.append(ours.columns / theirs.columns)
    print(f"{min(ratios):.2f} to {max(ratios):.2f} on {len(ratios)} problems")


def small_call() -> None:
    """Time over that of SciPy's lobpcg, for three pairs at n = 100 with a diagonal M."""
    ours, theirs = SmallDropIn(), SmallDropIn()
    ours.setup("scipy_polyeig")
    theirs.setup("scipy")
    seconds = [fastest(partial(run.time_solve, ""), 100) for run in (ours, theirs)]
    print(f"{seconds[0] * 1e3:.1f} ms, {seconds[0] / seconds[1]:.2f} times as long")


def ranks() -> None:
    """Two ranks against one, each on one thread."""
    mpiexec, script = (
        Path(sys.executable).with_name("mpiexec"),
        Path(__file__).with_name("mpi_run.py"),
    )
    for count in "1212":
        command = [mpiexec, "-n", count, sys.executable, "-m", "mpi4py", script]
        subprocess.run(command, env=environ | {"OMP_NUM_THREADS": "1"}, check=True)


if __name__ == "__main__":
    large = scaling, opaque_memory, cores, kernel, cost_model, overhead
    for measurement in (*large, products, small_call, ranks):
        if measurement.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"{measurement.__name__}: {measurement.__doc__}", flush=True)
            measurement()
