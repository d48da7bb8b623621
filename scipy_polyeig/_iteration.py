"""The iteration: LOCG(n_b, m_e), Algorithm 2.1 of Benner and Liang, for every kind of problem."""

from typing import Literal

import numpy as np

from . import _blocks
from ._basis import Basis
from ._directions import Directions
from ._monitor import Monitor, Pairs
from ._plan import Plan
from ._projected import Projected
from ._progress import Progress
from ._residuals import HIGHEST_FLOOR, Residuals, measure
from ._ritz import Ritz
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
        ritz = basis.space.ranks.agree(projected.solve, basis.grams, plan.kept)
        ritz = basis.restart(ritz, remembered if directions.wants_steps else _NONE)
        return ritz, measure(basis, ritz, plan.tolerance, scratch)

    ending: Ending = "maxiter"
    active = _NONE
    for update in range(plan.updates + 1):
        ritz, residuals = rayleigh_ritz(active)
        _refuse_if_too_few(basis, ritz, residuals, plan.wanted)
        stalled = progress.is_stalled(ritz, residuals)
        interrupted = monitor.record(basis, ritz, residuals, plan.wanted, is_start=update == 0)
        unfinished = ~ritz.proper | (residuals.errors > progress.aim * residuals.allowed)

        if stalled or not unfinished[wanted].any():
            # Recurrences drift: only fresh products may confirm success or failure.
            if update > 0:
                basis.refresh(len(ritz.values) if stalled else plan.wanted)
                ritz, residuals = rayleigh_ritz(_NONE)
            if residuals.converged[wanted].all():
                return Pairs.of(basis, ritz, residuals, plan.wanted), "converged"
            progress.note_refresh(residuals, stalled)
            if progress.hopeless:
                ending = "rounding" if progress.at_rounding else "stagnation"
                break
            if stalled and not progress.at_rounding:
                directions.distrust_preconditioner()
            unfinished = ~ritz.proper | (residuals.errors > progress.aim * residuals.allowed)

        if interrupted or update == plan.updates:
            ending = "callback" if interrupted else "maxiter"
            break
        active = directions.choose(basis, ritz, residuals, unfinished)
        directions.expand(basis, ritz, residuals, active)

    progress.restore_best()
    basis.refresh(plan.wanted)
    ritz, residuals = rayleigh_ritz(_NONE)
    if ending == "rounding" and plan.tolerance.relative is not None:
        at_floor = residuals.errors <= HIGHEST_FLOOR * basis.problem.eps
        residuals.converged[at_floor & ritz.proper] = True
    if ending in ("rounding", "stagnation") and not ritz.proper.all():
        raise _too_few(basis, ritz, plan.wanted)
    pairs = Pairs.of(basis, ritz, residuals, plan.wanted)
    return pairs, "converged" if pairs.converged.all() else ending


def _refuse_if_too_few(basis: Basis, ritz: Ritz, residuals: Residuals, wanted: int) -> None:
    """Raise if the best candidate for the next eigenvalue has converged without becoming one."""
    if not ritz.proper[:wanted].all():
        upto = slice(ritz.proper.argmin() + 1)
        allowed = np.maximum(residuals.allowed[upto], HIGHEST_FLOOR * basis.problem.eps)
        if (residuals.errors[upto] <= allowed).all():
            raise _too_few(basis, ritz, wanted)


def _too_few(basis: Basis, ritz: Ritz, wanted: int) -> ValueError:
    problem = basis.problem
    missing = wanted - ritz.proper[:wanted].sum()
    if problem.kind == "polynomial":
        return ValueError(
            f"The interval holds fewer eigenvalues than k: at least {missing} too few. Lower k, "
            "or widen `interval`."
        )
    return ValueError(
        f"The pencil has fewer finite eigenvalues of {problem.eigentype} type at this end than k: "
        f"at least {missing} too few. Lower k, or check `eigentype`, `largest` and the sign of B; "
        "a singular B puts eigenvalues at infinity."
    )
