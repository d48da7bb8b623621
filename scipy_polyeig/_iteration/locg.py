"""The iteration: LOCG(n_b, m_e), Algorithm 2.1 of Benner and Liang, for every kind of problem."""

from dataclasses import replace
from typing import Literal

import numpy as np

from .._linalg import blocks
from .._subspace.basis import Basis
from .._subspace.projected import Projected
from .._subspace.ritz import Ritz
from .._types import Array
from .best_iterate import BestIterate
from .directions import Directions
from .extraction import Pairs
from .monitor import Monitor
from .plan import Plan
from .residuals import Residuals, measure
from .stagnation import Stagnation
from .too_few import refuse_if_too_few, too_few

Ending = Literal["converged", "maxiter", "callback", "rounding", "stagnation"]
_NONE = np.arange(0)


def iterate(
    basis: Basis, plan: Plan, projected: Projected, directions: Directions, monitor: Monitor
) -> tuple[Pairs, Ending]:
    """Improve `basis` until its first ``plan.wanted`` Ritz pairs converge, or cannot."""
    problem, wanted, scratch = basis.problem, plan.wanted, blocks.Scratch()
    stagnation, best = Stagnation(basis, wanted, plan.restart_control), BestIterate(basis, wanted)

    def rayleigh_ritz(moved: Array = _NONE) -> tuple[Ritz, Residuals]:
        """Minimise over the basis, then shrink it to the Ritz vectors and the steps they made."""
        ritz = problem.space.ranks.agree(projected.solve, basis.grams, basis.peaks, plan.kept)
        ritz = basis.restart(ritz, moved if directions.wants_steps else _NONE)
        return ritz, measure(basis, ritz, plan.tolerance, scratch)

    ending: Ending = "maxiter"
    active = _NONE
    for update in range(plan.updates + 1):
        ritz, residuals = rayleigh_ritz(active)
        refuse_if_too_few(problem, ritz, residuals, wanted, update)
        interrupted = monitor.record(basis, ritz, residuals, wanted, is_start=update == 0)

        # Recurrences drift, so only fresh products may confirm success or failure.
        stalled = stagnation.is_stalled(ritz, residuals)
        if stalled or not stagnation.unfinished(ritz, residuals)[:wanted].any():
            recurred = residuals
            if update > 0 or stalled:
                basis.refresh(len(ritz.values) if stalled else wanted)
                ritz, residuals = rayleigh_ritz()
            if residuals.converged[:wanted].all():
                return Pairs.of(basis, ritz, residuals, wanted), "converged"
            stagnation.note_refresh(residuals, stalled)
            best.distrust(recurred, residuals)
        best.offer(ritz, residuals)

        if stagnation.is_final:
            ending = "rounding" if stagnation.at_rounding else "stagnation"
        elif interrupted:
            ending = "callback"
        if ending != "maxiter" or update == plan.updates:
            break
        active = directions.choose(basis, ritz, residuals, stagnation.unfinished(ritz, residuals))
        directions.expand(basis, ritz, residuals, active)

    best.restore()
    basis.refresh(wanted)
    ritz, residuals = rayleigh_ritz()
    if stagnation.is_final:
        if not ritz.proper.all():
            raise too_few(problem, ritz, wanted)
        residuals = replace(residuals, converged=residuals.nearly_met)
    pairs = Pairs.of(basis, ritz, residuals, wanted)
    return pairs, "converged" if pairs.converged.all() else ending
