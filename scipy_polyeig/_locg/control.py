"""The iteration: LOCG(n_b, m_e), Algorithm 2.1 of Benner and Liang, for every kind of problem.

An update fills the basis, by one wide step as in the paper or by many narrow ones, and shrinks it.
"""

from itertools import count
from typing import Literal

from .._subspace.basis import Basis
from .._subspace.projected import Projected
from .._subspace.residual_test import good_enough
from .davidson import NarrowSteps
from .locg import WideSteps
from .monitor import Monitor
from .outliers import Outliers
from .pairs import Pairs
from .plan import Plan
from .preconditioner import Preconditioner
from .progress import BestIterate, Crowding, Drift, Stagnation, refuse_if_too_few, too_few
from .rayleigh_ritz import RayleighRitz, Steps, no_steps
from .whole_space import WholeSpace

Ending = Literal[
    "converged", "maxiter", "callback", "rounding", "stagnation", "new M", "wider", "dominant"
]


def locg(
    basis: Basis,
    plan: Plan,
    projected: Projected,
    preconditioning: Preconditioner,
    outliers: Outliers,
    monitor: Monitor,
) -> tuple[Pairs, Ending]:
    """Improve `basis` until its first ``plan.wanted`` Ritz pairs converge, or cannot."""
    problem, wanted = basis.problem, plan.wanted
    rayleigh_ritz, whole_space = RayleighRitz(basis, plan, projected), WholeSpace(basis, plan)
    stagnation, drift = Stagnation(problem, wanted), Drift(basis, plan)
    deadline = monitor.iterations + plan.updates
    directions = (
        NarrowSteps(basis, plan, rayleigh_ritz, preconditioning, monitor)
        if plan.grows
        else WideSteps(basis, plan, rayleigh_ritz, preconditioning)
    )
    best, crowding = BestIterate(basis, wanted), Crowding(problem, wanted)
    steps: Steps = no_steps
    ending: Ending = "maxiter"
    for update in count():
        iterate = directions.completed(rayleigh_ritz.step(steps))
        refuse_if_too_few(problem, iterate, wanted, update)
        if monitor.record(basis, iterate, wanted, is_start=update == 0 and not plan.is_opened):
            ending = "callback"
        elif outliers.is_found(basis, iterate, update * preconditioning.may_filter):
            return Pairs.of(basis, iterate, wanted), "dominant"

        # Recurrences drift, so only fresh products may confirm success or failure.
        stalled = stagnation.stalls(iterate, values_are_final=basis.was_whole)
        finished = iterate.converged[:wanted].all()
        drops_guards = finished or drift.values_are_spoilt(iterate)
        if drift.calls_for_refresh(iterate) or stalled or drops_guards:
            if not basis.is_fresh and finished and drift.is_negligible(iterate):
                basis.mend(wanted)
                iterate = rayleigh_ritz.step()
            elif not basis.is_fresh or not finished or problem.scaling:
                iterate = rayleigh_ritz.afresh(wanted if drops_guards else len(iterate.ritz.values))
            if iterate.converged[:wanted].all():
                return Pairs.of(basis, iterate, wanted), "converged"
            drift.note_refresh()
        best.offer(iterate.ritz, iterate.residuals)

        is_stuck = stalled and stagnation.has_stagnated(iterate)
        if is_stuck:
            is_noise = stagnation.is_within_noise(iterate)
            is_done = good_enough(problem, iterate, stagnated=True)[:wanted].all()
            if is_done or (is_noise and not plan.tolerance.has_floor):
                ending = "rounding"  # no remedy would gain anything
            elif not is_noise and preconditioning.drop_m():
                is_stuck, stagnation = False, Stagnation(problem, wanted)
            elif not whole_space.is_open:
                ending = "rounding" if is_noise else "stagnation"
        if ending != "maxiter" or monitor.iterations >= deadline:
            break
        if is_stuck or whole_space.is_cheaper(update):
            whole_space.search()
            steps = no_steps
        elif preconditioning.takes_better_m(iterate) and plan.yields_to_new_m:
            return Pairs.of(basis, iterate, wanted), "new M"
        elif plan.may_widen and crowding.is_hindering(iterate):
            return Pairs.of(basis, iterate, len(iterate.ritz.values)), "wider"
        else:
            steps = directions.expand(outliers.demanding(iterate, problem.eps))

    best.restore()
    iterate, stagnated = rayleigh_ritz.afresh(wanted), ending in ("rounding", "stagnation")
    if stagnated and not iterate.ritz.proper.all():
        raise too_few(problem, iterate.ritz, wanted)
    pairs = Pairs.of(basis, iterate, wanted, good_enough(problem, iterate, stagnated=stagnated))
    return pairs, "converged" if pairs.converged.all() else ending
