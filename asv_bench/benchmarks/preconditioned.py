"""LinearOperators with the user's own M, from a random start and from a nearby problem's answer."""

import os
import time
from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg as sla
from scipy import fft

import scipy_polyeig
from scipy_polyeig import gallery

SIDE = 9 if os.environ.get("SCIPY_POLYEIG_BENCH") == "small" else 23
SOLVERS = {"scipy_polyeig": scipy_polyeig.lobpecg_pencil, "scipy": sla.lobpcg}


class Metered(sla.LinearOperator):
    def __init__(self, product: Callable[[np.ndarray], np.ndarray], n: int) -> None:
        super().__init__(float, (n, n))
        self._product = product
        self.reset()

    def reset(self) -> None:
        self.columns, self.calls, self.seconds = 0, 0, 0.0

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        started = time.perf_counter()
        product = self._product(block)
        self.seconds += time.perf_counter() - started
        self.columns, self.calls = self.columns + block.shape[1], self.calls + 1
        return product


class Preconditioned:
    """A disordered box, with a fast Poisson solver as M."""

    params = (["cold", "warm"], [1, 12], list(SOLVERS))
    param_names = ("start", "k", "package")

    def setup(self, start: str, k: int, package: str) -> None:
        side, rng = SIDE, np.random.default_rng(0)
        n, L = side**3, gallery.laplacian(side, side, side).A
        potential, change = rng.standard_normal((2, n, 1))
        waves = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
        symbol = waves[:, None, None] + waves[:, None] + waves + 0.1

        def poisson(block: np.ndarray) -> np.ndarray:
            grids = fft.dstn(block.T.reshape(-1, side, side, side), 1, axes=(1, 2, 3))
            return fft.idstn(grids / symbol, 1, axes=(1, 2, 3)).reshape(-1, n).T

        def hamiltonian(potential: np.ndarray) -> Metered:
            return Metered(lambda block: L @ block + 0.3 * potential * block, n)

        self.A, self.M = hamiltonian(potential), Metered(poisson, n)
        self.X = rng.standard_normal((n, k))
        if start == "warm":
            nearby = hamiltonian(potential + 0.01 * change)
            self.X = sla.lobpcg(nearby, self.X, M=self.M, tol=1e-3, maxiter=200, largest=False)[1]

    def _solve(self, package: str) -> float:
        self.A.reset()
        self.M.reset()
        started = time.perf_counter()
        SOLVERS[package](self.A, self.X.copy(), M=self.M, tol=1e-6, maxiter=500, largest=False)
        return time.perf_counter() - started

    def time_solve(self, start: str, k: int, package: str) -> None:
        self._solve(package)

    def track_products(self, start: str, k: int, package: str) -> int:
        self._solve(package)
        return self.A.columns

    def track_calls(self, start: str, k: int, package: str) -> int:
        self._solve(package)
        return self.A.calls

    def track_share_outside(self, start: str, k: int, package: str) -> float:
        seconds = self._solve(package)
        return 1 - (self.A.seconds + self.M.seconds) / seconds

    track_products.unit, track_calls.unit, track_share_outside.unit = "columns", "calls", "share"
