"""Where slicing begins and ends, and which of its values belong to a range."""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from .._linalg.machine import usable_memory
from .._pairs import Pairs
from .._problem.problem import Problem
from .._types import Array
from .._which import Interval
from .slice import columns_for
from .spectrum import RETREAT, Shift, Spectrum


class CountedInterval(NamedTuple):
    origin: Shift
    #: Where the shifts must end, in each direction that they take.
    limits: dict[int, Shift]
    #: It seeks so many pairs, the nearest to this point, by about so many at a time.
    wanted: int
    centre: float
    size: int
    #: The range that was asked for, if it was one. The shifts lie just outside it.
    bounds: Interval | None = None
    #: Whether the shifts take in all that was asked for, to rounding.
    is_exact: bool = True


def over_range(spectrum: Spectrum, bounds: Interval, size: int) -> CountedInterval:
    """It takes in any eigenvalue that rounding may have moved out of ``(lower, upper]``."""
    lower, upper = bounds
    last, first = _shift_outside(spectrum, upper, 1), _shift_outside(spectrum, lower, -1)
    is_exact = True
    if spectrum.likely_copies(first, lower) > size:
        # A large null space at the lower end is not worth finding only to be left out.
        past = spectrum.shift(2 * lower - first.t, lower - first.t, may_be_definite=False)
        if past.t < min(upper, lower + RETREAT**3 * spectrum.error_bound(lower)):
            first, is_exact = past, past.t - lower <= 2 * spectrum.error_bound(lower)
    count = last.rank - first.rank
    _refuse_if_too_large(spectrum, count, size)
    # Away from the gap, the large values come last, and cannot pass their errors to the small.
    if spectrum.mu <= first.t:
        return CountedInterval(first, {1: last}, count, -inf, size, bounds, is_exact)
    if last.t <= spectrum.mu:
        return CountedInterval(last, {-1: first}, count, inf, size, bounds, is_exact)
    return CountedInterval(
        Shift(spectrum.mu, 0), {1: last, -1: first}, count, spectrum.mu, size, bounds, is_exact
    )


def _shift_outside(spectrum: Spectrum, end: float, side: int) -> Shift:
    if abs(end) >= spectrum.far:
        return spectrum.last_shift(int(np.sign(end)))
    if spectrum.is_on_edge and abs(end - spectrum.mu) <= spectrum.zero_modes_within:
        # They lie on this end, and so belong to the range only if that is its upper one.
        past = spectrum.zero_modes_within
        return spectrum.shift(spectrum.mu + past, past, may_be_definite=False)
    if end == spectrum.mu:
        return Shift(end, 0)
    move = side * spectrum.error_bound(end)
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
        CountedInterval(origin, {direction: limit}, k, -direction * inf, size)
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
    return CountedInterval(origin, limits, k, centre, size) if is_exact and has_enough else None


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


def within(bounds: Interval, pairs: Pairs, problem: Problem) -> Pairs:
    """From ascending pairs. A value that lies on an end, to rounding, counts as that end."""
    values = pairs.values.astype(float)
    for end in bounds:
        values[_lie_on(bounds, end, pairs, problem)] = end
    first, last = np.searchsorted(values, bounds, "right")
    return replace(pairs[first:last], values=values[first:last])


def has_doubtful_end(bounds: Interval, pairs: Pairs, problem: Problem) -> bool:
    """Whether rounding decides the side of a value that cannot be said to lie on an end."""
    for end in bounds:
        is_near = np.abs(pairs.values - end) < pairs.uncertainties
        if (is_near & ~_lie_on(bounds, end, pairs, problem)).any():
            return True
    return False


def _lie_on(bounds: Interval, end: float, pairs: Pairs, problem: Problem) -> Array:
    """Those within rounding of it, and far nearer to it than the next value is.

    The lowest modes of a very stiff structure are within rounding of zero, too. Only the
    second condition tells them from a null space.
    """
    distances = np.abs(pairs.values.astype(float) - end)
    is_near = distances <= problem.error_bound_at(end) + pairs.uncertainties
    clearance = distances[~is_near].min(initial=bounds.upper - bounds.lower)
    return is_near & (distances <= problem.eps**0.25 * clearance)
