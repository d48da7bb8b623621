"""Eigenvalues at one end of the spectrum, however they are asked for."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._errors import NotDefiniteError, TooFewError
from .._lanczos.control import Search
from .._lanczos.maps import Factor
from .._lanczos.thick_restart import dense_width
from .._linalg.csr import Csr
from .._linalg.factorize import cholesky, dense_cholesky
from .._operators.chebyshev import STEPS_FOR_DENSITY, STEPS_FOR_SIGNS
from .._operators.operator import DenseOperator, SparseOperator
from .._problem.costs import LONE_ENTRY, MOST_RESTARTED_STEPS, START_OF_A_RUN
from .._problem.shift_invert import direct, solving_factor
from .._result import IterationState
from .._rounding import IN_A_VALUE, tolerated_contrast
from .._types import DOUBLE_EPS, Array, epsilon, working_type
from .._which import LOWER, UPPER, Ranking
from .auto import AutomaticM
from .call import prepare
from .costs import Costs
from .extreme import DEFAULT_CAP, iterate, supply_for
from .options import Options
from .outcome import take_products
from .pencil import LEAST_NCV, Found, Pencil
from .scipy_habits import cycles, new_search
from .signs import has_nothing_beyond, rough_spectrum, row_sizes, signs_beside
from .sizes import LEAST_ROWS_PER_PAIR
from .wanted import Wanted

# Ritz values fall short of the eigenvalues, so those above this share of the last one are rivals.
_RIVAL = 0.7
# A run needs about so many steps for each link across the graph, and at least so many, to find one
# pair. More pairs take more by the root of their number.
_STEPS_PER_LINK, _LEAST_STEPS = 3, 60
# The filter's price is for the default tolerance, which has half of the digits.
_FILTER_DOUBT = 2
# A value is low below this share of the norm.
_LOW = 0.01


def farthest(pencil: Pencil, wanted: Wanted) -> Found:
    ranking = wanted.ranking
    found, gives_way = by_lanczos(pencil, ranking)
    if gives_way or not found:
        if ranking.sides:
            found = _with_more(pencil, None, dict(zip((LOWER, UPPER), ranking.sides)), found)
        else:
            found = _end_by_end(pencil, ranking, found)
    return found.best(wanted)


def _with_more(
    pencil: Pencil,
    found: Found | None,
    counts: dict[int, int],
    rough: Found | None,
    centre: float = 0.0,
) -> Found:
    """`found`, and so many more from each end."""
    for end, count in counts.items():
        count = min(count, pencil.space.n - (len(found.values) if found else 0))
        if count > 0 and (more := by_iteration(pencil, end, count, found, rough, centre or None)):
            found = found + more if found else more
    assert found
    return found


def _end_by_end(pencil: Pencil, ranking: Ranking, rough: Found | None) -> Found:
    """Ask each end for as many as it seems to hold, and for more until it is shown to have none."""
    k, centre, found = ranking.k, -ranking.offset, None
    if rough:
        above = int(np.count_nonzero(rough.values > centre))
        counts = {UPPER: above, LOWER: k - above}
    else:
        counts = _likely_shares(pencil, k, centre)
    asked = dict.fromkeys(counts, 0)
    while any(counts.values()):
        found = _with_more(pencil, found, counts, None if found else rough, centre)
        if not found.converged.all() or len(found.values) == pencil.space.n:
            break
        distances = np.sort(np.abs(found.values - centre))
        reach = distances[-k] + max(pencil.error_bound(centre), pencil.tol * distances[-k])
        reach += IN_A_VALUE * epsilon(pencil.space.dtype) * distances[-1]
        for end in counts:
            asked[end] += counts[end]
            beyond = np.count_nonzero(end * (found.values - centre) > reach)
            is_done = beyond < asked[end] or has_nothing_beyond(
                pencil, centre + end * reach, end, found, centre
            )
            counts[end] = 0 if is_done else min(max(asked[end], 1), k - asked[end])
    assert found
    return found


def _likely_shares(pencil: Pencil, k: int, centre: float) -> dict[int, int]:
    """At least k in all. Too many would reach into the bulk, where convergence may be very slow."""
    space, terms = pencil.space, [(1.0, pencil.A), (-centre, pencil.B)]
    pencil.require_hermitian()
    rows = None if pencil.B.is_identity else row_sizes([(1.0, pencil.B)], space.n)
    seen = rough_spectrum(space, terms, STEPS_FOR_SIGNS, rows)
    if seen[0] >= 0:
        return {UPPER: k, LOWER: 0}
    if seen[-1] <= 0:
        return {LOWER: k, UPPER: 0}
    seen = rough_spectrum(space, terms, STEPS_FOR_DENSITY, rows)
    leaders = min(k, (len(seen) + 1) // 2)
    least = _RIVAL * np.sort(np.abs(seen))[-leaders]
    rivals = {end: int((end * seen >= least).sum()) for end in (UPPER, LOWER)}
    return {end: min(k, -(-count * k // leaders)) for end, count in rivals.items()}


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
    ranking, centre, error_bound = wanted.ranking, wanted.centre, pencil.error_bound(wanted.centre)
    k, is_nearest = ranking.k, not ranking.sides and not ranking.offset

    def count_outside(values: Array) -> int:
        return int(np.count_nonzero(end * (values - centre) > error_bound))

    def is_too_deep(values: Array) -> bool:
        """Ritz values only move outward, so this verdict is final."""
        if is_nearest:
            return count_outside((values[:1] + values[-1:]) / 2) > 0
        return count_outside(values) > min(outward, k - 1)

    found, gives_way = None, True
    if pencil.B.is_identity:
        found, gives_way = by_lanczos(pencil, Ranking.at(end, k), is_hopeless=is_too_deep)
    if gives_way:
        shift = centre + end * (error_bound - pencil.rounding(centre))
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
    if isinstance(supply, AutomaticM) and supply.met_indefinite and not may_be_inside:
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


def by_lanczos(
    pencil: Pencil,
    ranking: Ranking,
    known: Found | None = None,
    is_hopeless: Callable[[Array], bool] | None = None,
) -> tuple[Found | None, bool]:
    """The best pairs beside the `known` ones, and whether the iteration should take over."""
    space, A, B = pencil.space, pencil.A, pencil.B
    inverse = None if B.is_identity else mass_inverse(pencil, ranking)
    if not (inverse or B.is_identity):
        return None, True
    width = dense_width(space.n, ranking.k) if A.is_dense and B.is_identity else 1
    search = new_search(pencil, direct(space, A, B, inverse).T, ranking, width)
    if known:
        search.exclude(known.vectors)
    gives_way = False
    for _ in cycles(pencil, search):
        pencil.require_hermitian(search.asymmetry)
        if is_hopeless and is_hopeless(search.lanczos.values[search.best]):
            break
        if gives_way := _needs_scaling(pencil, search) or _is_too_slow(pencil, search):
            break
    pencil.require_hermitian(search.asymmetry)
    if (
        search.lanczos.is_indefinite
        or len(search.best) < ranking.k
        or _needs_scaling(pencil, search)
    ):
        return None, True
    return _with_exact_zeros(pencil, Found(*search.answer()), search.lanczos.size), gives_way


def _with_exact_zeros(pencil: Pencil, found: Found, norm: float) -> Found:
    """A Ritz value has the rounding of the norm, of which a Rayleigh quotient has less."""
    is_tiny = np.abs(found.values) < DOUBLE_EPS**0.5 * norm
    if is_tiny.any():
        vectors = np.ascontiguousarray(found.vectors[:, is_tiny])
        if isinstance(pencil.A, SparseOperator):
            # On a constant vector, such as a graph has, the rows would all round the same way.
            images = pencil.A.entries @ vectors.astype(np.result_type(vectors, np.longdouble))
        else:
            images = pencil.A(vectors.copy())
        found.values[is_tiny] = pencil.space.dots(vectors, images.astype(vectors.dtype))
    return found


def lanczos_cost(pencil: Pencil) -> float:
    """Of a whole run on a sparse A, as its graph suggests."""
    T = direct(pencil.space, pencil.A, pencil.B).T
    return _likely_steps(pencil) * T.step_cost(pencil.space.n) * LONE_ENTRY


def _likely_steps(pencil: Pencil) -> float:
    return (_STEPS_PER_LINK * pencil.costs.diameter + _LEAST_STEPS) * math.sqrt(pencil.k)


def _is_too_slow(pencil: Pencil, search: Search) -> bool:
    taken, n = search.pace.taken, pencil.space.n
    if not pencil.is_sparse:  # without entries, nothing can be priced
        return taken * search.width > min(MOST_RESTARTED_STEPS, 4 * n)
    step = search.lanczos.step_cost * search.width * LONE_ENTRY
    if search.pace.forecast() * step < START_OF_A_RUN:
        return False
    costs, values = pencil.costs, search.lanczos.values
    rival = START_OF_A_RUN + min(
        costs.factorized, _FILTER_DOUBT * min(costs.filtered, costs.multigrid)
    )
    # The low modes of a mesh are as slow as its graph says. Anything else must show that it is.
    is_low = (
        values.min() * values.max() > 0 and abs(values[search.best[0]]) < _LOW * search.lanczos.size
    )
    if is_low and (_likely_steps(pencil) - taken) * step > rival:
        return True
    return taken * step > rival / 2 and search.pace.forecast() * step > rival


def _needs_scaling(pencil: Pencil, search: Search) -> bool:
    """Whether the rounding errors of heavy rows, such as penalties, may hide the wanted values."""
    least = np.abs(search.lanczos.values[search.best]).min()
    contrast = tolerated_contrast(DOUBLE_EPS)
    if not search.unwanted_size > contrast * least:
        return False
    probe = pencil.probe
    if pencil.B.is_identity:  # heavy rows do no harm once their pairs are locked
        return bool(search.unwanted_size > contrast * probe.light_rows[1])
    return bool((probe.norms > contrast * probe.light_rows).any())


def mass_inverse(pencil: Pencil, ranking: Ranking) -> Factor | None:
    """None if it is not, or if B is singular."""
    space, B = pencil.space, pencil.B
    # An inverse of B costs the small values digits, which a search of the whole space keeps.
    if ranking.sides and space.n < LEAST_ROWS_PER_PAIR * pencil.k:
        return None
    if pencil.B_inverse:
        return pencil.B_inverse.as_factor(space)
    if not B.is_explicit or not (B.diagonal > 0).all():
        return None
    if B.is_diagonal:
        return SparseOperator("Minv", Csr.from_diagonal(1 / B.diagonal)).as_factor(space)
    dtype = working_type(B.dtype, np.float64)
    if isinstance(B, DenseOperator):
        solve = dense_cholesky(B.entries.astype(dtype))
    elif isinstance(B, SparseOperator) and _pays(pencil, ranking):
        solve = cholesky(B.matrix.in_precision(dtype).scipy)
    else:
        solve = None
    return solving_factor(solve, space, dtype) if solve else None


def _pays(pencil: Pencil, ranking: Ranking) -> bool:
    """Towards zero, a factorisation of a definite A does far more good than one of B."""
    A = pencil.A
    if ranking.sides and A.is_explicit:
        low, high = ranking.sides
        if (low and (A.diagonal > 0).all()) or (high and (A.diagonal < 0).all()):
            return False
    costs = pencil.costs if pencil.is_sparse else Costs.of(pencil.space, [pencil.B], pencil.k)
    return costs.factorizes_first
