"""Where a march begins and ends, for each kind of request, and when it is worth making."""

from math import inf, sqrt

import numpy as np

from .._automatic.entries import graph_of, has_sparse_entries
from .._automatic.prices import Prices
from .._factors.factorization import has_fill_within
from .._linalg.machine import usable_memory
from .._problem.canonical import Problem
from .march import Route
from .slice import columns_for
from .spectrum import RETREAT, Cut, Spectrum

# A slice of m pairs does dense work worth this many times n m^2, in the units of `prices`. The best
# size makes that equal to a factorisation, but stays within these limits.
_DENSE_WORK, _LEAST_SIZE, _MOST_SIZE = 20, 64, 400
# With fewer rows for each of its pairs, a slice's projected problem would cost the most.
_ROWS_PER_PAIR = 40
# One Krylov space is the faster for a k up to so many slices.
_FEW_SLICES = 2
# Both triangles are stored, and the library has its own copy of them.
_INDEFINITE_BYTES = 2


def slice_size(prices: Prices | None, n: int) -> int:
    """Without `prices`, the matrices are dense."""
    best = sqrt(prices.indefinite / (_DENSE_WORK * n)) if prices else inf
    return int(np.clip(min(best, n / _ROWS_PER_PAIR), _LEAST_SIZE, _MOST_SIZE))


def may_pay(k: int) -> bool:
    """Whether it is worth finding out the prices."""
    return k > _FEW_SLICES * _LEAST_SIZE


def pays(prices: Prices, n: int, k: int, must_factorize: bool = False) -> bool:
    """Whether slices find k pairs sooner than one run would."""
    is_cheap = must_factorize or prices.factorized <= min(prices.filtered, prices.multigrid)
    return is_cheap and k > _FEW_SLICES * slice_size(prices, n)


def can_factorize(problem: Problem, prices: Prices | None) -> bool:
    """Whether this process holds all the entries, and has room for their indefinite factors."""
    if not prices:
        operators = problem.operators
        is_dense = any(operator.is_dense for operator in operators)
        return (
            problem.space.ranks.size == 1 and is_dense and all(op.is_explicit for op in operators)
        )
    limit = prices.fill_limit / _INDEFINITE_BYTES
    if not has_sparse_entries(problem) or prices.factorized == inf:
        return False
    return prices.most_fill <= limit or has_fill_within(
        graph_of(problem.operators, problem.space.n), limit
    )


def over_range(spectrum: Spectrum, bounds: tuple[float, float], size: int) -> Route:
    """It takes in any eigenvalue that rounding may have moved out of ``(lower, upper]``."""
    lower, upper = bounds
    last, first = _cut_outside(spectrum, upper, 1), _cut_outside(spectrum, lower, -1)
    is_exact = True
    if spectrum.likely_copies(first, lower) > size:
        # A large null space at the lower end is not worth finding only to be left out.
        past = spectrum.cut(2 * lower - first.t, lower - first.t, may_be_definite=False)
        if past.t < min(upper, lower + RETREAT**3 * spectrum.blur(lower)):
            first, is_exact = past, past.t - lower <= 2 * spectrum.blur(lower)
    count = last.rank - first.rank
    _refuse_if_too_large(spectrum, count, size)
    # Away from the gap, the large values come last, and cannot pass their errors to the small.
    if spectrum.mu <= first.t:
        return Route(first, {1: last}, count, -inf, size, is_exact)
    if last.t <= spectrum.mu:
        return Route(last, {-1: first}, count, inf, size, is_exact)
    return Route(Cut(spectrum.mu, 0), {1: last, -1: first}, count, spectrum.mu, size, is_exact)


def _cut_outside(spectrum: Spectrum, end: float, side: int) -> Cut:
    if abs(end) >= spectrum.far:
        return spectrum.last_cut(int(np.sign(end)))
    if end == spectrum.mu:
        return Cut(end, 0)
    move = side * spectrum.blur(end)
    return spectrum.cut(end + move, move, may_be_definite=side < 0)


def from_wanted_end(spectrum: Spectrum, k: int, size: int) -> Route | None:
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
        origin, limit = Cut(spectrum.mu, 0), spectrum.last_cut(direction)
    else:
        origin, limit = spectrum.last_cut(-direction), Cut(spectrum.mu, 0)
    # S must be definite at the origin, as for any other k.
    has_enough = origin.rank % n == 0 and abs(limit.rank - origin.rank) >= k
    return Route(origin, {direction: limit}, k, -direction * inf, size) if has_enough else None


def around(
    spectrum: Spectrum, k: int, size: int, *, centre: float, sides: list[int]
) -> Route | None:
    """For the k nearest to `centre` on these sides, which share the values that lie on it."""
    limits = {side: spectrum.last_cut(side) for side in sides}
    move = -sides[0] * spectrum.blur(centre)
    origin = spectrum.cut(centre + move, move, may_be_definite=True)
    is_exact = len(sides) == 2 or abs(origin.t - centre) < 2 * abs(move)
    has_enough = sum(abs(limit.rank - origin.rank) for limit in limits.values()) >= k
    return Route(origin, limits, k, centre, size) if is_exact and has_enough else None


def fits(spectrum: Spectrum, route: Route) -> bool:
    return _needed_bytes(spectrum, route.wanted, route.size) <= usable_memory()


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
