"""The routes of `eigsh` to the ends of the spectrum, however those are asked for.

Lanczos's method on ``inv(B) A`` runs for as long as that pays, and then hands over to `one_end`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import NotDefiniteError, RecurrenceOverflowError, TooFewError
from .._lanczos.control import LanczosControl
from .._lanczos.decomposition import dense_width
from .._lanczos.maps import Factor
from .._linalg.csr import Csr
from .._linalg.factorize import cholesky, dense_cholesky
from .._operators.chebyshev import STEPS_FOR_DENSITY, STEPS_FOR_SIGNS
from .._operators.operator import DenseOperator, SparseOperator
from .._pairs import Pairs
from .._problem.costs import LONE_ENTRY, MOST_RESTARTED_STEPS, START_OF_A_RUN, product_cost
from .._problem.problem import Problem
from .._problem.shift_invert import direct, solving_factor
from .._rounding import AT_WORST, IN_A_VALUE, tolerated_contrast
from .._stop import Ending, Reason, Stop, Switch
from .._types import DOUBLE_EPS, Array, epsilon, working_type
from .._which import LOWER, UPPER, Extreme, Nearest
from .arpack_rules import LEAST_NCV, answer, lanczos_control, lanczos_from_v0, relative_tolerance
from .auto import AutomaticM
from .call import Call, prepared
from .costs import Costs
from .dimensions import LEAST_ROWS_PER_PAIR
from .extreme import DEFAULT_CAP, one_end, preconditioner_for
from .signs import (
    error_bound,
    has_nothing_beyond,
    rough_spectrum,
    rounding_unit,
    row_sizes,
    signs_beside,
)

# Ritz values fall short of the eigenvalues, so those above this share of the last one are rivals.
_RIVAL = 0.7
# A run needs about so many steps for each link across the graph, and at least so many, to find one
# pair. More pairs take more by the root of their number.
_STEPS_PER_LINK, _LEAST_STEPS = 3, 60
# The filter's cost is for the default tolerance, which has half of the digits.
_FILTER_DOUBT = 2
# A value is low below this share of the norm.
_LOW = 0.01


def farthest(call: Call[Extreme]) -> tuple[Pairs, Ending]:
    """The extreme eigenvalues, which may lie at either end or at both."""
    which = call.which
    found, gives_way = _by_lanczos(call, which)
    if gives_way or not found:
        if which.sides:
            found = _with_more(call, None, dict(zip((LOWER, UPPER), which.sides)), found)
        else:
            found = _end_by_end(call, found)
    return answer(found, which)


def _with_more(
    call: Call[Extreme],
    found: Pairs | None,
    counts: dict[int, int],
    rough: Pairs | None,
    centre: float = 0.0,
) -> Pairs:
    """`found`, and so many more from each end."""
    for end, count in counts.items():
        count = min(count, call.problem.space.n - (len(found.values) if found else 0))
        if count > 0 and (more := _preconditioned(call, end, count, found, rough, centre or None)):
            found = found + more if found else more
    assert found
    return found


def _end_by_end(call: Call[Extreme], rough: Pairs | None) -> Pairs:
    """Ask each end for as many as it seems to hold, and for more until it is shown to have none."""
    pencil, k, centre, found = call.problem, call.k, -call.which.offset, None
    if rough:
        above = int(np.count_nonzero(rough.values > centre))
        counts = {UPPER: above, LOWER: k - above}
    else:
        counts = _likely_shares(pencil, k, centre)
    asked = dict.fromkeys(counts, 0)
    while any(counts.values()):
        found = _with_more(call, found, counts, None if found else rough, centre)
        if not found.converged.all() or len(found.values) == pencil.space.n:
            break
        distances = np.sort(np.abs(found.values - centre))
        reach = distances[-k] + max(
            error_bound(pencil, centre), (call.stop.rtol or 0.0) * distances[-k]
        )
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


def _likely_shares(pencil: Problem, k: int, centre: float) -> dict[int, int]:
    """At least k in all. Too many would reach into the bulk, where convergence may be very slow."""
    space, terms = pencil.space, [(1.0, pencil.A), (-centre, pencil.B)]
    pencil.require_hermitian()
    rows = None if pencil.B.is_identity else row_sizes([(1.0, pencil.B)], space.n)
    try:
        seen = rough_spectrum(space, terms, STEPS_FOR_SIGNS, rows)
    except RecurrenceOverflowError:
        if rows is not None and rows.min() < DOUBLE_EPS * rows.max():  # B is all but singular
            raise NotDefiniteError from None
        raise
    if seen[0] >= 0:
        return {UPPER: k, LOWER: 0}
    if seen[-1] <= 0:
        return {LOWER: k, UPPER: 0}
    seen = rough_spectrum(space, terms, STEPS_FOR_DENSITY, rows)
    leaders = min(k, (len(seen) + 1) // 2)
    least = _RIVAL * np.sort(np.abs(seen))[-leaders]
    rivals = {end: int((end * seen >= least).sum()) for end in (UPPER, LOWER)}
    return {end: min(k, -(-count * k // leaders)) for end, count in rivals.items()}


def beside_an_end(call: Call[Nearest]) -> tuple[Pairs, Ending] | None:
    """None if the centre is too deep in the spectrum."""
    seen, sides = signs_beside(call.problem, call.which.centre), call.which.inverted.sides
    for end in sorted([LOWER, UPPER], key=lambda end: np.count_nonzero(end * seen > 0)):
        # Scores have the sign of `end` between the centre and that end, and again at the far end.
        outward = sides[end == UPPER] if sides else 0
        if np.count_nonzero(end * seen > 0) <= outward:
            try:
                if found := _from_this_end(call, end, outward):
                    return answer(found, call.which)
            except (NotDefiniteError, TooFewError):  # a singular B has no upper end
                continue
    return None


def _from_this_end(call: Call[Nearest], end: int, outward: int) -> Pairs | None:
    pencil, which, centre = call.problem, call.which.inverted, call.which.centre
    error = error_bound(pencil, centre)
    k, is_nearest = which.k, not which.sides and not which.offset

    def count_outside(values: Array) -> int:
        return int(np.count_nonzero(end * (values - centre) > error))

    def is_too_deep(values: Array) -> bool:
        """Ritz values only move outward, so this is final."""
        if is_nearest:
            return count_outside((values[:1] + values[-1:]) / 2) > 0
        return count_outside(values) > min(outward, k - 1)

    found, gives_way = None, True
    # The other methods scale a diagonal B away, but are slowed by the condition of any other.
    if pencil.B.is_identity or (isinstance(pencil.B, SparseOperator) and not pencil.B.is_diagonal):
        found, gives_way = _by_lanczos(call, Extreme.at(end, k), give_up=is_too_deep)
    if gives_way:
        shift = centre + end * (error - rounding_unit(pencil, centre))
        found = _preconditioned(
            call, end, k, None, found, shift, is_too_deep, may_be_inside=outward > 0
        )
    if not found or not found.converged.all() or is_too_deep(found.values):
        return None
    # Scores tend to the offset at the far end, which Cayley's may make the larger.
    more = outward - count_outside(found.values) if which.sides else k * (end * which.offset > 0)
    if (more := min(more, pencil.space.n - k)) <= 0:
        return found
    rough, gives_way = _by_lanczos(call, Extreme.at(-end, more), found)
    others = _preconditioned(call, -end, more, found, rough) if gives_way else rough
    return found + others if others else None


def _preconditioned(
    call: Call[Any],
    end: int,
    count: int,
    known: Pairs | None,
    rough: Pairs | None,
    shift: float | None = None,
    give_up: Callable[[Array], bool] | None = None,
    *,
    may_be_inside: bool = True,
) -> Pairs | None:
    """As for ``M="auto"``. None if a factorisation shows that `shift` is inside the spectrum."""
    if _has_multipliers(call.problem):
        raise NotDefiniteError
    maxiter = int(min(call.stop.most_steps // LEAST_NCV, DEFAULT_CAP))
    stop = Stop(rtol=relative_tolerance(call, shift), maxiter=maxiter, give_up=give_up)
    problem, settings = call.preconditioned
    settings = replace(settings, X=_start(call.problem, end, count, rough), shift=shift)
    problem = replace(problem, Y=known.vectors) if known else problem
    inner = partial(call.monitor.inner, problem.probe.space, count)
    run = prepared(Call(problem, Extreme.at(end, count), stop, settings, inner(stop)))
    run.count_products()  # the run weighs its own cost, not that of earlier ones
    M = preconditioner_for(run)
    if isinstance(M, AutomaticM) and M.met_indefinite and not may_be_inside:
        return None
    pairs, ending = one_end(run, M)
    if ending.is_stuck and stop.rtol is not None:
        # ARPACK never looks at true residuals, so noise in the products must not fail a call.
        stop, settings = Stop(maxiter=maxiter), replace(settings, X=pairs.vectors)
        pairs, _ = one_end(replace(run, stop=stop, settings=settings, monitor=inner(stop)), M)
    return pairs


def _has_multipliers(pencil: Problem) -> bool:
    """A row with links but no diagonal in A or B leaves ``A - mu B`` indefinite for every mu."""
    if not pencil.has_entries or pencil.B.diagonal.all():
        return False
    is_hollow = (pencil.A.diagonal == 0) & (pencil.B.diagonal == 0)
    return bool(pencil.A.absolute_row_sums[is_hollow].any())


def _start(pencil: Problem, end: int, count: int, rough: Pairs | None) -> Array:
    """The Ritz vectors so far, each with a random vector for the copies that they lack."""
    space = pencil.space
    if rough is None:
        return np.empty((space.n, 0), space.dtype)
    vectors = rough.vectors.take(np.argsort(-end * rough.values)[:count], axis=1)
    noise = space.random(vectors.shape[1])
    return (vectors / space.norms(vectors) + noise / space.norms(noise)).astype(space.dtype)


def _by_lanczos(
    call: Call[Any],
    which: Extreme,
    known: Pairs | None = None,
    give_up: Callable[[Array], bool] | None = None,
) -> tuple[Pairs | None, bool]:
    """The best pairs beside the `known` ones, and whether another method should take over."""
    pencil = call.problem
    space, A, B = pencil.space, pencil.A, pencil.B
    inverse = None if B.is_identity else _mass_inverse(call, which)
    if not (inverse or B.is_identity):
        return None, True

    def objection(control: LanczosControl) -> Reason | None:
        pencil.require_hermitian(control.asymmetry)
        if give_up and give_up(control.Q.values[control.best]):
            return Ending.STOPPED
        gives_way = _needs_scaling(pencil, control) or _is_too_slow(call, which, control)
        return Switch.PRECONDITIONED if gives_way else None

    width = dense_width(space.n, which.k) if A.is_dense and B.is_identity else 1
    control = lanczos_control(call, direct(space, A, B, inverse).T, which, width)
    control.objection = objection
    if known:
        control.exclude(known.vectors)
    try:
        places, reason = lanczos_from_v0(call, control)
    except RecurrenceOverflowError:
        if inverse:  # masses may be too small to be divided by
            return None, True
        raise
    pencil.require_hermitian(control.asymmetry)
    if reason is Ending.BREAKDOWN or len(places) < which.k or _needs_scaling(pencil, control):
        return None, True
    pairs = with_exact_zeros(pencil, control.pairs(places), control.Q.size)
    if reason is not Switch.PRECONDITIONED and _is_spoilt_by_mass(call, control, pairs):
        return None, True
    return pairs, reason is Switch.PRECONDITIONED


def _is_spoilt_by_mass(call: Call[Any], control: LanczosControl, pairs: Pairs) -> bool:
    """Whether pairs that the recurrence holds to have converged fail the pencil itself.

    Inner products in B err by eps times its condition, and a value by that times the largest one.
    The recurrence cannot see this, so values far below the largest get their true residuals.
    """
    pencil, space = call.problem, call.problem.space
    if pencil.B.is_identity or (pencil.B.is_explicit and pencil.B.is_diagonal):
        return False
    is_small = tolerated_contrast(DOUBLE_EPS) * np.abs(pairs.values) < control.Q.size
    if not (is_suspect := is_small & pairs.converged).any():
        return False
    values, vectors = pairs.values[is_suspect], pairs.vectors.compress(is_suspect, axis=1)
    pushed = (pencil.B(vectors.copy()) * values).astype(space.dtype)
    residuals = space.norms(pencil.A(vectors.copy()) - pushed)
    mass, stiffness = pencil.probe.norms
    backward_error = max(call.stop.rtol or 0.0, AT_WORST * max(pencil.given_eps, pencil.probe.eps))
    allowed = backward_error * (stiffness + np.abs(values) * mass) * space.norms(vectors)
    return not (residuals <= allowed).all()


def with_exact_zeros(pencil: Problem, found: Pairs, norm: float) -> Pairs:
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


def lanczos_cost(call: Call[Any]) -> float:
    """Of a whole run on a sparse A, as its graph suggests."""
    pencil = call.problem
    T = direct(pencil.space, pencil.A, pencil.B).T
    return _likely_steps(call) * T.step_cost(pencil.space.n) * LONE_ENTRY


def _likely_steps(call: Call[Any]) -> float:
    return (_STEPS_PER_LINK * call.costs.diameter + _LEAST_STEPS) * math.sqrt(call.k)


def _is_too_slow(call: Call[Any], which: Extreme, control: LanczosControl) -> bool:
    taken, n = control.pace.taken, call.problem.space.n
    if not call.problem.is_sparse:  # without entries, no cost is known
        return taken * control.width > min(MOST_RESTARTED_STEPS, 4 * n)
    step = control.Q.step_cost * control.width * LONE_ENTRY
    if control.pace.forecast() * step < START_OF_A_RUN:
        return False
    costs, values = call.costs, control.Q.values
    iterative = _FILTER_DOUBT * min(costs.filtered, costs.multigrid)
    # Unless the wanted values are low, A - lam B is as ill conditioned as B. Lanczos's method
    # divides that out, and the filter and multigrid do so only for a diagonal B.
    if not (call.problem.B.is_diagonal or _has_low_end(which, control)):
        iterative = math.inf
    rival = START_OF_A_RUN + min(costs.factorized, iterative)
    # The low modes of a mesh are as slow as its graph says. Anything else must show that it is.
    is_low = (
        values.min() * values.max() > 0 and abs(values[control.best[0]]) < _LOW * control.Q.size
    )
    if is_low and (_likely_steps(call) - taken) * step > rival:
        return True
    return taken * step > rival / 2 and control.pace.forecast() * step > rival


def _has_low_end(which: Extreme, control: LanczosControl) -> bool:
    """Whether all the values that are wanted from one end are small against the norm."""
    ends = np.split(np.sort(control.Q.values[control.best]), (which.sides or (0,))[:1])
    return any(len(end) and np.abs(end).max() < _LOW * control.Q.size for end in ends)


def _needs_scaling(pencil: Problem, control: LanczosControl) -> bool:
    """Whether the rounding errors of heavy rows, such as penalties, may hide the wanted values."""
    least = np.abs(control.Q.values[control.best]).min()
    contrast = tolerated_contrast(DOUBLE_EPS)
    if not control.unwanted_size > contrast * least:
        return False
    probe = pencil.probe
    if pencil.B.is_identity:  # heavy rows do no harm once their pairs are locked
        return bool(control.unwanted_size > contrast * probe.light_rows[1])
    return bool((probe.norms > contrast * probe.light_rows).any())


def _mass_inverse(call: Call[Any], which: Extreme) -> Factor | None:
    """A solve with B, if that is at hand or worth its cost, and B is not singular."""
    space, B, given = call.problem.space, call.problem.B, call.settings.B_inverse
    # An inverse of B costs the small values digits, which a search of the whole space keeps.
    if which.sides and space.n < LEAST_ROWS_PER_PAIR * call.k:
        return None
    if given:
        return given.as_factor(space)
    if not B.is_explicit or not (B.diagonal >= np.finfo(space.dtype).tiny).all():
        return None
    if B.is_diagonal:
        return SparseOperator("Minv", Csr.from_diagonal(1 / B.diagonal)).as_factor(space)
    dtype = working_type(B.dtype, np.float64)
    if isinstance(B, DenseOperator):
        solve = dense_cholesky(B.entries.astype(dtype))
    elif isinstance(B, SparseOperator) and _factorizes_mass(call, which):
        solve = cholesky(B.matrix.in_precision(dtype).scipy)
    else:
        solve = None
    return solving_factor(solve, space, dtype) if solve else None


def _factorizes_mass(call: Call[Any], which: Extreme) -> bool:
    """Whether a sparse B is worth factorising for Lanczos's method.

    That depends on the graph of B alone, however much a factorisation of A would fill in.
    """
    pencil, A = call.problem, call.problem.A
    if which.sides and pencil.is_sparse:
        low, high = which.sides
        # Towards zero, a factorisation of a definite A does far more good than one of B.
        is_towards_zero = (low and (A.diagonal > 0).all()) or (high and (A.diagonal < 0).all())
        if is_towards_zero and call.costs.factorizes_first:
            return False
    costs = Costs.of(pencil.space, [pencil.B], call.k)
    products = LONE_ENTRY * product_cost(pencil.space, pencil.operators)
    # A solve that is no dearer than the products at most doubles the cost of a step.
    return costs.factorizes_first or (costs.solve <= products and not costs.may_not_fit)
