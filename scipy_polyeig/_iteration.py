"""The iteration: LOCG(n_b, m_e), Algorithm 2.1 of Benner and Liang, for every kind of problem."""

from dataclasses import replace
from typing import Literal

import numpy as np

from . import _blocks
from ._basis import Basis
from ._directions import Directions
from ._monitor import Monitor, Pairs
from ._plan import Plan
from ._projected import Projected
from ._progress import Progress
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
    scratch = _blocks.Scratch()
    progress = Progress(basis, plan.wanted, plan.restart_control)
    wanted = slice(plan.wanted)

    def rayleigh_ritz(remembered: Array) -> tuple[Ritz, Residuals]:
        ritz = basis.space.ranks.agree(projected.solve, basis.grams, basis.peaks, plan.kept)
        ritz = basis.restart(ritz, remembered if directions.wants_steps else _NONE)
        return ritz, measure(basis, ritz, plan.tolerance, scratch)

    ending: Ending = "maxiter"
    active = _NONE
    for update in range(plan.updates + 1):
        ritz, residuals = rayleigh_ritz(active)
        refuse_if_too_few(basis.problem, ritz, residuals, plan.wanted, update)
        stalled = progress.is_stalled(ritz, residuals)
        interrupted = monitor.record(basis, ritz, residuals, plan.wanted, is_start=update == 0)
        unfinished = ~ritz.proper | (residuals.errors > progress.aim * residuals.allowed)

        if stalled or not unfinished[wanted].any():
            # Recurrences drift: only fresh products may confirm success or failure.
            if update > 0 or stalled:
                basis.refresh(len(ritz.values) if stalled else plan.wanted)
                ritz, residuals = rayleigh_ritz(_NONE)
            if residuals.converged[wanted].all():
                return Pairs.of(basis, ritz, residuals, plan.wanted), "converged"
            progress.note_refresh(residuals, stalled)
            if progress.hopeless:
                ending = "rounding" if progress.at_rounding else "stagnation"
                break
            unfinished = ~ritz.proper | (residuals.errors > progress.aim * residuals.allowed)

        if interrupted or update == plan.updates:
            ending = "callback" if interrupted else "maxiter"
            break
        active = directions.choose(basis, ritz, residuals, unfinished)
        directions.expand(basis, ritz, residuals, active)

    progress.restore_best()
    basis.refresh(plan.wanted)
    ritz, residuals = rayleigh_ritz(_NONE)
    if ending == "rounding":
        residuals = replace(residuals, converged=residuals.nearly_met & ritz.proper)
    if ending in ("rounding", "stagnation") and not ritz.proper.all():
        raise too_few(basis.problem, ritz, plan.wanted)
    pairs = Pairs.of(basis, ritz, residuals, plan.wanted)
    return pairs, "converged" if pairs.converged.all() else ending
