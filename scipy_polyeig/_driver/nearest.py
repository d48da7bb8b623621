"""The eigenvalues nearest to a point, which the shifted inverse moves to the ends of its own."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from .._errors import NotDefiniteError, RecurrenceOverflowError
from .._lanczos.control import LanczosControl
from .._lanczos.decomposition import Decomposition, lanczos_width
from .._linalg import blocks
from .._linalg.csr import Csr
from .._linalg.threads import on_one_blas_thread
from .._operators.operator import Operator, SparseOperator
from .._pairs import Pairs
from .._problem.problem import Problem
from .._problem.shift_invert import ShiftInvert, shift_invert
from .._rounding import AT_WORST, MOST_CORRECTIONS
from .._stop import Ending, Switch
from .._types import DOUBLE_EPS, Array, epsilon
from .._which import Extreme, Nearest
from .arpack_rules import (
    answer,
    lanczos_control,
    lanczos_from_v0,
    refuse_unless_lanczos_fits,
    ritz_tolerance,
)
from .call import Call
from .solves import ShiftedSolver, for_solves, shifted_solver

# The pencil measures a residual in another norm than the recurrence, which may differ this much.
_SLACK = 10


def nearest(call: Call[Nearest]) -> tuple[Pairs, Ending]:
    call, which, centre = for_solves(call), call.which.inverted, call.which.centre
    refuse_unless_lanczos_fits(call)  # it may now be in double precision
    pencil, spare = call.problem, call.problem.space.n - call.k
    # Values that lie on the centre go to the side that is asked for.
    side = -1 if which.sides and not which.sides[1] else 1
    solver, extra, is_crowded = shifted_solver(call, centre, side), 0, False
    has_mass = None if call.settings.shifted_inverse else _rows_with_mass(pencil)
    while True:
        inverse = shift_invert(pencil.space, solver.solve, solver.shift, pencil.B)
        if has_mass is not None:
            inverse = _condensed(inverse, has_mass)
        control = _control(call, solver, inverse, _with_extra(which, extra), is_crowded)
        try:
            places, reason = lanczos_from_v0(call, control)
        except RecurrenceOverflowError:
            if pencil.B.is_identity:
                raise
            raise _swamped_by_null_space(pencil) from None
        if reason is Ending.BREAKDOWN:
            raise NotDefiniteError
        if reason is Switch.NEW_SHIFT:
            centre = _clear_of_the_crowd(control.Q, solver.shift, side)
            solver, is_crowded = shifted_solver(call, centre, side), True
            continue
        found = control.pairs(places)
        if reason is Ending.CONVERGED and np.count_nonzero(found.values) < call.k:
            raise ValueError(
                f"There are fewer than k = {call.k} finite eigenvalues, since {pencil.B.name} has "
                "a lower rank, or else it is not positive semidefinite. Lower k."
            )
        found = replace(found, values=inverse.eigenvalues(found.values))
        if has_mass is not None and reason is Ending.CONVERGED:
            _refuse_infinite(call, found.values, has_mass)
        if call.settings.shifted_inverse:
            break
        found = _polished(pencil, found, solver, ritz_tolerance(call))
        if not found.converged.all():
            if reason is not Ending.CONVERGED or solver.shift != centre:
                break
            # Solves beside a multiple eigenvalue may be all noise, and a step back cures that.
            solver = shifted_solver(call, centre - side * DOUBLE_EPS**0.5 * solver.scale, side)
        elif extra >= min(_strays(found.values, which, centre, solver.shift), spare):
            break
        else:
            extra = min(2 * extra + 2, spare)
    return answer(found, call.which)


def _rows_with_mass(pencil: Problem) -> Array | None:
    """None unless some are known to have none, as those of Lagrange multipliers."""
    B = pencil.B
    if B.is_identity or not pencil.has_entries or B.diagonal.all():
        return None
    has_mass = B.absolute_row_sums > 0
    return has_mass if has_mass.any() and not has_mass.all() else None


def _condensed(inverse: ShiftInvert, has_mass: Array) -> ShiftInvert:
    """Neither T nor its metric reads the other rows, where errors would grow without limit.

    They are kept at zero, and the polish fills them in.
    """
    mask = SparseOperator("mask", Csr.from_diagonal(1.0 * has_mass)).as_factor(inverse.space)
    return replace(inverse, T=inverse.T._replace(factors=(*inverse.T.factors, mask)))


def _refuse_infinite(call: Call[Nearest], values: Array, has_mass: Array) -> None:
    """Once a side of the centre is exhausted, they come next, and rounding makes them finite."""
    A, B = call.problem.A, call.problem.B
    with np.errstate(over="ignore"):
        largest = (A.absolute_row_sums[has_mass] / B.absolute_row_sums[has_mass]).max()
    finite = np.count_nonzero(DOUBLE_EPS**0.5 * np.abs(values) <= largest + abs(call.which.centre))
    if finite < call.k:
        raise ValueError(
            f"Only {finite} of the k = {call.k} wanted eigenvalues are finite, since {B.name} is "
            "singular. Lower k, move sigma, or use which='LM'."
        )


def _swamped_by_null_space(pencil: Problem) -> ValueError:
    return ValueError(
        f"{pencil.B.name} is singular or nearly so, and sigma is so far from the wanted "
        "eigenvalues that errors in its null space have swamped them. Move sigma nearer to them."
    )


def _control(
    call: Call[Nearest],
    solver: ShiftedSolver,
    inverse: ShiftInvert,
    which: Extreme,
    is_crowded: bool,
) -> LanczosControl:
    """If an earlier run has shown that the other side `is_crowded`, none of that is locked."""
    T, rounding = inverse.T.as_semidefinite(), epsilon(inverse.space.dtype) * solver.scale
    control = lanczos_control(call, T, which, lanczos_width(solver.width, which.k), rounding)
    control.stops_if_swamped = len(which.ends) == 1 and not call.settings.shifted_inverse
    control.spare_locks *= not is_crowded
    return control


def _clear_of_the_crowd(Q: Decomposition, shift: float, side: int) -> float:
    """A shift between a large null space and the wanted values, halfway in their exponents."""
    first = max(float((side * Q.values[Q.locked :]).max()), Q.noise)
    return shift + side / math.sqrt(first * Q.size)


def _with_extra(which: Extreme, extra: int) -> Extreme:
    if not which.sides or not extra:
        return replace(which, k=which.k + extra)
    low, high = which.sides
    sides = (low + extra, high) if low and not high else (low, high + extra)
    return replace(which, k=which.k + extra, sides=sides)


def _strays(values: Array, which: Extreme, centre: float, shift: float) -> int:
    """How many of these may owe their places to a shift that had to stand off from the centre."""
    if which.sides:
        return int(np.count_nonzero((values - centre) * (values - shift) < 0))
    reach = np.abs(values - shift).max() - abs(shift - centre)
    return int(np.count_nonzero(np.abs(values - centre) > reach)) if shift != centre else 0


class _Residuals(NamedTuple):
    #: B times the vectors, and the residuals at the Rayleigh quotients.
    pushed: Array
    block: Array
    quotients: Array
    #: Their norms, the norms that the tolerance allows, and those that rounding excuses.
    norms: Array
    allowed: Array
    excused: Array

    @property
    def excess(self) -> Array:
        return self.norms / np.maximum(self.allowed, self.excused)


def _polished(pencil: Problem, found: Pairs, solver: ShiftedSolver, rtol: float) -> Pairs:
    """The recurrence takes its solves on trust, so the pencil has the last word on what it found.

    Steps of inverse iteration win back what bold pivots have cost, and clean penalty rows.
    """
    found = found[np.argsort(np.abs(found.values - solver.shift))]
    values, vectors = found.values, np.ascontiguousarray(found.vectors)
    residuals = _measured(pencil, solver, values, vectors, rtol)
    for _ in range(MOST_CORRECTIONS * bool(found.converged.all())):
        if not (is_rough := residuals.excess > 1).any():
            break
        better = vectors.copy()
        better[:, is_rough] -= solver.solve(residuals.block[:, is_rough])
        # Taken in order, each vector loses what the solve has added of those nearer to the shift.
        rotation = _inverse_cholesky(pencil.space.gram(better, _times(pencil.B, better)))
        if rotation is None:
            break
        blocks.combine(better, better, rotation)
        after = _measured(pencil, solver, values, better, rtol)
        if not after.excess.max() < residuals.excess.max() / 2:
            break
        vectors, residuals = better, after
    if (is_sound := residuals.excess <= 1).all():
        return Pairs.unmeasured(residuals.quotients, vectors, found.converged)
    probe = pencil.probe
    norms = (probe.norms[1] + np.abs(values) * probe.norms[0]) * pencil.space.norms(vectors)
    sizes = _term_sizes(pencil, values, vectors) if pencil.has_entries else norms
    is_sound |= residuals.norms <= max(pencil.given_eps**0.5, _SLACK * probe.asymmetry) * sizes
    # Rounding in huge rows spoils a Rayleigh quotient, but not the value that stable solves gave.
    # Elsewhere the quotient is better, since it lacks the nudge of the diagonal.
    is_stable = residuals.norms <= AT_WORST * epsilon(pencil.space.dtype) * norms
    values = np.where(is_sound, residuals.quotients, values)
    return Pairs.unmeasured(values, vectors, found.converged & (is_sound | is_stable))


def _term_sizes(pencil: Problem, values: Array, vectors: Array) -> Array:
    """``|A| |x| + |lam| |B| |x|``, so that huge rows excuse only what they hold of x."""
    sizes = [
        pencil.A.absolute_product(x) + abs(value) * pencil.B.absolute_product(x)
        for value, x in zip(values, np.abs(vectors).T)
    ]
    return np.linalg.norm(sizes, axis=1)


def _times(operator: Operator, block: Array) -> Array:
    return operator(block) if operator.is_explicit else operator(block.copy()).copy()


def _measured(
    pencil: Problem, solver: ShiftedSolver, values: Array, vectors: Array, rtol: float
) -> _Residuals:
    space = pencil.space
    pushed, block = _times(pencil.B, vectors), np.array(_times(pencil.A, vectors))
    blocks.rescale(block, pushed, -values, add=True)
    moves = space.dots(vectors, block)
    blocks.rescale(
        block, pushed, -moves * (np.abs(moves) < np.abs(values - solver.shift)), add=True
    )
    lengths = space.norms(pushed)
    allowed = _SLACK * rtol * np.abs(values - solver.shift) * lengths
    excused = (
        AT_WORST
        * epsilon(space.dtype)
        * (solver.row_size * space.norms(vectors) + np.abs(values) * lengths)
    )
    tiny = np.finfo(float).tiny
    return _Residuals(pushed, block, values + moves, space.norms(block), allowed, excused + tiny)


@on_one_blas_thread
def _inverse_cholesky(gram: Array) -> Array | None:
    factorize, invert = get_lapack_funcs(["potrf", "trtri"], [gram])
    factor, failure = factorize(gram)
    return None if failure or not np.isfinite(factor).all() else invert(factor)[0]
