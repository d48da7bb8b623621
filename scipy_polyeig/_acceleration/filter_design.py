"""Choosing the degree and the interval of the Chebyshev filter.

Growth is measured as the arccosh of a filter's value, relative to the part that it damps. It is
the degree times `_angle`, and about the natural logarithm of what a step gains.
"""

from dataclasses import dataclass
from math import asinh, log, sqrt, tanh

from .._operators.chebyshev_filter import Filter

# At the last vector of the block. Less would leave it almost unfiltered; more wastes the gap.
_EDGE_GROWTH = 1.5
# The first filter on a rough start, whose Ritz values say nothing about the wanted end.
_OPENING_GROWTH, _OPENING_DEGREE = 5.0, 45
# The most growth at the lowest eigenvalue, in units of log(1 / eps). Rounding in that direction
# is projected out later, so only at 2 would it drown everything else.
_ROUNDING_GROWTH = 1.5
# If S does not share the problem's eigenvectors, steeper filters amplify the wrong directions.
_INEXACT_GROWTH, _INEXACT_AIM = 5.0, 4.0
# With this much gain in one step, the previous step adds less than it costs to carry.
_STRONG_GROWTH = 2.0


@dataclass(frozen=True)
class Spectrum:
    """Where things lie in the spectrum of S, in ascending order."""

    low: float
    first: float  # Ritz vector
    slowest: float  # last unconverged wanted one
    edge: float  # last one that is being improved
    last: float
    high: float
    #: Where `edge` should end up, by the density of the eigenvalues.
    expected_edge: float
    #: Whether S has the problem's own eigenvectors.
    is_exact: bool


@dataclass(frozen=True)
class Policy:
    #: How many filter steps cost as much as the rest of an iteration; 0 if products are precious.
    overhead: float
    fixed_degree: int | None
    eps: float

    def design(self, s: Spectrum, last_degree: int, remaining: float) -> tuple[Filter | None, bool]:
        """The next filter, and whether it is strong. `remaining` is log(residual / tolerance)."""
        width = s.high - s.edge
        if not width > 1e-6 * max(abs(s.high), abs(s.edge)):
            return None, False
        limit = -_ROUNDING_GROWTH * log(self.eps) if s.is_exact else _INEXACT_GROWTH
        is_rough = last_degree == 0 and s.first - s.low > 0.1 * (s.high - s.low)
        # Only an exact filter may open: another could single out an eigenvector that is not wanted.
        if is_rough and s.is_exact and self.overhead and not self.fixed_degree:
            point = min(max(s.expected_edge, s.low), s.edge)
            safe = limit / _angle((point - s.low) / (s.high - point))
            degree = round(max(min(_OPENING_DEGREE, self.overhead, safe), 2))
            return _filter(degree, point, _OPENING_GROWTH, s), True

        if self.overhead:
            aim, most, pace = 10.0, min(max(5 * self.overhead, 64), 250), 3.0
        else:  # gentle filters lose fewest products against the plain iteration
            aim, most, pace = 3.0, 64, 1.5
        # Early Ritz values overstate the gap, so the degree rises as they settle.
        rate = _angle((s.last - s.slowest) / width)
        useful = max(aim / rate, self.overhead) if s.is_exact else min(aim, _INEXACT_AIM) / rate
        enough = max(remaining + 2, 3) / rate
        allowed = min(most, max(pace * last_degree, 2 * pace + 1))
        safe = limit / _angle((s.edge - s.low) / width)
        degree = round(min(self.fixed_degree or min(useful, enough, allowed), safe))
        if degree < 2:
            return None, False
        strong = s.is_exact and degree * _angle((s.edge - s.slowest) / width) > _STRONG_GROWTH
        return _filter(degree, s.edge, _EDGE_GROWTH, s), strong and self.overhead > 0


def _angle(distance: float) -> float:
    """The growth per degree, at this distance below an interval of length 1."""
    return 2 * asinh(sqrt(max(distance, 1e-12)))


def _filter(degree: int, point: float, growth: float, s: Spectrum) -> Filter:
    """The filter that has this growth at `point`."""
    cut = point + (s.high - point) * tanh(growth / (2 * degree)) ** 2
    return Filter(degree, cut, s.high, s.low)
