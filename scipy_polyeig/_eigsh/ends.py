"""Eigenvalues at one end of the spectrum, however they are asked for."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._automatic.chooser import Chooser
from .._errors import NotDefiniteError, TooFewError
from .._krylov.ranking import LOWER, UPPER, Ranking
from .._result import IterationState
from .._rounding import IN_A_VALUE
from .._runs.driver import DEFAULT_CAP, iterate, supply_for
from .._runs.options import Options
from .._runs.outcome import take_products
from .._runs.request import prepare
from .._types import DOUBLE_EPS, Array
from .direct import by_lanczos
from .pencil import LEAST_NCV, Found, Pencil
from .signs import signs_beside
from .wanted import Wanted


def beside_an_end(pencil: Pencil, wanted: Wanted) -> Found | None:
    """None if the centre is too deep in the spectrum."""
    seen, sides = signs_beside(pencil, wanted.centre), wanted.ranking.sides
    for end in sorted([LOWER, UPPER], key=lambda end: np.count_nonzero(end * seen > 0)):
        # Scores have the sign of `end` between the centre and that end, and again at the far end.
        outward = sides[end == UPPER] if sides else 0
        if np.count_nonzero(end * seen > 0) <= outward:
            try:
                if found := _from_this_end(pencil, wanted, end, outward):
                    return found.best(wanted)
            except (NotDefiniteError, TooFewError):  # a singular B has no upper end
                continue
    return None


def _from_this_end(pencil: Pencil, wanted: Wanted, end: int, outward: int) -> Found | None:
    ranking, centre, blur = wanted.ranking, wanted.centre, pencil.blur(wanted.centre)
    k, is_nearest = ranking.k, not ranking.sides and not ranking.offset

    def count_outside(values: Array) -> int:
        return int(np.count_nonzero(end * (values - centre) > blur))

    def is_too_deep(values: Array) -> bool:
        """Ritz values only move outward, so this verdict is final."""
        if is_nearest:
            return count_outside((values[:1] + values[-1:]) / 2) > 0
        return count_outside(values) > min(outward, k - 1)

    found, gives_way = None, True
    if pencil.B.is_identity:
        found, gives_way = by_lanczos(pencil, Ranking.at(end, k), is_hopeless=is_too_deep)
    if gives_way:
        shift = centre + end * (blur - pencil.rounding(centre))
        found = by_iteration(
            pencil, end, k, None, found, shift, is_too_deep, may_be_inside=outward > 0
        )
    if not found or not found.converged.all() or is_too_deep(found.values):
        return None
    if ranking.sides:
        more = outward - count_outside(found.values)
    else:  # scores tend to the offset at the far end, which Cayley's may make the larger
        more = k * (end * ranking.offset > 0)
    if (more := min(more, pencil.space.n - k)) <= 0:
        return found
    rough, gives_way = by_lanczos(pencil, Ranking.at(-end, more), found)
    others = by_iteration(pencil, -end, more, found, rough) if gives_way else rough
    return found + others if others else None


def by_iteration(
    pencil: Pencil,
    end: int,
    count: int,
    known: Found | None,
    rough: Found | None,
    shift: float | None = None,
    is_hopeless: Callable[[Array], bool] | None = None,
    *,
    may_be_inside: bool = True,
) -> Found | None:
    """One run, as for ``M="auto"``. None if a factorisation shows that `shift` is inside."""

    def watch(state: IterationState) -> None:
        if is_hopeless and is_hopeless(state.eigenvalues):
            raise StopIteration

    options = Options(
        tol=0.0,
        k=count,
        largest=end == UPPER,
        shift=shift,
        rtol=relative_tolerance(pencil, shift),
        maxiter=min(pencil.steps // LEAST_NCV, DEFAULT_CAP),
        callback=watch if is_hopeless else None,
    )
    call = replace(pencil.call, options=options, X=_start(pencil, end, count, rough))
    request = prepare(replace(call, Y=known.vectors) if known else call)
    take_products(request)  # the run weighs its own cost, not that of earlier searches
    supply = supply_for(request)
    if isinstance(supply, Chooser) and supply.met_indefinite and not may_be_inside:
        return None
    result, ending = iterate(request, supply)
    if ending in ("rounding", "stagnation") and options.rtol is not None:
        # ARPACK never looks at true residuals, so noise in the products must not fail a call.
        options = replace(options, rtol=None, callback=None)
        result, _ = iterate(replace(request, options=options, X=result.eigenvectors), supply)
    return Found(result.eigenvalues, result.eigenvectors, result.converged)


def relative_tolerance(pencil: Pencil, shift: float | None) -> float | None:
    """SciPy's is relative to the distance from sigma, for which the default test is the nearest."""
    tol = max(pencil.tol, pencil.probe.eps, pencil.eps)
    tightest = 2 * IN_A_VALUE * DOUBLE_EPS  # the last digit costs the most, and changes no value
    if not shift:
        return max(tol / 2, tightest)
    return None if tol >= DOUBLE_EPS**0.5 else tightest


def _start(pencil: Pencil, end: int, count: int, rough: Found | None) -> Array:
    """The Ritz vectors so far, each with a random vector for the copies that they lack."""
    space = pencil.space
    if rough is None:
        return np.empty((space.n, 0), space.dtype)
    vectors = rough.vectors.take(np.argsort(-end * rough.values)[:count], axis=1)
    noise = space.random(vectors.shape[1])
    return (vectors / space.norms(vectors) + noise / space.norms(noise)).astype(space.dtype)
