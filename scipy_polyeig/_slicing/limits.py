"""Where slicing begins and ends, and which of its values belong to a range."""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from .._linalg.machine import usable_memory
from .._pairs import Pairs
from .._rounding import residual_rounding
from .._types import Array
from .._which import Interval
from .slice import columns_for
from .spectrum import RETREAT, Shift, Spectrum

# A value that is known to this share of an end is that end, if rounding hides the difference.
_SHARP = 0.01
# Bounds on rounding errors are at least so many times too high.
_MARGIN = 4
# Copies agree to this share of the distance at which they can be counted. A cluster does not.
_TIGHT = 1e-3


class Ends(NamedTuple):
    """Those of a range, as rounding sees them."""

    bounds: Interval
    #: How far rounding may have moved an eigenvalue that lies on each, and its unit.
    errors: tuple[float, float]
    eps: float

    def within(self, pairs: Pairs) -> Pairs:
        """From ascending pairs. A value that lies on an end counts as that end."""
        values, (lower, upper) = pairs.values.astype(float), self.bounds
        values[self.lie_on(1, pairs)] = upper
        values[self.lie_on(0, pairs)] = lower
        first, last = np.searchsorted(values, self.bounds, "right")
        return replace(pairs[first:last], values=values[first:last])

    def are_in_doubt(self, pairs: Pairs) -> bool:
        """Whether rounding decides the side of a value that cannot be said to lie on an end."""
        on_lower, on_upper, blur = self.lie_on(0, pairs), self.lie_on(1, pairs), pairs.uncertainties
        # A value that lies on both ends may well be a zero between them.
        is_placed = (
            on_lower ^ on_upper if self.bounds[0] < 0 < self.bounds[1] else on_lower | on_upper
        )
        return any(
            (~is_placed & (np.abs(pairs.values - end) < blur) & (blur > _SHARP * abs(end))).any()
            for end in self.bounds
        )

    def lie_on(self, side: int, pairs: Pairs) -> Array:
        """Those within rounding of this end, and far nearer to it than the next value is.

        The lowest modes of a very stiff structure are within rounding of zero, too. Only the
        second condition tells them from a null space.
        """
        (lower, upper), error = self.bounds, self.errors[side]
        offsets = (pairs.values.astype(float) - self.bounds[side]) * (1 if side else -1)
        distances = np.abs(offsets)
        order = np.argsort(distances)
        nearest, blur = distances[order], pairs.uncertainties[order]
        # Nothing is known beyond the error, so values that come up to it may well go on.
        goes_on = (offsets > error / _MARGIN).any() and (distances <= error).all()
        following = np.append(nearest[1:], 0.0 if goes_on else upper - lower)
        is_last = (nearest <= error + blur) & (nearest <= self.eps**0.25 * following)
        last_digits = min(residual_rounding(self.eps) * abs(self.bounds[side]), error)
        is_on = distances <= nearest[is_last].max(initial=last_digits)
        return is_on | (distances + upper - lower < np.minimum(pairs.uncertainties, error))


class CountedInterval(NamedTuple):
    #: Where the shifts begin and must end, in each direction that they take.
    limits: dict[int, tuple[Shift, Shift]]
    #: It seeks so many pairs, the nearest to this point, by about so many at a time.
    wanted: int
    centre: float
    size: int
    #: The range that was asked for, if it was one. The shifts lie just outside it.
    ends: Ends | None = None


def over_range(spectrum: Spectrum, bounds: Interval, size: int) -> CountedInterval:
    """It takes in any eigenvalue that rounding may have moved out of ``(lower, upper]``."""
    lower, upper = bounds
    ends = Ends(
        bounds, (spectrum.end_error(lower), spectrum.end_error(upper)), spectrum.problem.eps
    )
    last, first = _shift_outside(spectrum, upper, 1), _shift_outside(spectrum, lower, -1)
    if spectrum.likely_copies(first, lower) > size:
        # A large null space at the lower end is not worth finding only to be left out.
        first = _past_copies(spectrum, bounds, first) or first
    count = last.rank - first.rank
    _refuse_if_too_large(spectrum, count, size)
    # Away from the gap, the large values come last, and cannot pass their errors to the small.
    if spectrum.mu <= first.t:
        return CountedInterval({1: (first, last)}, count, -inf, size, ends)
    if last.t <= spectrum.mu:
        return CountedInterval({-1: (last, first)}, count, inf, size, ends)
    origin = Shift(spectrum.mu, 0)
    return CountedInterval({1: (origin, last), -1: (origin, first)}, count, spectrum.mu, size, ends)


def past_zero_modes(
    spectrum: Spectrum, interval: CountedInterval
) -> tuple[CountedInterval, dict[int, range]]:
    """What is left beside them, and their places in each direction, as counted from the gap."""
    mu, limits, skipped = spectrum.mu, dict(interval.limits), {}
    reach = spectrum.zero_modes.reach * spectrum.problem.value_unit if spectrum.zero_modes else 0.0
    for direction, (origin, limit) in interval.limits.items():
        if 0 <= direction * (origin.t - mu) < reach:
            cut, move = limit, direction * reach / RETREAT
            if abs(limit.t - mu) > 2 * reach:
                cut = spectrum.shift(mu + direction * reach, move, may_be_definite=False)
            limits[direction] = cut, limit
            skipped[direction] = range(abs(origin.rank), abs(cut.rank))
    wanted = interval.wanted - sum(map(len, skipped.values()))
    return (
        (interval._replace(limits=limits, wanted=wanted), skipped)
        if wanted >= 0
        else (interval, {})
    )


def _past_copies(spectrum: Spectrum, bounds: Interval, before: Shift) -> Shift | None:
    """Just above the lower end, if a gap shows the values up to there to be copies of it."""
    lower, upper = bounds
    blur = lower - before.t  # no nearer point gave a sure count
    past = spectrum.shift(lower + blur, blur, may_be_definite=False)
    step = _MARGIN * (past.t - lower)
    if past.t - lower > 2 * RETREAT * blur or past.t + step >= upper:
        return None
    if spectrum.scatter(past, lower) > max(spectrum.end_error(lower), _TIGHT * (past.t - lower)):
        return None
    further = spectrum.shift(past.t + step, step, may_be_definite=False)
    return further if further.rank == past.rank and further.t < upper else None


def _shift_outside(spectrum: Spectrum, end: float, side: int) -> Shift:
    if abs(end) >= spectrum.far:
        return spectrum.last_shift(int(np.sign(end)))
    if spectrum.has_zero_modes_on(end):
        # They lie on this end, and so belong to the range only if that is its upper one.
        past = spectrum.zero_modes_within
        return spectrum.shift(spectrum.mu + past, past, may_be_definite=False)
    if end == spectrum.mu:
        return Shift(end, 0)
    move = side * spectrum.end_error(end)
    return spectrum.shift(end + move, move, may_be_definite=side < 0)


def from_wanted_end(spectrum: Spectrum, k: int, size: int) -> CountedInterval | None:
    """For the first k at the end that the canonical problem seeks, if that can be reached."""
    problem, n = spectrum.problem, spectrum.space.n
    direction, is_positive = problem.direction, problem.eigentype == "positive"
    # Right of mu, the eigenvalues have the type of -S'.
    is_right = is_positive == (spectrum.signs[0] < 0)
    if spectrum.mu == -inf:
        if not is_right:
            return None
        origin, limit = spectrum.last_shift(-direction), spectrum.last_shift(direction)
    elif is_right == (direction > 0):
        origin, limit = Shift(spectrum.mu, 0), spectrum.last_shift(direction)
    else:
        origin, limit = spectrum.last_shift(-direction), Shift(spectrum.mu, 0)
    # S must be definite at the origin, as for any other k.
    has_enough = origin.rank % n == 0 and abs(limit.rank - origin.rank) >= k
    return (
        CountedInterval({direction: (origin, limit)}, k, -direction * inf, size)
        if has_enough
        else None
    )


def around(
    spectrum: Spectrum, k: int, size: int, *, centre: float, sides: list[int]
) -> CountedInterval | None:
    """For the k nearest to `centre` on these sides, which share the values that lie on it."""
    limits = {side: spectrum.last_shift(side) for side in sides}
    move = -sides[0] * spectrum.error_bound(centre)
    origin = spectrum.shift(centre + move, move, may_be_definite=True)
    is_exact = len(sides) == 2 or abs(origin.t - centre) < 2 * abs(move)
    has_enough = sum(abs(limit.rank - origin.rank) for limit in limits.values()) >= k
    spans = {side: (origin, limit) for side, limit in limits.items()}
    return CountedInterval(spans, k, centre, size) if is_exact and has_enough else None


def slices_fit(spectrum: Spectrum, interval: CountedInterval) -> bool:
    return _needed_bytes(spectrum, interval.wanted, interval.size) <= usable_memory()


def _needed_bytes(spectrum: Spectrum, count: int, size: int) -> int:
    """For an answer of `count` pairs, and one slice."""
    space = spectrum.lanczos_space
    columns = min(columns_for(min(count, size)), space.n)
    answer = count * spectrum.space.n * spectrum.problem.space.dtype.itemsize
    return answer + columns * space.n * space.dtype.itemsize


def _refuse_if_too_large(spectrum: Spectrum, count: int, size: int) -> None:
    if (needed := _needed_bytes(spectrum, count, size)) > usable_memory():
        raise MemoryError(
            f"subset_by_value holds {count:,} eigenvalues, whose vectors of length "
            f"{spectrum.space.n:,} need {needed / 1e9:,.1f} GB, but only "
            f"{usable_memory() / 1e9:,.1f} GB can be had. Narrow the range, or take it in parts."
        )
