"""Large matrix-free problems with prescribed spectra: diagonal ones, behind a cosine transform."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator

from scipy_polyeig import lobpecg_pencil, lobpecg_polynomial, lobpecg_quadratic


@dataclass(frozen=True)
class Hidden:
    """The coefficients are ``Q^H diag(row) Q``. Column j of ``Q^H`` belongs to ``values[j]``."""

    kind: str
    values: np.ndarray
    rows: list
    phases: np.ndarray

    @staticmethod
    def of(kind, values, seed=0, dtype=np.float64):
        """As for `helpers.known`, the `values` are positive and F(0) is negative definite."""
        rng, values = np.random.default_rng(seed), np.asarray(values, float)
        count = len(values)
        a, b, c = rng.uniform(1, 2, (3, count))
        if kind == "cubic":
            rows = [a, b, c, -((a * values + b) * values + c) * values]
        elif kind == "quadratic":
            rows = [a, a * (b - values), -a * b * values]
        elif kind == "standard":
            rows = [np.ones(count), -values]
        else:
            extra = {"definite": 0, "indefinite": count, "singular": count // 3}[kind]
            mass = -a[:extra] * (kind == "indefinite")
            rows = [np.r_[a, mass], -np.r_[a * values, b[:extra] * values.mean()]]
        angles = rng.integers(2, size=len(rows[0])) * np.pi
        if np.dtype(dtype).kind == "c":
            phases = np.exp(1j * (angles + rng.random(len(angles))))
        else:
            phases = np.cos(angles)
        return Hidden(kind, values, rows, phases.astype(dtype))

    @property
    def n(self):
        return len(self.phases)

    def first(self, k):
        return np.sort(self.values)[:k]

    def vectors(self, columns):
        return self._back(np.eye(self.n, max(columns) + 1)[:, columns])

    def tilted(self, angle, seed=0):
        """The same values, with complex eigenvectors that have all moved a little."""
        turns = angle * np.random.default_rng(seed).standard_normal(self.n)
        return replace(self, phases=self.phases * np.exp(1j * turns))

    def _back(self, block):
        return (self.phases.conj()[:, None] * idct(block, axis=0, norm="ortho")).astype(
            self.phases.dtype
        )

    def operator(self, row):
        def product(block):
            block = self.phases[:, None] * block.reshape(self.n, -1)
            return self._back(row[:, None] * dct(block, axis=0, norm="ortho"))

        return LinearOperator((self.n,) * 2, product, matmat=product, dtype=self.phases.dtype)

    def preconditioner(self, roughness=2.0):
        """The inverse of -F(0), with each eigenvalue off by a factor of up to `roughness`."""
        factors = roughness ** np.random.default_rng(1).random(self.n)
        return self.operator(-factors / self.rows[-1])

    def residual_norms(self, result):
        values, X = result.eigenvalues, result.eigenvectors
        terms = [self.operator(row) @ X * values**p for p, row in enumerate(self.rows[::-1])]
        return np.linalg.norm(sum(terms), axis=0)

    def solve(self, X=None, **options):
        options = {"largest": False, "full_output": True} | options
        coeffs = [self.operator(row) for row in self.rows]
        if self.kind == "cubic":
            return lobpecg_polynomial(coeffs, X, (0, np.inf), **options)
        if self.kind == "quadratic":
            return lobpecg_quadratic(*coeffs, X, **options)
        B = None if self.kind == "standard" else coeffs[0]
        return lobpecg_pencil(self.operator(-self.rows[1]), X, B, **options)


def heisenberg_ring(spins):
    """As a sparse matrix. Spin and translation make most of its levels multiple."""
    states = np.arange(2**spins)
    up = (states[:, None] >> np.arange(spins)) % 2 - 0.5
    H = sp.csr_array(sp.diags((up * np.roll(up, 1, axis=1)).sum(axis=1)))
    for site in range(spins):
        neighbour = (site + 1) % spins
        opposed = states[up[:, site] != up[:, neighbour]]
        flipped = opposed ^ (1 << site | 1 << neighbour)
        H = H + sp.csr_array((np.full(len(opposed), 0.5), (opposed, flipped)), shape=H.shape)
    return H
