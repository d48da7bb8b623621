"""Sparse problems of hundreds of unknowns, whose eigenvalues dense LAPACK or a formula gives."""

from dataclasses import dataclass, replace
from math import comb

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from helpers import diagonal

from scipy_polyeig import gallery, lobpecg_pencil, lobpecg_polynomial, lobpecg_quadratic

DEGREES = ["pencil", "indefinite", "quadratic", "cubic"]


def graph_laplacian(rows, columns, n):
    edges = sp.csr_array((1.0 * (rows != columns), (rows, columns)), shape=(n, n))
    return sp.csr_array(diagonal((edges + edges.T) @ np.ones(n)) - edges - edges.T)


def sheet(rows, columns):
    """Stiffness and a consistent mass of a free net of springs."""
    nodes = np.arange(rows * columns).reshape(rows, columns)
    starts = np.r_[nodes[:-1].ravel(), nodes[:, :-1].ravel()]
    K = graph_laplacian(starts, np.r_[nodes[1:].ravel(), nodes[:, 1:].ravel()], nodes.size)
    return K, sp.csr_array(diagonal(np.ones(nodes.size)) - K / 12)


def loose_parts(count, decades=0, seed=0):
    """Separate sheets of uneven density, so that zero has `count` copies."""
    rng = np.random.default_rng(seed)
    parts = [sheet(*rng.integers(3, 7, 2)) for _ in range(count)]
    masses = [M * density for (_, M), density in zip(parts, np.logspace(0, -decades, count))]
    return tuple(sp.csr_array(sp.block_diag(each)) for each in ([K for K, _ in parts], masses))


def tied(stiffness):
    """A grid with springs between pairs of unknowns, and its eigenvalues if those were rigid."""
    K = gallery.laplacian(20, 21).A
    first, second = np.random.default_rng(0).permutation(420)[:40].reshape(2, -1)
    springs = graph_laplacian(first, second, 420)
    Z = la.null_space(springs.toarray())
    return sp.csr_array(K + stiffness * springs), la.eigvalsh(Z.T @ (K @ Z))


def cavity(rows, columns):
    """The curl-curl matrix on the inner edges of a grid, and the gradients, its null space."""

    def differences(cells):
        return sp.csr_array(np.diff(np.eye(cells + 1)[:, 1:-1], axis=0))

    down, across = differences(rows), differences(columns)
    gradient = [sp.kron(down, np.eye(columns - 1)), sp.kron(np.eye(rows - 1), across)]
    curl = sp.hstack([sp.kron(np.eye(rows), across), -sp.kron(down, np.eye(columns))])
    return sp.csr_array(curl.T @ curl), sp.csr_array(sp.vstack(gradient))


def beam(elements, length):
    """A pinned beam in Hermite elements, which mix lengths and angles. Values tend to (j pi)^4."""
    h = length / elements
    stiffness = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    mass = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    K, M = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for first in range(0, 2 * elements, 2):
        K[first : first + 4, first : first + 4] += stiffness
        M[first : first + 4, first : first + 4] += mass * h / 420
    units, free = np.resize([1, h], len(K)), np.r_[1 : 2 * elements, -1]
    return [sp.csr_array((m * np.outer(units, units))[free][:, free]) for m in (K * length**4, M)]


@dataclass
class Structure:
    """Coefficients, highest degree first, with `values` of positive type to the right of `low`."""

    coeffs: list
    values: np.ndarray
    low: float = -0.2

    @staticmethod
    def of(degree, K, M, modes=None):
        """A problem whose eigenvalues are a known function of the `modes` of (K, M)."""
        modes = np.maximum(la.eigvalsh(K.toarray(), M.toarray()) if modes is None else modes, 0)
        if degree == "pencil":
            return Structure([M, -K], modes)
        if degree == "indefinite":
            B, A = sp.bmat([[None, M], [M, None]]), sp.block_diag([K + M / 8, K + M / 2])
            values = np.sqrt((modes + 1 / 8) * (modes + 1 / 2))
            return Structure([sp.csr_array(B), -sp.csr_array(A)], values)
        if degree == "quadratic":
            return Structure([M, 2 * M, -K], modes / (1 + np.sqrt(1 + modes)))
        roots = 2 / 3**0.5 * np.sinh(np.arcsinh(1.5 * 3**0.5 * modes) / 3)  # of t^3 + t = mode
        return Structure([M, 0 * M, M, -K], roots)

    def moved(self, offset):
        """With `offset` added to every eigenvalue."""
        degree = len(self.coeffs) - 1
        coeffs = [
            sum(
                comb(degree - i, j - i) * (-offset) ** (j - i) * self.coeffs[i]
                for i in range(j + 1)
            )
            for j in range(degree + 1)
        ]
        return Structure(coeffs, self.values + offset, self.low + offset)

    def in_units(self, factors):
        D = diagonal(factors)
        return replace(self, coeffs=[D @ c @ D for c in self.coeffs])

    def solve(self, X=None, wrap=lambda matrix: matrix, **options):
        options = {"largest": False, "full_output": True} | options
        if len(self.coeffs) == 2:
            return lobpecg_pencil(wrap(-self.coeffs[1]), X, wrap(self.coeffs[0]), **options)
        if len(self.coeffs) == 3:
            return lobpecg_quadratic(*map(wrap, self.coeffs), X, **options)
        return lobpecg_polynomial([*map(wrap, self.coeffs)], X, (self.low, np.inf), **options)

    def terms(self, result):
        """The terms (terms, n, k) of the residuals."""
        X, values = result.eigenvectors.astype(float), result.eigenvalues.astype(float)
        return np.array([c @ X * values**power for power, c in enumerate(self.coeffs[::-1])])

    def residual_norms(self, result):
        return la.norm(self.terms(result).sum(axis=0), axis=0)
