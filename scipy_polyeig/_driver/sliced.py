"""Serving a request in slices: a range, or a large k."""

from collections.abc import Callable
from dataclasses import replace
from math import inf, sqrt

import numpy as np

from .._linalg.factorize import has_fill_within
from .._locg.control import Ending
from .._locg.monitor import Monitor
from .._locg.pairs import Pairs
from .._problem.problem import Problem
from .._slicing.limits import from_wanted_end, over_range, slices_fit
from .._slicing.shifts import CountedInterval, March
from .._slicing.spectrum import Spectrum
from .._subspace.residual_test import Tolerance
from .call import Request
from .costs import Costs, graph_of, has_sparse_entries
from .extreme import Run, supply_for
from .outcome import Outcome, take_products, watching

# A slice of m pairs does dense work worth this many times n m^2, in the units of `costs`. The best
# size makes that equal to a factorisation, but stays within these limits.
_DENSE_WORK, _LEAST_SIZE, _MOST_SIZE = 20, 64, 400
# With fewer rows for each of its pairs, a slice's projected problem would cost the most.
_ROWS_PER_PAIR = 40
# One Krylov space is the faster for a k up to so many slices.
_FEW_SLICES = 2
# Both triangles are stored, and the library has its own copy of them.
_INDEFINITE_BYTES = 2


def slice_size(costs: Costs | None, n: int) -> int:
    """Without `costs`, the matrices are dense."""
    best = sqrt(costs.indefinite / (_DENSE_WORK * n)) if costs else inf
    return int(np.clip(min(best, n / _ROWS_PER_PAIR), _LEAST_SIZE, _MOST_SIZE))


def slices_may_pay(k: int) -> bool:
    """Whether it is worth finding out the prices."""
    return k > _FEW_SLICES * _LEAST_SIZE


def slices_pay(costs: Costs, n: int, k: int, must_factorize: bool = False) -> bool:
    """Whether slices find k pairs sooner than one run would."""
    is_cheap = must_factorize or costs.factorized <= min(costs.filtered, costs.multigrid)
    return is_cheap and k > _FEW_SLICES * slice_size(costs, n)


def has_factors(problem: Problem, costs: Costs | None) -> bool:
    """Whether this process holds all the entries, and has room for their indefinite factors."""
    if not costs:
        operators = problem.operators
        is_dense = any(operator.is_dense for operator in operators)
        return (
            problem.space.ranks.size == 1 and is_dense and all(op.is_explicit for op in operators)
        )
    limit = costs.fill_limit / _INDEFINITE_BYTES
    if not has_sparse_entries(problem) or costs.factorized == inf:
        return False
    return costs.most_fill <= limit or has_fill_within(
        graph_of(problem.operators, problem.space.n), limit
    )


def can_factorize(request: Request) -> bool:
    return request.is_auto and has_factors(request.problem, request.costs)


def range_in_slices(request: Request) -> Outcome:
    problem, bounds = request.problem, request.options.subset_by_value
    spectrum = Spectrum(problem, request.coefficients, request.options.shift)
    interval = over_range(spectrum, bounds, slice_size(request.costs, problem.space.n))
    march = _march(request, spectrum, interval)
    with watching(request) as monitor:
        monitor.expect(interval.wanted)
        pairs, ending = follow(request, march, monitor)
        is_certified = march.is_certified and not bounds.is_in_doubt(pairs, problem)
        pairs = bounds.select(pairs, problem)
        monitor.expect(len(pairs.values) if ending == "converged" else interval.wanted)
        products = take_products(request, spectrum.solves)
        return Outcome.of(pairs, ending, monitor, products, "factorized", certified=is_certified)


def first_k_in_slices(request: Request) -> Outcome | None:
    if not (march := planned(request, from_wanted_end)):
        return None
    with watching(request) as monitor:
        pairs, ending = follow(request, march, monitor)
        if ending not in ("converged", "rounding"):  # there must be k pairs, however rough
            request = replace(request, X=monitor.in_users_terms(pairs.vectors))
            run, monitor.scaling = (
                Run(request, supply_for(request), monitor),
                request.problem.scaling,
            )
            run.stopped = ending == "callback"
            return run.outcome()
        clearance = march.spectrum.error_bound(pairs.values[0]) + 2 * pairs.uncertainties[0]
        pairs = replace(pairs, shift=float(pairs.values[0] - request.problem.direction * clearance))
        products, certified = take_products(request, march.spectrum.solves), march.is_certified
        return Outcome.of(pairs, ending, monitor, products, "factorized", certified=certified)


def planned(
    request: Request, interval_for: Callable[[Spectrum, int, int], CountedInterval | None]
) -> March | None:
    """For k pairs. None if they cannot be had in slices, or the iteration has an error to raise."""
    if not can_factorize(request):
        return None
    size = slice_size(request.costs, request.problem.space.n)
    try:
        spectrum = Spectrum(request.problem, request.coefficients, request.options.shift)
        interval = interval_for(spectrum, request.k, size)
    except ValueError:
        return None
    return (
        _march(request, spectrum, interval) if interval and slices_fit(spectrum, interval) else None
    )


def follow(request: Request, march: March, monitor: Monitor) -> tuple[Pairs, Ending]:
    """The pairs of a range ascend. Any others come with the most wanted first."""
    options, locked, bounds = request.options, march.locked, request.options.subset_by_value

    def gathered(*, with_vectors: bool) -> Pairs:
        keys = locked.values if bounds else locked.distances(locked.values)
        return locked.pairs(keys, with_vectors=with_vectors)

    ending: Ending = "stagnation"
    monitor.scaling = None  # slices work in the user's
    for _ in march.slices():
        pairs = gathered(with_vectors=monitor.wants_vectors)
        if monitor.record_pairs(bounds.select(pairs, request.problem) if bounds else pairs):
            ending = "callback"
            break
        if options.maxiter is not None and monitor.iterations > options.maxiter:
            ending = "maxiter"
            break
    pairs = gathered(with_vectors=True)
    if march.is_complete:
        ending = "converged" if pairs.converged.all() else "rounding"
    return pairs, ending


def _march(request: Request, spectrum: Spectrum, interval: CountedInterval) -> March:
    return March(spectrum, interval, Tolerance(request.options.tol, request.options.rtol))
