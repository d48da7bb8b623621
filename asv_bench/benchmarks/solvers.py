"""Time, peak memory, iterations and products. SCIPY_POLYEIG_BENCH=small picks tiny sizes."""

import os
from functools import partial

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import scipy_polyeig
from scipy_polyeig import gallery, preconditioners

from . import meshes, quadratics

SIZES = [500] if os.environ.get("SCIPY_POLYEIG_BENCH") == "small" else [8_000, 64_000]
PAIRS, TOL = 8, 1e-7


def grid(n: int) -> tuple[int, int, int]:
    """Unequal sides, so that the eigenvalues are simple."""
    side = round(n ** (1 / 3))
    return side - 1, side, side + 1


def pencil(example: gallery.Example) -> partial:
    return partial(scipy_polyeig.lobpecg_pencil, example.A, None, example.B)


def polynomial(n: int, degree: int) -> partial:
    L = gallery.laplacian(*grid(n)).A
    mass = gallery.finite_element_pencil(*grid(n)).B
    if degree == 2:
        return partial(scipy_polyeig.lobpecg_quadratic, None, 0.1 * mass + 0.3 * L, -L, None)
    return partial(scipy_polyeig.lobpecg_polynomial, [None, L, mass, -L], None, (0, np.inf))


PROBLEMS = {
    "standard": lambda n: pencil(gallery.laplacian(*grid(n))),
    "complex": lambda n: pencil(gallery.magnetic_laplacian(*grid(n))),
    "definite": lambda n: pencil(gallery.finite_element_pencil(*grid(n))),
    "indefinite": lambda n: pencil(gallery.linear_response(*grid(n // 2))),
    "quadratic": partial(polynomial, degree=2),
    "cubic": partial(polynomial, degree=3),
}


class _Run:
    """A subclass sets `solver`, and its `options`, in `setup`."""

    timeout, tol, k = 300, TOL, PAIRS

    def _solve(self) -> scipy_polyeig.EigenResult:
        result = self.solver(
            k=self.k, tol=self.tol, largest=False, full_output=True, **self.options
        )
        if not result.converged.all():
            raise RuntimeError("a run that does not converge has no meaningful cost")
        return result

    def time_solve(self, *parameters: object) -> None:
        self._solve()

    def peakmem_solve(self, *parameters: object) -> None:
        self._solve()

    def track_iterations(self, *parameters: object) -> int:
        return self._solve().iterations

    def track_products(self, *parameters: object) -> int:
        return max(self._solve().products.values())

    track_iterations.unit, track_products.unit = "iterations", "columns"


class ProblemTypes(_Run):
    params, param_names = (list(PROBLEMS), SIZES), ("problem", "n")

    def setup(self, problem: str, n: int) -> None:
        self.solver, self.options = PROBLEMS[problem](n), {}


def opaque(A: object) -> sla.LinearOperator:
    return sla.LinearOperator(A.shape, A.dot, matmat=A.dot, dtype=A.dtype)


FORMS = {
    "matrix": lambda A: A,
    "opaque": opaque,
    "matvec only": lambda A: sla.LinearOperator(A.shape, A.dot, dtype=A.dtype),
    "wrapped": lambda A: 0.25 * sla.aslinearoperator(A) + sla.aslinearoperator(0.75 * A).H,
}


class OperatorForms(_Run):
    params, param_names = (list(FORMS), ["none", "amg"], SIZES), ("form", "M", "n")

    def setup(self, form: str, M: str, n: int) -> None:
        A = gallery.laplacian(*grid(n)).A
        self.solver = partial(scipy_polyeig.lobpecg_pencil, FORMS[form](A), None)
        self.options = {"M": preconditioners.amg(A) if M == "amg" else None}


class Meshes(_Run):
    params, param_names = (["graded_mesh", "plate", "solid", "surface"], SIZES), ("mesh", "n")
    tol = None

    def setup(self, mesh: str, n: int) -> None:
        K, B = getattr(meshes, mesh)(n)
        self.solver, self.options = partial(scipy_polyeig.lobpecg_pencil, K, None, B), {"M": "auto"}


class ManyModes(_Run):
    """The cost should grow as the count does, whether that is given as k or as a range."""

    params = ["k", "range"], [20, 140] if len(SIZES) == 1 else [100, 300, 1000]
    param_names, tol = ("given_as", "count"), None

    def setup(self, given_as: str, count: int) -> None:
        side = round((4 * SIZES[0]) ** 0.5)
        mesh = gallery.finite_element_pencil(side - 3, side + 3)
        self.solver, self.options, self.k = pencil(mesh), {"M": "auto"}, count
        if given_as == "range":
            upper = mesh.eigenvalues()[count - 1 : count + 1].mean()
            self.k, self.options["subset_by_value"] = None, (0, upper)


class Quadratics(_Run):
    params = ["spinning_solid", "running_belt", "whirling_shaft"], ["few", "many"]
    param_names, tol = ("structure", "modes"), None

    def setup(self, structure: str, modes: str) -> None:
        n = 500 if structure == "whirling_shaft" else SIZES[0]
        self.solver = partial(scipy_polyeig.lobpecg_quadratic, *getattr(quadratics, structure)(n))
        self.options, self.k = {"M": "auto"}, PAIRS if modes == "few" else min(n // 25, 100)


class SmallDropIn:
    """So small that the interpreter's time is all."""

    params, param_names = ["scipy_polyeig", "scipy"], ("package",)

    def setup(self, package: str) -> None:
        A = gallery.laplacian(100).A + sp.diags_array(np.linspace(1, 100, 100))
        lobpcg = sla.lobpcg if package == "scipy" else scipy_polyeig.lobpcg
        self.solver = partial(
            lobpcg, A, M=sp.diags_array(1 / A.diagonal()), maxiter=50, largest=False
        )
        self.X = np.random.default_rng(0).standard_normal((100, 3))

    def time_solve(self, package: str) -> None:
        self.solver(self.X.copy())


class BlockSizeAndPower(_Run):
    params, param_names = ([4, 8, 16], [1, 2, 3]), ("block_size", "m_e")

    def setup(self, block_size: int, m_e: int) -> None:
        mesh = gallery.finite_element_pencil(*grid(SIZES[0]))
        self.solver = pencil(mesh)
        self.options = {"M": preconditioners.amg(mesh.A), "block_size": block_size, "m_e": m_e}


class BesideScipy:
    params = (["scipy_polyeig.lobpcg", "scipy lobpcg", "scipy eigsh"], SIZES)
    param_names = ("solver", "n")
    timeout = 300

    def setup(self, solver: str, n: int) -> None:
        example = gallery.laplacian(*grid(n))
        self.A, self.exact = example.A, example.eigenvalues()[:PAIRS]
        self.X = np.random.default_rng(0).standard_normal((self.A.shape[0], PAIRS))

    def _solve(self, solver: str, A: object) -> None:
        if solver == "scipy eigsh":
            tol = TOL / self.exact[-1]  # ARPACK's is relative
            values, _ = sla.eigsh(A, PAIRS, which="SA", ncv=40, tol=tol, v0=self.X[:, 0])
        else:
            lobpcg = sla.lobpcg if solver == "scipy lobpcg" else scipy_polyeig.lobpcg
            values, _ = lobpcg(A, self.X.copy(), tol=TOL, maxiter=10_000, largest=False)
        np.testing.assert_allclose(np.sort(values), self.exact, rtol=1e-8)

    def time_solve(self, solver: str, n: int) -> None:
        self._solve(solver, self.A)

    def peakmem_solve(self, solver: str, n: int) -> None:
        self._solve(solver, self.A)

    def track_products(self, solver: str, n: int) -> int:
        columns = []

        def product(block: np.ndarray) -> np.ndarray:
            columns.append(block.size // len(block))
            return self.A @ block

        self._solve(solver, sla.LinearOperator(self.A.shape, product, matmat=product, dtype=float))
        return sum(columns)

    track_products.unit = "columns"
