"""Serving a request in slices: a range, or a large k."""

from collections.abc import Callable
from dataclasses import replace

from .._iteration.locg import Ending
from .._progress.monitor import Monitor
from .._progress.pairs import Pairs
from .._progress.stopping import Tolerance
from .._slicing import routes
from .._slicing.march import March, Route
from .._slicing.spectrum import Spectrum
from .driver import Run, supply_for
from .outcome import Outcome, take_products, watching
from .request import Request


def can_factorize(request: Request) -> bool:
    return request.is_auto and routes.can_factorize(request.problem, request.prices)


def range_in_slices(request: Request) -> Outcome:
    problem, bounds = request.problem, request.options.subset_by_value
    spectrum = Spectrum(problem, request.coefficients, request.options.shift)
    route = routes.over_range(spectrum, bounds, routes.slice_size(request.prices, problem.space.n))
    march = _march(request, spectrum, route)
    with watching(request) as monitor:
        monitor.expect(route.wanted)
        pairs, ending = follow(request, march, monitor)
        is_certified = march.is_certified and not bounds.is_in_doubt(pairs, problem)
        pairs = bounds.select(pairs, problem)
        monitor.expect(len(pairs.values) if ending == "converged" else route.wanted)
        products = take_products(request, spectrum.solves)
        return Outcome.of(pairs, ending, monitor, products, "factorized", certified=is_certified)


def first_k_in_slices(request: Request) -> Outcome | None:
    if not (march := planned(request, routes.from_wanted_end)):
        return None
    with watching(request) as monitor:
        pairs, ending = follow(request, march, monitor)
        if ending not in ("converged", "rounding"):  # there must be k pairs, however rough
            request = replace(request, X=monitor.in_users_terms(pairs.vectors))
            run, monitor.units = Run(request, supply_for(request), monitor), request.problem.units
            run.stopped = ending == "callback"
            return run.outcome()
        clearance = march.spectrum.blur(pairs.values[0]) + 2 * pairs.uncertainties[0]
        pairs = replace(pairs, shift=float(pairs.values[0] - request.problem.direction * clearance))
        products, certified = take_products(request, march.spectrum.solves), march.is_certified
        return Outcome.of(pairs, ending, monitor, products, "factorized", certified=certified)


def planned(
    request: Request, route_for: Callable[[Spectrum, int, int], Route | None]
) -> March | None:
    """For k pairs. None if they cannot be had in slices, or the iteration has an error to raise."""
    if not can_factorize(request):
        return None
    size = routes.slice_size(request.prices, request.problem.space.n)
    try:
        spectrum = Spectrum(request.problem, request.coefficients, request.options.shift)
        route = route_for(spectrum, request.k, size)
    except ValueError:
        return None
    return _march(request, spectrum, route) if route and routes.fits(spectrum, route) else None


def follow(request: Request, march: March, monitor: Monitor) -> tuple[Pairs, Ending]:
    """The pairs of a range ascend. Any others come with the most wanted first."""
    options, harvest, bounds = request.options, march.harvest, request.options.subset_by_value

    def gathered(*, with_vectors: bool) -> Pairs:
        keys = harvest.values if bounds else harvest.distances(harvest.values)
        return harvest.pairs(keys, with_vectors=with_vectors)

    ending: Ending = "stagnation"
    monitor.units = None  # slices work in the user's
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


def _march(request: Request, spectrum: Spectrum, route: Route) -> March:
    return March(spectrum, route, Tolerance(request.options.tol, request.options.rtol))
