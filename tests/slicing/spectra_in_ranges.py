"""Problems whose every eigenvalue is known, and the check of a range against them."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from helpers import diagonal
from numpy.testing import assert_allclose
from structures import sheet

from scipy_polyeig import lobpecg_pencil, lobpecg_quadratic

KINDS = ["pencil", "negative mass", "indefinite", "flipped", "free", "gyroscopic", "overdamped"]


@dataclass
class Whole:
    """(A, B) of a pencil or (A, B, C) of a quadratic, with its finite eigenvalues of both types."""

    matrices: list
    values: np.ndarray

    def __post_init__(self):
        self.values = np.sort(self.values)

    @staticmethod
    def of(kind, K, M, modes=None):
        """One whose eigenvalues are a known function of the `modes` of (K, M)."""
        s = np.maximum(la.eigvalsh(K.toarray(), M.toarray()) if modes is None else modes, 0)
        if kind in ("pencil", "negative mass"):
            sign = 1 if kind == "pencil" else -1
            return Whole([K, sign * M], sign * s)
        if kind in ("indefinite", "flipped"):
            sign, roots = 1 if kind == "indefinite" else -1, np.sqrt((s + 1 / 8) * (s + 1 / 2))
            A, B = sp.block_diag([K + M / 8, K + M / 2]), sp.bmat([[None, M], [M, None]])
            return Whole([sp.csr_array(sign * A), sp.csr_array(B)], np.r_[roots, -roots])
        if kind == "free":  # zero is an edge of the gap, if K is singular
            return Whole([M, 2 * M, -K], np.r_[s / (1 + np.sqrt(1 + s)), -1 - np.sqrt(1 + s)])
        if kind == "gyroscopic":
            parts = [(np.eye(2), M), ([[0, 0.6j], [-0.6j, 0]], M), (-np.eye(2), K + M)]
            roots = np.sqrt(1.09 + s)
            values = np.add.outer([0.3, -0.3], np.r_[roots, -roots]).ravel()
            return Whole([sp.csr_array(sp.kron(*pair)) for pair in parts], values)
        fast = -(2 * s + 3 + np.sqrt((2 * s + 3) ** 2 - 4 * s)) / 2
        return Whole([M, 2 * K + 3 * M, K], np.r_[fast, s / fast])

    @staticmethod
    def net(kind, rows=13, columns=15):
        return Whole.of(kind, *sheet(rows, columns))

    def given_as(self, wrap):
        return replace(self, matrices=[m if m is None else wrap(m) for m in self.matrices])

    def between(self, place):
        """A point in the first wide gap from this place on."""
        gaps = np.diff(self.values)[place - 1 :]
        place += int((gaps > 1e-6 * np.abs(self.values[place:])).argmax())
        return self.values[place - 1 : place + 1].mean()

    def solve(self, wrap=lambda matrix: matrix, **options):
        matrices = self.given_as(wrap).matrices
        options = {"M": "auto", "full_output": True} | options
        if len(matrices) == 3:
            return lobpecg_quadratic(*matrices, **options)
        return lobpecg_pencil(matrices[0], B=matrices[1], **options)

    def check_range(self, lower, upper, accuracy=1e-10, **options):
        """Ends that lie on eigenvalues must be given exactly, or to rounding."""
        result = self.solve(subset_by_value=(lower, upper), **options)
        blur = accuracy * np.abs(self.values).max() / 100
        is_inside = (lower + blur < self.values) & (self.values <= upper + blur)
        self.check(result, self.values[is_inside], accuracy)
        assert ((lower < result.eigenvalues) & (result.eigenvalues <= upper)).all()
        assert result.certified == (options.get("M", "auto") == "auto" and "wrap" not in options)
        return result

    def check(self, result, expected, accuracy=1e-10):
        values, X = result.eigenvalues, result.eigenvectors
        assert_allclose(values, expected, rtol=0, atol=accuracy * np.abs(self.values).max())
        assert result.converged.all() and X.shape == (self.matrices[0].shape[0], len(values))
        if len(self.matrices) == 3:
            terms = [m @ X * values**power for power, m in enumerate(self.matrices[::-1])]
            assert_allclose((X.conj() * (self.matrices[0] @ X)).sum(axis=0), 1, atol=10 * accuracy)
            for copies in np.split(X, np.flatnonzero(abs(np.diff(values)) > 1e-9) + 1, axis=1):
                assert (
                    np.linalg.matrix_rank(copies, 1e-3 * abs(X).max(initial=0)) == copies.shape[1]
                )
        else:
            A, B = self.matrices
            pushed = X if B is None else B @ X
            terms = [A @ X, -pushed * values]
            assert_allclose(abs(X.conj().T @ pushed), np.eye(len(values)), atol=10 * accuracy)
        sizes = sum(np.linalg.norm(term, axis=0) for term in terms).max(initial=0)
        norms = np.linalg.norm(sum(terms), axis=0)
        assert (norms <= accuracy**0.7 * max(sizes, 1)).all()
        assert_allclose(result.residual_norms, norms, rtol=0.1, atol=accuracy * max(sizes, 1))


def mixed(values, seed=0, is_complex=False):
    """A sparse pencil with these eigenvalues, in which neighbouring unknowns are mixed."""
    rng, n = np.random.default_rng(seed), len(values)
    beside = rng.uniform(0.1, 0.3, n - 1) * (np.exp(6j * rng.random(n - 1)) if is_complex else 1)
    T = sp.diags([rng.uniform(1, 2, n), beside, beside[::-1]], [0, 1, -1], format="csr")
    A, B = (
        sp.csr_array(T.conj().T @ diagonal(d) @ T) for d in (rng.permutation(values), np.ones(n))
    )
    return Whole([A, B], values)
