"""LinearOperators with the user's own M, from a random start and from a nearby problem's answer."""

import os
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg as sla
from scipy import fft

import scipy_polyeig
from scipy_polyeig import gallery, preconditioners

SIDE = 9 if os.environ.get("SCIPY_POLYEIG_BENCH") == "small" else 23
SOLVERS = {
    "scipy_polyeig": scipy_polyeig.lobpecg_pencil,
    "trust_start": partial(scipy_polyeig.lobpecg_pencil, trust_start=True),
    "scipy": sla.lobpcg,
}
TOLERANCE = 1e-6
Product = Callable[[np.ndarray], np.ndarray]


class Metered(sla.LinearOperator):
    def __init__(self, product: Product, n: int, dtype: type = float) -> None:
        super().__init__(dtype, (n, n))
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


class Sweep(NamedTuple):
    """A problem, and the A that it had one step before."""

    A: Metered
    before: Metered
    M: Metered
    B: Metered | None = None

    def start(self, k: int, is_warm: bool) -> np.ndarray:
        X = np.random.default_rng(1).standard_normal((self.A.shape[0], k)).astype(self.A.dtype)
        if is_warm:
            return sla.lobpcg(self.before, X, self.B, self.M, tol=1e-3, maxiter=200, largest=False)[
                1
            ]
        return X


def _perturbed(L: Product, potential: np.ndarray, dtype: type = float) -> list[Metered]:
    """L plus the potential, and plus one that differs by 1%."""
    n, change = len(potential), np.random.default_rng(2).normal(1, 0.01, potential.shape)
    return [Metered(lambda X, V=V: L(X) + V * X, n, dtype) for V in (potential, change * potential)]


def box() -> Sweep:
    """A disordered one, with a fast Poisson solver as M."""
    n, waves = SIDE**3, 2 - 2 * np.cos(np.pi * np.arange(1, SIDE + 1) / (SIDE + 1))
    symbol = waves[:, None, None] + waves[:, None] + waves + 0.1

    def poisson(block: np.ndarray) -> np.ndarray:
        grids = fft.dstn(block.T.reshape(-1, SIDE, SIDE, SIDE), 1, axes=(1, 2, 3))
        return fft.idstn(grids / symbol, 1, axes=(1, 2, 3)).reshape(-1, n).T

    potential = 0.3 * np.random.default_rng(0).standard_normal((n, 1))
    return Sweep(
        *_perturbed(gallery.laplacian(SIDE, SIDE, SIDE).A.dot, potential), Metered(poisson, n)
    )


def crystal() -> Sweep:
    """Bloch waves in a plane, with the inverse of their kinetic energy as M."""
    side = 4 * SIDE
    n, waves = side**2, fft.fftfreq(side, 1 / side)
    energies = ((waves[:, None] + 0.3) ** 2 + (waves + 0.1) ** 2) / 10

    def multiplier(symbol: np.ndarray) -> Product:
        return lambda X: fft.ifft2(symbol * fft.fft2(X.T.reshape(-1, side, side))).reshape(-1, n).T

    potential = 3 * np.random.default_rng(0).standard_normal((n, 1))
    M = Metered(multiplier(1 / (energies + 1)), n, complex)
    return Sweep(*_perturbed(multiplier(energies), potential, complex), M)


def membrane() -> Sweep:
    """Finite elements on a foundation, with a multigrid cycle as M."""
    mesh = gallery.finite_element_pencil(4 * SIDE, 5 * SIDE)
    n, cycle = mesh.A.shape[0], preconditioners.amg(mesh.A)
    foundation = 0.01 * np.random.default_rng(0).random((n, 1))
    return Sweep(
        *_perturbed(mesh.A.dot, foundation), Metered(cycle.matmat, n), Metered(mesh.B.dot, n)
    )


class Preconditioned:
    params = (["cold", "warm"], [1, 12], list(SOLVERS))
    param_names = ("start", "k", "package")

    def setup(self, start: str, k: int, package: str) -> None:
        sweep = box()
        self.A, self.M, self.X = sweep.A, sweep.M, sweep.start(k, start == "warm")

    def _solve(self, package: str) -> float:
        self.A.reset()
        self.M.reset()
        started = time.perf_counter()
        SOLVERS[package](self.A, self.X.copy(), M=self.M, tol=TOLERANCE, maxiter=500, largest=False)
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
