"""The routes by slicing, for a range or a large k, and when they pay."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf, sqrt
from typing import Any, TypeAlias

import numpy as np

from .._linalg.factorize import has_fill_within
from .._pairs import Pairs
from .._slicing.limits import (
    CountedInterval,
    around,
    from_wanted_end,
    over_range,
    past_zero_modes,
    slices_fit,
)
from .._slicing.slicing import slicing
from .._slicing.spectrum import Spectrum
from .._stop import Ending, Stop
from .._which import Extreme, Interval, Nearest
from .arpack_rules import relative_tolerance
from .call import Call, prepared
from .costs import Costs, graph_of
from .extreme import one_end

# A slice of m pairs does dense work worth this many times n m^2, in the units of `costs`. The best
# size makes that equal to a factorisation, but stays within these limits.
_DENSE_WORK, _LEAST_SIZE, _MOST_SIZE = 20, 64, 400
# With fewer rows for each of its pairs, a slice's projected problem would cost the most.
_ROWS_PER_PAIR = 40
# One Krylov space is the faster for a k up to so many slices.
_FEW_SLICES = 2
# Both triangles are stored, and the library has its own copy of them.
_INDEFINITE_BYTES = 2
#: From the spectrum, k and the size of a slice.
_IntervalFor: TypeAlias = Callable[[Spectrum, int, int], CountedInterval | None]


def _slice_size(costs: Costs | None, n: int) -> int:
    """Without `costs`, the matrices are dense."""
    best = sqrt(costs.indefinite / (_DENSE_WORK * n)) if costs else inf
    return int(np.clip(min(best, n / _ROWS_PER_PAIR), _LEAST_SIZE, _MOST_SIZE))


def slices_may_pay(k: int) -> bool:
    """Whether it is worth finding out the costs."""
    return k > _FEW_SLICES * _LEAST_SIZE


def slices_pay(costs: Costs, n: int, k: int, must_factorize: bool = False) -> bool:
    """Whether slices find k pairs sooner than one run would."""
    is_cheap = must_factorize or costs.factorized <= min(costs.filtered, costs.multigrid)
    return is_cheap and k > _FEW_SLICES * _slice_size(costs, n)


def can_factorize(call: Call[Any]) -> bool:
    """Whether it is allowed, and this process holds all entries and has room for their factors."""
    problem = call.problem
    if not call.settings.is_auto:
        return False
    if not (costs := call.auto_costs):
        is_dense = any(operator.is_dense for operator in problem.operators)
        return problem.space.ranks.size == 1 and is_dense and problem.has_entries
    limit = costs.fill_limit / _INDEFINITE_BYTES
    if costs.factorized == inf and not isinstance(call.which, Interval):  # a range has no other way
        return False
    return costs.most_fill <= limit or has_fill_within(
        graph_of(problem.operators, problem.space.n), limit
    )


def range_in_slices(call: Call[Interval]) -> tuple[Pairs, Ending]:
    """For a prepared call."""
    spectrum, monitor = Spectrum(call.problem, call.settings.shift), call.monitor
    interval = over_range(spectrum, call.which, _size_for(call))
    monitor.expect(interval.wanted)
    pairs, ending = _run(call, spectrum, interval)
    is_complete = ending in (Ending.CONVERGED, Ending.DOUBT)
    monitor.expect(len(pairs.values) if is_complete else interval.wanted)
    return _finished(call, spectrum, pairs), ending


def end_in_slices(call: Call[Extreme]) -> tuple[Pairs, Ending] | None:
    """For a prepared call."""
    if not (counted := _counted(call, from_wanted_end)):
        return None
    (spectrum, interval), problem = counted, call.problem
    pairs, ending = _run(call, spectrum, interval)
    if ending not in (Ending.CONVERGED, Ending.ROUNDING):  # there must be k pairs, however rough
        settings = replace(call.settings, X=pairs.vectors)
        return one_end(replace(call, settings=settings))
    clearance = spectrum.error_bound(pairs.values[0]) + 2 * pairs.uncertainties[0]
    pairs = replace(pairs, shift=float(pairs.values[0] - problem.direction * clearance))
    return _finished(call, spectrum, pairs), ending


def many_in_slices(call: Call[Extreme | Nearest]) -> tuple[Pairs, Ending] | None:
    """For `eigsh`. None if anything is amiss, which another route will then name."""
    which, (problem, settings) = call.which, call.preconditioned
    interval_for: _IntervalFor = from_wanted_end
    centre = which.centre if isinstance(which, Nearest) else 0.0
    if isinstance(which, Nearest):
        interval_for = partial(around, centre=centre, sides=which.inverted.ends[::-1])
    stop = Stop(rtol=relative_tolerance(call, centre))
    monitor = call.monitor.inner(problem.space, call.k, stop)
    call = prepared(Call(problem, which, stop, settings, monitor))
    if not ((counted := _counted(call, interval_for)) and counted[0].has_positive_mass):
        return None
    try:
        pairs, ending = _run(call, *counted)
    except ValueError:
        return None
    return (pairs, ending) if ending is Ending.CONVERGED else None


def _counted(
    call: Call[Any], interval_for: _IntervalFor
) -> tuple[Spectrum, CountedInterval] | None:
    """None if k pairs cannot be had in slices, or another method has an error to raise."""
    if not can_factorize(call):
        return None
    try:
        spectrum = Spectrum(call.problem, call.settings.shift)
        interval = interval_for(spectrum, call.k, _size_for(call))
    except ValueError:
        return None
    return (spectrum, interval) if interval and slices_fit(spectrum, interval) else None


def _run(call: Call[Any], spectrum: Spectrum, interval: CountedInterval) -> tuple[Pairs, Ending]:
    """The pairs are in the user's terms."""
    call.monitor.work.note_method("slicing")
    rest, zero_modes = past_zero_modes(spectrum, interval)
    pairs, ending = slicing(spectrum, rest, call.stop, call.monitor)
    pairs = replace(pairs, vectors=call.problem.unscaled.to_user(pairs.vectors))
    for direction, places in zero_modes.items():
        if not places or ending is Ending.STOPPED:
            continue
        found, end = _beside_the_gap(call, spectrum, direction, places.stop)
        distances = np.abs(np.append(found.values, rest.limits[direction][0].t) - spectrum.mu)
        are_counted = distances[:-1].max() < max(distances[-1], spectrum.zero_modes_within)
        if ending is Ending.CONVERGED:
            ending = end if are_counted or end is not Ending.CONVERGED else Ending.DOUBT
        found = found[places.start :]
        if interval.ends:  # those that rounding has moved beyond the upper end lie on it
            found = replace(found, values=np.minimum(found.values, interval.ends.bounds[1]))
        both = replace(found + pairs, certified=pairs.certified and are_counted)
        pairs = both[np.argsort(both.values, kind="stable")] if interval.ends else both
    return pairs, ending


def _beside_the_gap(
    call: Call[Any], spectrum: Spectrum, direction: int, k: int
) -> tuple[Pairs, Ending]:
    """The k nearest to it in this direction, by a run that needs no metric."""
    eigentype = "positive" if (direction > 0) == (spectrum.signs[0] < 0) else "negative"
    problem, which = call.problem, Extreme.at(-direction, k, eigentype)
    settings = replace(call.settings, X=call.settings.X[:, :0], shift=spectrum.mu)
    monitor = call.monitor.inner(problem.space, k, call.stop)
    return one_end(prepared(Call(problem, which, call.stop, settings, monitor)))


def _finished(call: Call[Any], spectrum: Spectrum, pairs: Pairs) -> Pairs:
    call.count_products(spectrum.solves)
    call.monitor.work.preconditioner = "factorized"
    return call.monitor.finish(pairs)


def _size_for(call: Call[Any]) -> int:
    return _slice_size(call.auto_costs, call.problem.space.n)
