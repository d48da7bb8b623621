"""The small and easy calls that most programs make, and what one step costs beside the operator."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import scipy_polyeig
from scipy_polyeig import gallery

#: The name of the function, its arguments and its keywords.
Call = tuple[str, tuple[Any, ...], dict[str, Any]]
PACKAGES = {"scipy_polyeig": scipy_polyeig, "scipy": sla}


def random(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape)


def opaque(matvec: Callable[[np.ndarray], np.ndarray], n: int) -> sla.LinearOperator:
    return sla.LinearOperator((n, n), matvec, dtype=float)


def disordered(*grid: int) -> Any:
    A = gallery.laplacian(*grid).A
    return sp.csr_array(A + sp.diags_array(random(A.shape[0])))


def ground_state() -> Call:
    return "eigsh", (disordered(15, 16, 17), 1), {"which": "SA"}


def few_levels() -> Call:
    return "eigsh", (disordered(40, 45), 10), {"which": "SA"}


def band_centre() -> Call:
    return "eigsh", (disordered(27, 30), 8), {"sigma": 4.1}


def small_mesh() -> Call:
    mesh = gallery.finite_element_pencil(32, 35)
    return "eigsh", (mesh.A, 6, mesh.B), {"sigma": 0}


def dense_kernel() -> Call:
    points = random(800, 3)
    squares = ((points[:, None] - points) ** 2).sum(axis=2)
    return "eigsh", (np.exp(-squares / 2), 5), {"which": "LA"}


def principal_components() -> Call:
    data = random(1200, 600) / np.sqrt(np.arange(1, 601))
    return "eigsh", (opaque(lambda x: data.T @ (data @ x), 600), 6), {}


def sweep_step() -> Call:
    """A few steps from the last answer, as tensor-network codes take them."""
    A = disordered(24, 25)
    last = np.linalg.eigh(A.toarray())[1][:, 0] + 1e-3 * random(600)
    return "eigsh", (opaque(A.dot, 600), 1), {"which": "SA", "v0": last, "tol": 1e-3, "ncv": 4}


def _with_jacobi(n: int) -> Call:
    A = sp.csr_array(sp.diags_array(np.arange(1.0, n + 1)) + 0.2 * gallery.laplacian(n).A)
    options = {"M": sp.diags_array(1 / A.diagonal()), "tol": 1e-8, "maxiter": 200, "largest": False}
    return "lobpcg", (A, random(n, 4)), options


def tiny_lobpcg() -> Call:
    return _with_jacobi(120)


def small_lobpcg() -> Call:
    return _with_jacobi(2000)


CALLS: dict[str, Callable[[], Call]] = {
    make.__name__: make
    for make in (
        ground_state, few_levels, band_centre, small_mesh, dense_kernel, principal_components,
        sweep_step, tiny_lobpcg, small_lobpcg,
    )
}  # fmt: skip


def bound(call: Call, package: str) -> Callable[[], Any]:
    name, arguments, options = call
    solver = partial(getattr(PACKAGES[package], name), **options)
    if name == "lobpcg":  # SciPy's overwrites X
        return lambda: solver(arguments[0], arguments[1].copy())
    return partial(solver, *arguments)


class Everyday:
    params, param_names = (list(CALLS), list(PACKAGES)), ("call", "package")

    def setup(self, call: str, package: str) -> None:
        self.solve = bound(CALLS[call](), package)

    def time_solve(self, call: str, package: str) -> None:
        self.solve()


class StepOverhead:
    """The time of a whole solve outside the user's operators, for each product with A."""

    params, param_names = (
        (["eigsh", "lobpcg"], list(PACKAGES), [500, 20_000]),
        ("solver", "package", "n"),
    )
    unit = "seconds"

    def track_step(self, solver: str, package: str, n: int) -> float:
        entries, spans = np.arange(1.0, n + 1)[:, None] ** 0.5, []

        def timed(factors: np.ndarray, block: np.ndarray) -> np.ndarray:
            started = time.perf_counter()
            product = factors * block.reshape(n, -1)
            spans.append((time.perf_counter() - started, product.shape[1] * (factors is entries)))
            return product

        A, M = (
            sla.LinearOperator((n, n), partial(timed, f), matmat=partial(timed, f), dtype=float)
            for f in (entries, entries**-0.5)
        )
        call: Call = (solver, (A, 4), {"which": "SA"})
        if solver == "lobpcg":
            call = (
                solver,
                (A, random(n, 4)),
                {"M": M, "tol": 1e-8, "maxiter": 500, "largest": False},
            )
        overheads = []
        for _ in range(5):
            spans.clear()
            started = time.perf_counter()
            bound(call, package)()
            inside, products = np.sum(spans, axis=0)
            overheads.append((time.perf_counter() - started - inside) / products)
        return min(overheads)
