"""Requests that are served in slices: a range with ``M="auto"``, and a large k where that pays."""

from dataclasses import replace
from typing import NamedTuple

from .._iteration.extraction import Pairs
from .._iteration.locg import Ending
from .._iteration.monitor import Monitor
from .._iteration.stopping import Tolerance
from .._slicing import routes
from .._slicing.march import March, Route
from .._slicing.spectrum import Spectrum
from .request import Request
from .value_range import ValueRange

# A slice nearly always gives more pairs than this, and counts as an update.
_PAIRS_PER_UPDATE = 8


class Sliced(NamedTuple):
    #: In the user's units.
    pairs: Pairs
    ending: Ending
    is_certified: bool
    solves: int


def in_range(request: Request, bounds: ValueRange, size: int, monitor: Monitor) -> Sliced:
    problem = request.problem
    spectrum = Spectrum(problem, request.coefficients, request.options.shift)
    route = routes.over_range(spectrum, *bounds, size)
    monitor.expect(route.wanted)
    sliced = _follow(request, spectrum, route, monitor, bounds)
    is_in_doubt = bounds.is_in_doubt(sliced.pairs, problem)
    pairs = bounds.select(sliced.pairs, problem)
    monitor.expect(len(pairs.values) if sliced.ending == "converged" else route.wanted)
    return sliced._replace(pairs=pairs, is_certified=sliced.is_certified and not is_in_doubt)


def first_k(request: Request, monitor: Monitor) -> Sliced | None:
    """None if one run is the better way, or will have an error to raise."""
    problem, options, k, chooser = request.problem, request.options, request.k, request.chooser
    is_plain = (options.block_size, options.m_e, options.method) == (None, 1, "locg")
    has_time = options.maxiter is None or options.maxiter * _PAIRS_PER_UPDATE >= k
    if not (chooser and is_plain and has_time) or request.known.shape[1]:
        return None
    prices, n = chooser.prices, problem.space.n
    if problem.kind == "polynomial" or not routes.pays(prices, n, k):
        return None
    if not routes.can_factorize(problem, prices):
        return None
    try:
        spectrum = Spectrum(problem, request.coefficients, options.shift)
        route = routes.from_wanted_end(spectrum, k, routes.slice_size(prices, n))
    except ValueError:
        return None
    if not route or not routes.fits(spectrum, route):
        return None
    sliced = _follow(request, spectrum, route, monitor, None)
    if not len(values := sliced.pairs.values):
        return sliced
    clearance = spectrum.blur(values[0]) + 2 * sliced.pairs.uncertainties[0]
    shift = float(values[0] - problem.direction * clearance)
    return sliced._replace(pairs=replace(sliced.pairs, shift=shift))


def _follow(
    request: Request, spectrum: Spectrum, route: Route, monitor: Monitor, bounds: ValueRange | None
) -> Sliced:
    options, direction = request.options, 1 if bounds else request.problem.direction
    march = March(spectrum, route, Tolerance(options.tol, options.rtol))
    harvest = march.harvest
    ending: Ending = "stagnation"
    monitor.units = None
    for _ in march.slices():
        pairs = harvest.pairs(direction * harvest.values, with_vectors=monitor.wants_vectors)
        if monitor.record_pairs(bounds.select(pairs, request.problem) if bounds else pairs):
            ending = "callback"
            break
        if options.maxiter is not None and monitor.iterations > options.maxiter:
            ending = "maxiter"
            break
    pairs = harvest.pairs(direction * harvest.values, with_vectors=True)
    if march.is_complete:
        ending = "converged" if pairs.converged.all() else "rounding"
    return Sliced(pairs, ending, march.is_certified, spectrum.solves)
