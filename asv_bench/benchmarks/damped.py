"""polyeig on damped structures, beside ARPACK on the inverted companion form.

``python -m benchmarks.damped`` prints the table of the manual.
"""

import time
import tracemalloc
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from scipy_polyeig import EigenResult, gallery, polyeig, preconditioners

from . import meshes
from .solvers import SIZES, grid, opaque

PAIRS = 20


def on_dashpots(K: Any, M: Any) -> tuple[list[Any], complex]:
    """With one on every 50th unknown, which makes the modes complex."""
    lowest = sla.eigsh(K, 1, M, sigma=0)[0][0] ** 0.5
    dashpots = sp.diags_array(lowest * M.diagonal() * (np.arange(K.shape[0]) % 50 == 0))
    return [sp.csr_array(A) for A in (K, dashpots + 0.002 / lowest * K, M)], 0


#: For about n unknowns: the coefficients, and sigma.
PROBLEMS = {
    "plate": lambda n: on_dashpots(*meshes.plate(n)),
    "solid": lambda n: on_dashpots(*meshes.solid(n)),
    "room": lambda n: (gallery.damped_membrane(*grid(n), beta=0.01).coeffs, 0.6j),
    "duct": lambda n: (gallery.absorbing_duct(n).coeffs, 100j),
    "shaft": lambda n: (gallery.spinning_shaft(250).coeffs, 0),
}


def by_arpack(K: Any, C: Any, M: Any, sigma: complex) -> Any:
    """With one factorisation of size n, and halves that are balanced for the nearest value."""
    n, shifted = K.shape[0], sp.csc_array(K + sigma * C + sigma**2 * M)
    solve = sla.splu(shifted, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True}).solve
    smooth = solve(M @ np.ones(n, shifted.dtype))
    unit = max(abs(sigma), (np.linalg.norm(smooth) / np.linalg.norm(solve(M @ smooth))) ** 0.5)

    def inverse(z: Any) -> Any:
        y = -solve(C @ z[:n] + M @ (sigma * z[:n] + unit * z[n:]))
        return np.concatenate([y, (z[:n] + sigma * y) / unit])

    operator = sla.LinearOperator((2 * n, 2 * n), inverse, dtype=shifted.dtype)
    return sigma + 1 / sla.eigs(operator, PAIRS, tol=1e-10, ncv=3 * PAIRS, v0=np.ones(2 * n))[0]


class _Measured:
    """A subclass sets `solver` in `setup`."""

    timeout = 300

    def _solve(self) -> EigenResult:
        result = self.solver(k=PAIRS, full_output=True)
        if not result.converged.all():
            raise RuntimeError("a run that does not converge has no meaningful cost")
        return result

    def time_solve(self, *parameters: object) -> None:
        self.solver(k=PAIRS)

    def track_solves(self, *parameters: object) -> int:
        return self._solve().products["M"]

    def track_megabytes(self, *parameters: object) -> float:
        tracemalloc.start()
        try:
            self._solve()
            return tracemalloc.get_traced_memory()[1] / 1e6
        finally:
            tracemalloc.stop()


class Damped(_Measured):
    params, param_names = list(PROBLEMS), ["problem"]

    def setup(self, problem: str) -> None:
        self.coeffs, self.sigma = PROBLEMS[problem](SIZES[0])
        self.solver = partial(polyeig, *self.coeffs, sigma=self.sigma)

    def time_arpack(self, problem: str) -> None:
        by_arpack(*self.coeffs, self.sigma)


class DampedOperators(_Measured):
    def setup(self) -> None:
        coeffs = gallery.damped_membrane(*grid(SIZES[0])).coeffs
        self.solver = partial(polyeig, *map(opaque, coeffs), M=preconditioners.amg(coeffs[0]))


if __name__ == "__main__":
    for name in PROBLEMS:
        case, seconds = Damped(), []
        case.setup(name)
        for run in (case.time_solve, case.time_arpack) * 5:
            start = time.perf_counter()
            run(name)
            seconds.append(time.perf_counter() - start)
        ours, theirs = min(seconds[::2]), min(seconds[1::2])
        found = case.solver(k=PAIRS)[0], by_arpack(*case.coeffs, case.sigma)
        np.testing.assert_allclose(*np.sort(abs(np.array(found) - case.sigma)), rtol=1e-6)
        print(
            f"{name}: n = {case.coeffs[0].shape[0]}, {ours:.3f} s, {case.track_solves()} solves, "
            f"{case.track_megabytes():.0f} MB, {theirs / ours:.1f} times as fast as ARPACK"
        )
