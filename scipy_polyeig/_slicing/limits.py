"""Where a march begins and ends, for each kind of request, and when it is worth making."""

from math import inf

import numpy as np

from .._linalg.machine import usable_memory
from .shifts import CountedInterval
from .slice import columns_for
from .spectrum import RETREAT, Shift, Spectrum


def over_range(spectrum: Spectrum, bounds: tuple[float, float], size: int) -> CountedInterval:
    """It takes in any eigenvalue that rounding may have moved out of ``(lower, upper]``."""
    lower, upper = bounds
    last, first = _cut_outside(spectrum, upper, 1), _cut_outside(spectrum, lower, -1)
    is_exact = True
    if spectrum.likely_copies(first, lower) > size:
        # A large null space at the lower end is not worth finding only to be left out.
        past = spectrum.cut(2 * lower - first.t, lower - first.t, may_be_definite=False)
        if past.t < min(upper, lower + RETREAT**3 * spectrum.error_bound(lower)):
            first, is_exact = past, past.t - lower <= 2 * spectrum.error_bound(lower)
    count = last.rank - first.rank
    _refuse_if_too_large(spectrum, count, size)
    # Away from the gap, the large values come last, and cannot pass their errors to the small.
    if spectrum.mu <= first.t:
        return CountedInterval(first, {1: last}, count, -inf, size, is_exact)
    if last.t <= spectrum.mu:
        return CountedInterval(last, {-1: first}, count, inf, size, is_exact)
    return CountedInterval(
        Shift(spectrum.mu, 0), {1: last, -1: first}, count, spectrum.mu, size, is_exact
    )


def _cut_outside(spectrum: Spectrum, end: float, side: int) -> Shift:
    if abs(end) >= spectrum.far:
        return spectrum.last_cut(int(np.sign(end)))
    if end == spectrum.mu:
        return Shift(end, 0)
    move = side * spectrum.error_bound(end)
    return spectrum.cut(end + move, move, may_be_definite=side < 0)


def from_wanted_end(spectrum: Spectrum, k: int, size: int) -> CountedInterval | None:
    """For the first k at the end that the canonical problem seeks, if that can be reached."""
    problem, n = spectrum.problem, spectrum.space.n
    direction, is_positive = problem.direction, problem.eigentype == "positive"
    # Right of mu, the eigenvalues have the type of -S'.
    is_right = is_positive == (spectrum.signs[0] < 0)
    if spectrum.mu == -inf:
        if not is_right:
            return None
        origin, limit = spectrum.last_cut(-direction), spectrum.last_cut(direction)
    elif is_right == (direction > 0):
        origin, limit = Shift(spectrum.mu, 0), spectrum.last_cut(direction)
    else:
        origin, limit = spectrum.last_cut(-direction), Shift(spectrum.mu, 0)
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
    limits = {side: spectrum.last_cut(side) for side in sides}
    move = -sides[0] * spectrum.error_bound(centre)
    origin = spectrum.cut(centre + move, move, may_be_definite=True)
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
