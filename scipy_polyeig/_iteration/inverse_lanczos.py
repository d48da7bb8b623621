"""The first search space of a pencil whose M is its shifted inverse.

With such an M, narrow steps stay in one Krylov space, which `BlockLanczos` builds far more cheaply.
Nothing here is trusted: the basis takes the Ritz vectors as a start, and the iteration judges them
and goes on if it must.
"""

import numpy as np

from .._problem.canonical import Problem
from .._problem.shifted_inverse import ShiftedInverse
from .._subspace.basis import Basis
from .._subspace.block_lanczos import BlockLanczos
from .._types import Array
from .plan import Plan

# The iteration measures residuals in another norm, so this share of its tolerance is aimed at.
_AIM = 0.3
# Converged vectors come with a guard for so many of them, and this many at least.
_PAIRS_PER_GUARD, _LEAST_GUARDS = 16, 4
# Setting pairs aside begins the space anew, which must end even if B is not definite.
_STEPS_PER_COLUMN = 8


def open_by_lanczos(basis: Basis, plan: Plan, inverse: ShiftedInverse, start: Array) -> None:
    """Replace the basis by the best vectors in the Krylov space of `start` and random columns."""
    problem, space = basis.problem, basis.space

    def mass(block: Array) -> Array:
        product = problem.operators[0](block)
        return product if problem.signs[0] > 0 else -product

    constrain = basis.constraint.project if basis.constraint else None
    lanczos = BlockLanczos(
        space,
        inverse,
        None if problem.is_standard else mass,
        plan.krylov_width,
        plan.wanted,
        constrain,
        exact=inverse,
    )
    lanczos.begin(start)
    best = _run(lanczos, problem, plan, inverse.shift)
    basis.refresh(0)
    lanczos.write(basis.vacancy(len(best)), best)
    solves = lanczos.steps * lanczos.width
    del lanczos  # its columns go before the images come
    basis.absorb(len(best))
    basis.added = max(basis.added, solves)
    basis.fill_up(plan.wanted)


def _run(lanczos: BlockLanczos, problem: Problem, plan: Plan, shift: float) -> Array:
    """Until the wanted pairs converge or the space is full. Returns the pairs to go on with."""
    wanted, missing, most_steps = plan.wanted, 0, _STEPS_PER_COLUMN * plan.kept
    while True:
        lanczos.advance(missing, most_steps)
        if lanczos.locked < wanted and lanczos.set_dominant_aside():
            continue
        best = np.argsort(-lanczos.thetas)[: np.count_nonzero(lanczos.thetas > 0)]
        if lanczos.is_exhausted or lanczos.is_full or lanczos.steps >= most_steps:
            return best[: plan.kept]
        goals = _goals(lanczos, problem, plan, shift, lanczos.thetas[best[: wanted + 2]])
        missing = wanted - int((lanczos.errors[best[:wanted]] <= goals[:wanted]).sum())
        if not missing:
            return best[: min(wanted + max(_LEAST_GUARDS, wanted // _PAIRS_PER_GUARD), plan.kept)]


def _goals(
    lanczos: BlockLanczos, problem: Problem, plan: Plan, shift: float, thetas: Array
) -> Array:
    """The residuals of T at which those of the pencil should pass the stopping test."""
    tolerance, values = plan.tolerance, shift + 1 / thetas
    allowed = 2 * np.abs(values) * (tolerance.relative or 0.0)
    if tolerance.is_default and len(values):
        allowed = 2 * problem.eps**0.5 * np.minimum(np.abs(values), 2 * np.ptp(values))
    if tolerance.has_floor:
        allowed = np.maximum(
            allowed, problem.rounding * problem.cautious_norms[1] / problem.norms[0]
        )
    if tolerance.absolute:
        pushed = problem.units.from_user(lanczos.pushed) if problem.units else lanczos.pushed
        allowed = np.maximum(allowed, tolerance.absolute / problem.space.norms(pushed).max())
    return np.maximum(_AIM * allowed * thetas * thetas, lanczos.noise)
