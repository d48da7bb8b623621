"""The eigenvalues nearest to a point, which the shifted inverse moves to the ends of its own."""

import math
from dataclasses import replace

import numpy as np

from .._errors import NotDefiniteError
from .._krylov.ranking import Ranking
from .._krylov.search import Search
from .._krylov.sizes import lanczos_width
from .._transforms.pencil import ShiftInvert, shift_invert
from .._types import DOUBLE_EPS, Array, epsilon
from .pencil import Found, Pencil
from .polish import polished
from .scipy_habits import cycles, new_search
from .solves import ShiftedSolver, for_solves, shifted_solver
from .wanted import Wanted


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
