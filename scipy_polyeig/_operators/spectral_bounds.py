"""Spectral bounds and a rough density of eigenvalues, from a few Lanczos steps."""

from dataclasses import dataclass, replace

import numpy as np

from .._krylov.maps import Factor, HermitianMap
from .._krylov.steps import Steps
from .._linalg.blas_guard import on_one_blas_thread
from .._types import Array
from .operator_sum import OperatorSum

#: Lanczos steps that show: plain signs, or an end that the start leans to; both ends, to a few
#: percent of the width; the shape of the ends; and a sign that only a few small eigenvalues have.
GLANCE, SKETCH, LOOK, SURVEY = 5, 10, 20, 150
# The least margin above the greatest Ritz value, as a share of that width.
_MARGIN = 0.03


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


def spectral_bounds(S: OperatorSum, start: Array, steps: int = SKETCH) -> SpectralBounds:
    """Run Lanczos from `start`, of shape (rows, 1)."""
    space = replace(S.space, dtype=S.dtype)
    # S is self-adjoint in the inner product of its scaling, and this similar map in the plain one.
    roots = np.ones(1) if S.scaling is None else np.sqrt(S.scaling / S.scaling.max())[:, None]
    start, roots = start * roots, roots.astype(S.dtype.char.lower())

    def product(column: Array) -> Array:
        image = np.empty_like(column)
        S.step(image, column if S.scaling is None else column / roots, 1.0)
        S.count(1)
        return image if S.scaling is None else image * roots

    recurrence = Steps(space, HermitianMap((Factor(product),)))
    recurrence.begin(start * space.unit_factor(start), is_stored=False)
    diagonal = recurrence.walk(min(steps, space.n)) or [0.0]
    beside = recurrence.lengths or [0.0]
    tridiagonal = (np.diag(diagonal) + np.diag(beside[:-1], -1)) / recurrence.unit
    values, vectors = space.ranks.agree(on_one_blas_thread(np.linalg.eigh), tridiagonal)
    residual = beside[-1] / recurrence.unit * abs(vectors[-1, -1])
    high = values[-1] + max(residual, _MARGIN * (values[-1] - values[0]))
    return SpectralBounds(values, vectors[0] ** 2, float(values[0]), float(high))
