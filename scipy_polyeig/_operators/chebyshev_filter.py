"""Chebyshev polynomials of an operator."""

from dataclasses import dataclass
from math import tanh

import numpy as np

from .._linalg import blocks
from .._types import Array
from .operator_sum import OperatorSum

#: At the last point that matters. Less would leave it almost unfiltered; more wastes the gap.
EDGE_GROWTH = 1.5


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
