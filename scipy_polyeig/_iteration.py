"""The iteration: LOCG(n_b, m_e), Algorithm 2.1 of Benner and Liang, for every kind of problem."""

from dataclasses import replace
from typing import Literal

import numpy as np

from . import _blocks
from ._basis import Basis
from ._directions import Directions
from ._monitor import Monitor
from ._pairs import Pairs
from ._plan import Plan
from ._progress import BestIterate, Progress
from ._projected import Projected
from ._residuals import Residuals, measure
from ._ritz import Ritz
from ._shortage import refuse_if_too_few, too_few
from ._types import Array

Ending = Literal["converged", "maxiter", "callback", "rounding", "stagnation"]
_NONE = np.arange(0)


def iterate(
    basis: Basis, plan: Plan, projected: Projected, directions: Directions, monitor: Monitor
) -> tuple[Pairs, Ending]:
    """Improve `basis` until its first ``plan.wanted`` Ritz pairs converge, or cannot."""
    problem, wanted, scratch = basis.problem, plan.wanted, _blocks.Scratch()
    progress, best = Progress(basis, wanted, plan.restart_control), BestIterate(basis, wanted)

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
        stalled = progress.is_stalled(ritz, residuals)
        if stalled or not progress.unfinished(ritz, residuals)[:wanted].any():
            recurred = residuals
            if update > 0 or stalled:
                basis.refresh(len(ritz.values) if stalled else wanted)
                ritz, residuals = rayleigh_ritz()
            if residuals.converged[:wanted].all():
                return Pairs.of(basis, ritz, residuals, wanted), "converged"
            progress.note_refresh(residuals, stalled)
            best.distrust(recurred, residuals)
        best.offer(ritz, residuals)

        if progress.hopeless:
            ending = "rounding" if progress.at_rounding else "stagnation"
        elif interrupted:
            ending = "callback"
        if ending != "maxiter" or update == plan.updates:
            break
        active = directions.choose(basis, ritz, residuals, progress.unfinished(ritz, residuals))
        directions.expand(basis, ritz, residuals, active)

    best.restore()
    basis.refresh(wanted)
    ritz, residuals = rayleigh_ritz()
    if progress.hopeless:
        if not ritz.proper.all():
            raise too_few(problem, ritz, wanted)
        residuals = replace(residuals, converged=residuals.nearly_met)
    pairs = Pairs.of(basis, ritz, residuals, wanted)
    return pairs, "converged" if pairs.converged.all() else ending
