"""The eigenvalues nearest to a point, which the shifted inverse moves to the ends of its own."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from .._errors import NotDefiniteError
from .._lanczos.control import Search
from .._lanczos.thick_restart import lanczos_width
from .._linalg import blocks
from .._linalg.threads import on_one_blas_thread
from .._operators.operator import Operator
from .._problem.shift_invert import ShiftInvert, shift_invert
from .._rounding import AT_WORST, MOST_CORRECTIONS
from .._types import DOUBLE_EPS, Array, epsilon
from .._which import Ranking
from .pencil import Found, Pencil
from .scipy_habits import cycles, new_search, tolerance
from .solves import ShiftedSolver, for_solves, shifted_solver
from .wanted import Wanted

# The pencil measures a residual in another norm than the recurrence, which may differ this much.
_SLACK = 10


def nearest(pencil: Pencil, wanted: Wanted) -> Found:
    ranking, centre, pencil = wanted.ranking, wanted.centre, for_solves(pencil)
    # Values that lie on the centre go to the side that is asked for.
    side = -1 if ranking.sides and not ranking.sides[1] else 1
    solver, extra, is_crowded = shifted_solver(pencil, centre, side), 0, False
    while True:
        inverse = shift_invert(pencil.space, solver.solve, solver.shift, pencil.B)
        search = _run(pencil, solver, inverse, _with_extra(ranking, extra), is_crowded)
        if search.is_swamped:
            centre = _clear_of_the_crowd(search, solver.shift, side)
            solver, is_crowded = shifted_solver(pencil, centre, side), True
            continue
        found = _pairs(pencil, search, inverse)
        if pencil.shifted_inverse:
            return found.best(wanted)
        found = polished(pencil, found, solver)
        if not found.converged.all():
            if not search.is_finished or solver.shift != centre:
                return found.best(wanted)
            # Solves beside a multiple eigenvalue may be all noise, and a step back cures that.
            solver = shifted_solver(pencil, centre - side * DOUBLE_EPS**0.5 * solver.scale, side)
        elif extra >= min(
            _strays(found.values, ranking, centre, solver.shift), pencil.space.n - ranking.k
        ):
            return found.best(wanted)
        else:
            extra = min(2 * extra + 2, pencil.space.n - ranking.k)


def _run(
    pencil: Pencil, solver: ShiftedSolver, inverse: ShiftInvert, ranking: Ranking, is_crowded: bool
) -> Search:
    """If an earlier run has shown that the other side `is_crowded`, none of that is locked."""
    T, rounding = inverse.T.as_semidefinite(), epsilon(pencil.space.dtype) * solver.scale
    search = new_search(pencil, T, ranking, lanczos_width(solver.width, ranking.k), rounding)
    is_one_sided = bool(ranking.sides and not all(ranking.sides))
    search.stops_if_swamped = is_one_sided and not pencil.shifted_inverse
    search.spare_locks *= not is_crowded
    for _ in cycles(pencil, search):
        pass
    if search.lanczos.is_indefinite:
        raise NotDefiniteError
    return search


def _pairs(pencil: Pencil, search: Search, inverse: ShiftInvert) -> Found:
    thetas, vectors, converged = search.answer()
    if search.is_finished and np.count_nonzero(thetas) < pencil.k:
        raise ValueError(
            f"There are fewer than k = {pencil.k} finite eigenvalues, since {pencil.B.name} has a "
            "lower rank, or else it is not positive semidefinite. Lower k."
        )
    return Found(inverse.eigenvalues(thetas), vectors, converged)


def _clear_of_the_crowd(search: Search, shift: float, side: int) -> float:
    """A shift between a large null space and the wanted values, halfway in their exponents."""
    lanczos = search.lanczos
    first = max(float((side * lanczos.values[lanczos.locked :]).max()), lanczos.noise)
    return shift + side / math.sqrt(first * lanczos.size)


def _with_extra(ranking: Ranking, extra: int) -> Ranking:
    if not ranking.sides or not extra:
        return replace(ranking, k=ranking.k + extra)
    low, high = ranking.sides
    sides = (low + extra, high) if low and not high else (low, high + extra)
    return replace(ranking, k=ranking.k + extra, sides=sides)


def _strays(values: Array, ranking: Ranking, centre: float, shift: float) -> int:
    """How many of these may owe their places to a shift that had to stand off from the centre."""
    if ranking.sides:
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


def polished(pencil: Pencil, found: Found, solver: ShiftedSolver) -> Found:
    """Steps of inverse iteration win back what bold pivots have cost, and clean penalty rows."""
    found = found[np.argsort(np.abs(found.values - solver.shift))]
    values, vectors = found.values, np.ascontiguousarray(found.vectors)
    residuals = _measured(pencil, solver, values, vectors)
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
        after = _measured(pencil, solver, values, better)
        if not after.excess.max() < residuals.excess.max() / 2:
            break
        vectors, residuals = better, after
    if (is_sound := residuals.excess <= 1).all():
        return Found(residuals.quotients, vectors, found.converged)
    probe = pencil.probe
    norms = (probe.norms[1] + np.abs(values) * probe.norms[0]) * pencil.space.norms(vectors)
    sizes = _term_sizes(pencil, values, vectors) if pencil.has_entries else norms
    is_sound |= residuals.norms <= max(pencil.eps**0.5, _SLACK * probe.asymmetry) * sizes
    # Rounding in huge rows spoils a Rayleigh quotient, but not the value that stable solves gave.
    # Elsewhere the quotient is better, since it lacks the nudge of the diagonal.
    is_stable = residuals.norms <= AT_WORST * epsilon(pencil.space.dtype) * norms
    values = np.where(is_sound, residuals.quotients, values)
    return Found(values, vectors, found.converged & (is_sound | is_stable))


def _term_sizes(pencil: Pencil, values: Array, vectors: Array) -> Array:
    """``|A| |x| + |lam| |B| |x|``, so that huge rows excuse only what they hold of x."""
    sizes = [
        pencil.A.absolute_product(x) + abs(value) * pencil.B.absolute_product(x)
        for value, x in zip(values, np.abs(vectors).T)
    ]
    return np.linalg.norm(sizes, axis=1)


def _times(operator: Operator, block: Array) -> Array:
    return operator(block) if operator.is_explicit else operator(block.copy()).copy()


def _measured(pencil: Pencil, solver: ShiftedSolver, values: Array, vectors: Array) -> _Residuals:
    space = pencil.space
    pushed, block = _times(pencil.B, vectors), np.array(_times(pencil.A, vectors))
    blocks.rescale(block, pushed, -values, add=True)
    moves = space.dots(vectors, block)
    blocks.rescale(
        block, pushed, -moves * (np.abs(moves) < np.abs(values - solver.shift)), add=True
    )
    lengths = space.norms(pushed)
    allowed = _SLACK * tolerance(pencil) * np.abs(values - solver.shift) * lengths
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
