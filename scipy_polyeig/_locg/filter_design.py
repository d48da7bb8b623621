"""Choosing the degree and the interval of the Chebyshev filter.

Growth is measured as the arccosh of a filter's value, relative to the part that it damps. It is
the degree times `_angle`, and about the natural logarithm of what a step gains.
"""

from dataclasses import dataclass
from math import asinh, log, sqrt
from typing import NamedTuple

from .._operators.chebyshev import EDGE_GROWTH, Filter, cut_share
from .._rounding import IN_A_FORM
from .._types import DOUBLE_EPS, SINGLE_EPS

# The first filter on a rough start, whose Ritz values say nothing about the wanted end.
_FIRST_GROWTH, _FIRST_DEGREE = 5.0, 45
# The most growth at the lowest eigenvalue, in units of log(1 / eps). Rounding in that direction
# is projected out later, so only at 2 would it drown everything else.
_ROUNDING_GROWTH = 1.5
# If S does not share the problem's eigenvectors, steeper filters amplify the wrong directions.
_INEXACT_GROWTH = 5.0
# With this much gain in one step, the previous step adds less than it costs to carry.
_STRONG_GROWTH = 2.0
# A start is rough if its first Ritz value lies further than this share up the spectrum.
_ROUGH_SHARE = 0.1
# Beside a spectrum that is this share of its distance, a plain step serves an outlier well, and a
# filter would only turn its residual back into its vector.
_OUTLYING = 0.1
# The last step aims this far past the tolerance, and gains at least this much, to spare another.
_OVERSHOOT, _LEAST_AIM = 2, 3
# A filter may take this many times the rest of the iteration, within these degrees: below
# them the filter is too weak, and above them its bounds are too stale.
_MOST_OVERHEADS, _DEGREE_CAP_LOW, _DEGREE_CAP_HIGH = 5, 64, 250


class _Effort(NamedTuple):
    #: The growth to aim at in one step, and the factor by which the degree may rise.
    aim: float
    ramp: float


# Where products are cheap, a steep filter saves most dense work. Elsewhere a gentle one loses
# fewest products, and the large basis of Davidson's method makes up for it.
_STEEP, _GENTLE = _Effort(aim=10.0, ramp=3.0), _Effort(aim=2.0, ramp=6.0)


@dataclass(frozen=True)
class Landmarks:
    """Where things lie in the spectrum of S, in ascending order."""

    low: float
    first: float  # Ritz vector
    first_unmet: float  # unconverged wanted one
    slowest: float  # last such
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

    def design(
        self, s: Landmarks, last_degree: int, remaining: float, is_davidson: bool
    ) -> tuple[Filter | None, bool]:
        """The next filter, and whether it is strong. `remaining` is log(residual / tolerance)."""
        width = s.high - s.edge
        if not width > IN_A_FORM * SINGLE_EPS * max(abs(s.high), abs(s.edge)):
            return None, False
        if width < _OUTLYING * (s.edge - s.first_unmet):
            return None, False
        limit = -_ROUNDING_GROWTH * log(self.eps) if s.is_exact else _INEXACT_GROWTH
        is_rough = last_degree == 0 and s.first - s.low > _ROUGH_SHARE * (s.high - s.low)
        # Only an exact filter may be first: another could single out an unwanted eigenvector.
        if is_rough and s.is_exact and self.overhead and not self.fixed_degree:
            point = min(max(s.expected_edge, s.low), s.edge)
            safe = limit / _angle((point - s.low) / (s.high - point))
            degree = round(max(min(_FIRST_DEGREE, self.overhead, safe), 2))
            return _filter(degree, point, _FIRST_GROWTH, s), True

        aim, ramp = _STEEP if self.overhead and not is_davidson else _GENTLE
        most = min(max(_MOST_OVERHEADS * self.overhead, _DEGREE_CAP_LOW), _DEGREE_CAP_HIGH)
        # Early Ritz values overstate the gap, so the degree rises as they settle.
        rate = _angle((s.last - s.slowest) / width)
        useful = max(min(aim, limit) / rate, self.overhead * s.is_exact)
        enough = max(remaining + _OVERSHOOT, _LEAST_AIM) / rate
        allowed = min(most, max(ramp * last_degree, 2 * ramp + 1))
        # Converged vectors are only as accurate as the tolerance, and so is the projection on them.
        safe = min(limit, remaining - log(self.eps)) / _angle((s.edge - s.low) / width)
        degree = round(min(self.fixed_degree or min(useful, enough, allowed), safe))
        if degree < 2:
            return None, False
        strong = s.is_exact and degree * _angle((s.edge - s.slowest) / width) > _STRONG_GROWTH
        return _filter(degree, s.edge, EDGE_GROWTH, s), strong and self.overhead > 0


def _angle(distance: float) -> float:
    """The growth per degree, at this distance below an interval of length 1."""
    return 2 * asinh(sqrt(max(distance, DOUBLE_EPS)))


def _filter(degree: int, point: float, growth: float, s: Landmarks) -> Filter:
    """The filter that has this growth at `point`."""
    cut = point + (s.high - point) * cut_share(degree, growth)
    return Filter(degree, cut, s.high, s.low)
