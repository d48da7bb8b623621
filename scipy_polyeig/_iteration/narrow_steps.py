"""An update of the growing space: narrow steps, until the basis is full.

Each step adds the directions of the first few unconverged pairs, and all that it adds is kept. So
every product serves all the pairs, at the price of more dense work for each.
"""

from collections.abc import Callable
from functools import partial
from statistics import fmean

import numpy as np

from .._acceleration.observed_rate import ObservedRate
from .._linalg import blocks
from .._linalg.vector_space import reciprocal
from .._subspace.basis import Basis
from .._subspace.lanczos_steps import LanczosSteps
from .._subspace.ritz import Ritz
from .._types import Array
from .completeness import RISK, Completeness, Sight
from .opening import open_start
from .plan import Plan
from .preconditioning import Preconditioning
from .rayleigh_ritz import RayleighRitz, Steps, no_steps
from .stopping import Iterate, rough_log

# A pair may get ahead of the worst by this factor for each update that is left, up to a limit.
# Finishing one at a time takes fewest products, but a run that is cut short should be even.
_LEAD_PER_UPDATE, _MOST_LEAD = 0.3, 1e-8
# Residuals are parallel if they differ by less than this angle, which limits what an update gains.
_PARALLEL = 1e-2
# Any other step of one column costs this many of Lanczos's, so a filter pays that much sooner.
_LANCZOS_SPEEDUP = 3
# The logarithm of a residual seldom falls faster than this in a step, or than that over a whole
# run. Until it could have reached its goal, no projected problem need be solved.
_FASTEST_FALL, _FALL_PER_RUN = 3, 150


class NarrowSteps:
    def __init__(
        self,
        basis: Basis,
        plan: Plan,
        rayleigh_ritz: RayleighRitz,
        preconditioning: Preconditioning,
        goals: Callable[[Iterate], Array],
    ) -> None:
        """`goals` gives the backward errors that the pairs of an iterate are to reach."""
        self._basis, self._plan, self._goals = basis, plan, goals
        self._rayleigh_ritz, self._preconditioning = rayleigh_ritz, preconditioning
        self._completeness: Completeness | None = None
        if not plan.has_start:
            sight = Sight(plan.krylov_width or plan.most_active, RISK)
            self._completeness = Completeness(basis, plan, preconditioning, sight)
        self._rate = ObservedRate(is_narrow=True)
        self._updates_left, self._ended_early = plan.updates, False
        self._scratch = blocks.Scratch()

    def expand(self, iterate: Iterate) -> Steps:
        """Work until the basis is full, or the wanted pairs seem to have reached their goals."""
        basis, plan, preconditioning = self._basis, self._plan, self._preconditioning
        if self._completeness is None:
            grams = basis.grams
            sight = open_start(basis, plan, iterate)
            iterate = iterate if basis.grams is grams else self._rayleigh_ritz.step()
            self._completeness = Completeness(basis, plan, preconditioning, sight)
        goals, pending = self._goals(iterate)[: plan.wanted], self._pending(iterate)
        self._ended_early = False
        if not len(pending):
            return no_steps
        if plan.tolerance.has_floor:  # such goals rest on values that are still moving
            goals = np.maximum(goals, _MOST_LEAD * iterate.residuals.errors[pending].max())
        # Without M, single columns find most in a Krylov space, and cost least along it.
        is_single = plan.krylov_width == 1
        is_krylov = is_single and self._are_parallel(iterate, pending, goals)
        weight = _LANCZOS_SPEEDUP if is_single and not is_krylov else 1
        # The pairs take turns, so the worst of them tells nothing of the rate.
        self._rate = self._rate.after(fmean(iterate.distances(plan.wanted)), weight)
        self._updates_left = max(self._updates_left - 1, 0)
        first, _ = self._next_in_turn(iterate.residuals.errors, pending)
        preconditioning.judge_m(basis, iterate, plan.wanted, first)
        preconditioning.adapt(basis, iterate, plan.wanted, pending, self._rate)
        if is_krylov and preconditioning.is_plain:
            self._follow_krylov_space(iterate, pending, goals)
            steps: Steps = no_steps
        else:
            steps = partial(_padded, self._take_steps(iterate, goals))
        self._ended_early = basis.room > 0
        return steps

    def completed(self, iterate: Iterate) -> Iterate:
        """Go on with what counts as the same update.

        That is the rest of one that ended too soon, and the search for pairs that are missing
        among accurate ones, which wide steps would have found alongside the others.
        """
        if self._ended_early and len(self._pending(iterate)):
            iterate = self._rayleigh_ritz.step(self.expand(iterate))
        while self._completeness and self._completeness.adds_missing(iterate):
            iterate = self._rayleigh_ritz.step(self.expand(self._rayleigh_ritz.step()))
        return iterate

    def _pending(self, iterate: Iterate) -> Array:
        return np.flatnonzero(
            (iterate.residuals.errors > self._goals(iterate))[: self._plan.wanted]
        )

    def _are_parallel(self, iterate: Iterate, pending: Array, goals: Array) -> bool:
        """As they are in a Krylov space, where one direction serves all the pairs."""
        block, errors = iterate.residuals.block, iterate.residuals.errors
        worst = pending[errors[pending].argmax()]
        along = self._basis.space.gram(block, block[:, worst : worst + 1])[pending, 0]
        across = errors[pending] ** 2 - np.abs(along / errors[worst]) ** 2
        return bool((across <= np.maximum(_PARALLEL * errors[pending], goals[pending]) ** 2).all())

    def _follow_krylov_space(self, iterate: Iterate, pending: Array, goals: Array) -> None:
        """The same steps by Lanczos's recurrence, which needs no residual to be formed."""
        basis, wanted = self._basis, self._plan.wanted
        errors, goals = iterate.residuals.errors[:wanted], np.maximum(goals, basis.problem.eps)
        worst = pending[errors[pending].argmax()]
        start = iterate.residuals.block[:, worst : worst + 1]
        lanczos = LanczosSteps(basis, start, goals.min())
        while lanczos.can_advance:
            fall = min(_FASTEST_FALL, _FALL_PER_RUN / basis.added)
            outside = lanczos.advance(int(rough_log((errors / goals).max()) / fall) + 1)
            if lanczos.can_advance:
                ritz = self._rayleigh_ritz.solve(wanted)
                errors = outside * np.abs(ritz.vectors[-1]) * basis.problem.scales(ritz.weights)
                if (errors <= goals).all():
                    return

    def _take_steps(self, iterate: Iterate, goals: Array) -> Array:
        """Returns the coordinates that the last active pairs had before their last step."""
        basis, plan, ritz = self._basis, self._plan, iterate.ritz
        errors, previous = iterate.residuals.errors[: plan.wanted].copy(), ritz.vectors[:, :0]
        while basis.room and len(pending := np.flatnonzero(errors > goals)):
            active, stage = self._next_in_turn(errors, pending)
            block = self._residuals(ritz, active)
            errors[active] = norms = basis.space.norms(block)
            if norms.min() < stage or (norms <= goals[active]).any():
                continue
            blocks.rescale(block, block, reciprocal(norms))
            self._preconditioning.apply(block, basis, ritz, active)
            size, previous = basis.size, ritz.vectors[:, active]
            basis.add(block)
            if basis.size == size or not basis.room:
                break
            ritz = self._rayleigh_ritz.solve(plan.kept)
            self._preconditioning.follow(basis, ritz)
        return previous

    def _next_in_turn(self, errors: Array, pending: Array) -> tuple[Array, float]:
        """The pairs for the next step, and the error at which they make way for others."""
        basis, worst = self._basis, errors[pending].max()
        lead = max(_LEAD_PER_UPDATE ** (self._updates_left + 1), _MOST_LEAD)
        # A pair that is down to the noise would take all the steps, and gain nothing.
        stage = max(lead * worst, min(basis.problem.noise, worst / 2))
        return pending[errors[pending] >= stage][: min(self._plan.most_active, basis.room)], stage

    def _residuals(self, ritz: Ritz, active: Array) -> Array:
        """Scaled so that their norms are the backward errors."""
        basis, weights = self._basis, ritz.weights[:, active]
        block = self._scratch.block(basis.space.rows, len(active), basis.space.dtype)
        basis.apply(block, ritz.vectors[:, active], weights * basis.problem.scales(weights))
        return block


def _padded(previous: Array, vectors: Array) -> Array:
    padded = np.zeros((len(vectors), previous.shape[1]), vectors.dtype)
    padded[: len(previous)] = previous
    return padded
