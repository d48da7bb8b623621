"""Chebyshev polynomials of an operator, and the Lanczos bounds on its spectrum that they need."""

from dataclasses import dataclass, replace
from math import tanh

import numpy as np

from .._lanczos.maps import Factor, HermitianMap
from .._lanczos.recurrence import Recurrence
from .._linalg import blocks
from .._linalg.threads import on_one_blas_thread
from .._types import Array
from .operator_sum import OperatorSum

#: At the last point that matters. Less would leave it almost unfiltered; more wastes the gap.
EDGE_GROWTH = 1.5
#: Lanczos steps that show plain signs, or an end that the start leans to.
STEPS_FOR_SIGNS = 5
#: Those that show both ends to a few percent of the width, and the density near the ends.
STEPS_FOR_BOUNDS, STEPS_FOR_DENSITY = 10, 20
#: Those that show a sign which only a few small eigenvalues have.
STEPS_FOR_RARE_SIGNS = 150
# The least margin above the greatest Ritz value, as a share of that width.
_MARGIN = 0.03


@dataclass(frozen=True)
class Filter:
    """The Chebyshev polynomial T of this degree that is small on ``[cut, high]``.

    It is applied as the divided difference ``(T(t) - T(S)) / (S - t)``, with a point t for each
    column. For a residual ``r = (S - t) x`` that gives ``T(t) x - T(S) x``: with x already in the
    search space, it is as good as filtering x, yet rounding is relative to the small r. For t = 0
    it is the classical Chebyshev approximation of the inverse. It is positive definite if t is
    below `cut` and `high` bounds the spectrum.
    """

    degree: int
    cut: float
    high: float
    #: The result is scaled so that no eigenvalue above `low` is amplified beyond `degree` squared.
    low: float

    def apply(self, S: OperatorSum, out: Array, r: Array, points: Array, spare: Array) -> float:
        """Filter `r` into `out`. Returns the factor by which `out` exceeds ``inv(S - low) r``.

        The blocks are (rows, columns), and `points` is (columns,).
        """
        centre, radius = (self.high + self.cut) / 2, (self.high - self.cut) / 2
        orders = np.arange(self.degree + 1)[:, None]
        angles = np.arccosh((centre - np.append(points, self.low)) / radius + 0j)
        # cosh(order * angle), with the growth at `low` divided out
        steepest = angles[-1].real
        decay = float(np.exp(-steepest))
        heights = (
            np.exp(orders * (angles - steepest)) + np.exp(-orders * (angles + steepest))
        ).real
        heights /= 2
        sources = 2 * decay * heights[:, :-1]
        new, old = (out, spare) if self.degree % 2 else (spare, out)
        blocks.rescale(new, r, sources[0] / 2)
        sources = blocks.real_rows(sources, r)
        alpha = -2 * decay / radius
        for order in range(1, self.degree):
            keep = -(decay**2) if order > 1 else 0.0
            S.step(old, new, alpha, -alpha * centre, keep, (sources[order], r))
            new, old = old, new
        return radius * heights[-1, -1]


def cut_share(degree: int, growth: float) -> float:
    """The share of an interval to leave undamped, for a value of ``cosh(growth)`` at its start."""
    return tanh(growth / (2 * degree)) ** 2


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


def spectral_bounds(S: OperatorSum, start: Array, steps: int = STEPS_FOR_BOUNDS) -> SpectralBounds:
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

    recurrence = Recurrence(space, HermitianMap((Factor(product),)))
    recurrence.begin(start * space.unit_factor(start), is_stored=False)
    diagonal = recurrence.walk(min(steps, space.n)) or [0.0]
    beside = recurrence.lengths or [0.0]
    tridiagonal = (np.diag(diagonal) + np.diag(beside[:-1], -1)) / recurrence.unit
    values, vectors = space.ranks.agree(on_one_blas_thread(np.linalg.eigh), tridiagonal)
    residual = beside[-1] / recurrence.unit * abs(vectors[-1, -1])
    high = values[-1] + max(residual, _MARGIN * (values[-1] - values[0]))
    return SpectralBounds(values, vectors[0] ** 2, float(values[0]), float(high))
