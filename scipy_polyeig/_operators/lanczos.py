"""Spectral bounds and a rough density of eigenvalues, from a few Lanczos steps."""

from dataclasses import dataclass

import numpy as np

from .._linalg.blas_guard import on_one_blas_thread
from .._linalg.vector_space import reciprocal
from .._types import Array, epsilon
from .operator_sum import OperatorSum

# Enough to place the extreme eigenvalues within a few percent of the spectrum's width.
_STEPS = 10
# The least margin above the greatest Ritz value, as a share of that width.
_MARGIN = 0.03
# A new vector of this many rounding units is noise: the Krylov space is invariant.
_BREAKDOWN = 100


@dataclass(frozen=True, eq=False)
class SpectralBounds:
    #: Ritz values, and the share of the start vector that each stands for.
    values: Array
    shares: Array
    #: An estimate of the least eigenvalue from above, and a likely bound on the greatest.
    low: float
    high: float

    def quantile(self, share: float) -> float:
        """About where this share of the eigenvalues lies below, if the start was random."""
        return float(np.interp(share, np.cumsum(self.shares) - self.shares / 2, self.values))


def spectral_bounds(S: OperatorSum, start: Array, steps: int = _STEPS) -> SpectralBounds:
    """Run Lanczos from `start`, of shape (rows, 1)."""
    space = S.space

    def dot(a: Array, b: Array) -> float:
        # S is self-adjoint in the inner product of its scaling.
        if S.scaling is not None:
            a, b = a * S.scaling[:, None], b.astype(np.result_type(b, S.scaling))
        return float(space.dots(a, b)[0])

    vector = start.astype(np.result_type(S.dtype, np.float64))
    vector = (vector * reciprocal(np.sqrt(dot(vector, vector)))).astype(S.dtype)
    other = np.zeros_like(vector)
    diagonal, beside = [], [0.0]
    for _ in range(min(steps, space.n)):
        S.step(other, vector, 1.0, keep=-beside[-1])
        S.count(1)
        diagonal.append(dot(vector, other))
        other -= diagonal[-1] * vector
        beside.append(float(np.sqrt(dot(other, other))))
        if not beside[-1] > _BREAKDOWN * epsilon(S.dtype) * (abs(diagonal[-1]) + beside[-2]):
            break
        other /= beside[-1]
        vector, other = other, vector
    tridiagonal = np.diag(diagonal) + np.diag(beside[1:-1], -1)
    values, vectors = space.ranks.agree(on_one_blas_thread(np.linalg.eigh), tridiagonal)
    residual = beside[-1] * abs(vectors[-1, -1])
    high = values[-1] + max(residual, _MARGIN * (values[-1] - values[0]))
    return SpectralBounds(values, vectors[0] ** 2, float(values[0]), float(high))
