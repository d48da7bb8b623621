"""Seeded calls of polyeig, with references from LAPACK's QZ before any units are changed."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import LinearOperator

from scipy_polyeig import polyeig

KINDS = ["general", "complex", "damped", "free", "massless", "heavy", "rotor", "copies"]
FORMS = ["sparse", "sparse", "dense", "whole", "warm", "exact M", "rough M"]


def qz(coeffs):
    """The finite eigenvalues."""
    n, size = len(coeffs[0]), len(coeffs[0]) * (len(coeffs) - 1)
    A = np.vstack([np.eye(size - n, size, n), -np.hstack(coeffs[:-1])])
    values = la.eigvals(A, la.block_diag(np.eye(size - n), coeffs[-1]))
    return values[abs(values) < 1e7]


def assert_nearest(values, exact, sigma, atol):
    """Any of those that tie for the last place will do."""
    distances = abs(values - sigma)
    assert abs(distances - np.sort(abs(exact - sigma))[: len(values)]).max() <= atol
    gaps = abs(values[:, None] - exact)
    assert gaps[linear_sum_assignment(gaps)].max() <= atol


def backward_errors(coeffs, values, vectors):
    coeffs = [sp.csr_array(A) for A in coeffs]
    residuals = sum(A @ vectors * values**j for j, A in enumerate(coeffs))
    norms = [abs(A).sum(axis=0).max() for A in coeffs]
    return la.norm(residuals, axis=0) / np.polyval(norms[::-1], abs(values))


def as_strict_operator(product, n, dtype):
    def checked(block):
        assert block.dtype.kind == "f" or np.dtype(dtype).kind == "c"
        return product(block)

    return LinearOperator((n, n), checked, matmat=checked, dtype=dtype)


def plain_polynomial(kind, rng):
    n = int(rng.integers(20, 90))

    def scattered():
        return rng.standard_normal((n, n)) * (rng.random((n, n)) < 3 / n)

    if kind in ("general", "complex"):
        coeffs = [
            scattered() / 2 + np.diag(rng.uniform(1, 2, n)) for _ in range(rng.integers(2, 6))
        ]
        coeffs[0] = scattered() / 9 + np.diag(rng.uniform(-3, 3, n))
        return [A + 0.3j * scattered() for A in coeffs] if kind == "complex" else coeffs
    links = np.diag(rng.uniform(0.5, 2, n - 1), 1) + np.triu(abs(scattered()), 1) * rng.integers(2)
    K = np.diag((links + links.T).sum(axis=0)) - links - links.T
    K[0, 0] += kind != "free"
    M = np.diag(rng.uniform(0.5, 2, n) * (kind != "massless" or rng.random(n) < 0.7))
    C = 0.02 * K + np.diag(rng.random(n) * (rng.random(n) < 0.1)) + 0.01 * M
    if kind == "heavy":
        C = np.diag(10 ** rng.uniform(1, 3) * rng.uniform(1, 2, n))
    if kind == "rotor":
        spin = scattered() / 5
        K, C = K + scattered() / 50, C + spin - spin.T
    copies = rng.integers(2, 6) if kind == "copies" else 1
    return [np.kron(np.eye(copies), A[: n // copies + 9, : n // copies + 9]) for A in (K, C, M)]


@dataclass
class Drawn:
    seed: int

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        self.kind, self.form = KINDS[self.seed % len(KINDS)], FORMS[self.seed % len(FORMS)]
        plain = plain_polynomial(self.kind, rng)
        self.unit, self.n = 10.0 ** (rng.integers(-6, 7) * rng.integers(2)), len(plain[0])
        self.exact = self.unit * qz(plain)
        self.k = int(rng.integers(1, min(self.n // 2, 20)))
        on, beside = rng.choice(self.exact[abs(self.exact) <= np.median(abs(self.exact))], 2)
        self.sigma = [0, 0, beside.real * 0.9, beside * (1.02 + 0.01j), on][rng.integers(5)]
        rows, columns = 10 ** rng.uniform(-4, 4, (2, self.n, 1))
        ways = [(1, 1), (1, 1), (rows, rows.T), (rows, 1), (1, columns.T)]
        rows, columns = ways[rng.integers(5) * ("M" not in self.form)]
        size = 10.0 ** rng.integers(-12, 13)
        self.coeffs = [size * rows * A * columns / self.unit**j for j, A in enumerate(plain)]

    def solve(self):
        coeffs, n, options = self.coeffs, self.n, {"k": self.k, "sigma": self.sigma}
        if self.form == "whole":
            options["k"] = None
        elif self.form != "dense":
            coeffs = [sp.csr_array(A) for A in coeffs]
        if self.form == "warm":  # from another shift, so that it lacks some of the wanted pairs
            other = self.exact[np.argsort(abs(self.exact - self.sigma))[self.k]]
            options["X"] = polyeig(*coeffs, k=self.k, sigma=other)[1]
        if "M" in self.form:
            radius = np.sort(abs(self.exact - self.sigma))[self.k + 5]
            is_clear = abs(self.exact - self.sigma).min() > 1e-6 * radius
            pole = self.sigma + (0 if is_clear and self.form == "exact M" else radius / 7)
            P = sum(pole**j * A for j, A in enumerate(self.coeffs))
            weights = 1 + 0.3 * (self.form == "rough M") * self.rng.random((n, 1))
            inverse = weights * np.linalg.inv(P) * weights.T
            options["M"] = as_strict_operator(inverse.__matmul__, n, inverse.dtype)
            coeffs = [as_strict_operator(A.__matmul__, n, A.dtype) for A in coeffs]
        return polyeig(*coeffs, **options, full_output=True)

    def check(self):
        result = self.solve()
        is_finite = np.isfinite(result.eigenvalues)
        values, vectors = result.eigenvalues[is_finite], result.eigenvectors[:, is_finite]
        assert len(values) == (len(self.exact) if self.form == "whole" else self.k)
        assert_nearest(
            values, self.exact, self.sigma, 1e-6 * max(abs(values).max(), self.unit / 99)
        )
        assert abs(la.norm(vectors, axis=0) - 1).max() < 1e-14
        errors = backward_errors(self.coeffs, values, vectors)
        assert errors.max() < (2e-13 if self.form == "whole" else 2e-8)
        return result
