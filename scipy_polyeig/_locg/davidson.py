"""An update of the growing space: narrow steps, until the basis is full.

Each step adds the directions of the first few unconverged pairs, and all that it adds is kept. So
every product serves all the pairs, at the price of more dense work for each.
"""

from functools import partial
from statistics import fmean

import numpy as np

from .._lanczos.missed import RISK
from .._linalg import blocks
from .._subspace.basis import Basis
from .._subspace.projected import Ritz
from .._subspace.residual_test import Iterate
from .._types import Array
from .lanczos_phase import LanczosOpening
from .missed import MissedEigenvalueCheck, Resolution
from .monitor import Monitor
from .plan import Plan
from .preconditioner import Preconditioner
from .progress import ObservedRate
from .rayleigh_ritz import RayleighRitz, Steps, no_steps
from .start import open_start

# A pair may get ahead of the worst by this factor for each update that is left, up to a limit.
# Finishing one at a time takes fewest products, but a run that is cut short should be even.
_LEAD_PER_UPDATE, _MOST_LEAD = 0.3, 1e-8


class NarrowSteps:
    def __init__(
        self,
        basis: Basis,
        plan: Plan,
        rayleigh_ritz: RayleighRitz,
        preconditioning: Preconditioner,
        monitor: Monitor,
    ) -> None:
        self._basis, self._plan = basis, plan
        self._rayleigh_ritz, self._preconditioning = rayleigh_ritz, preconditioning
        self._monitor, self._deadline = monitor, monitor.iterations + plan.updates
        self._completeness: MissedEigenvalueCheck | None = None
        self._rate = ObservedRate(is_narrow=True)
        #: Whether the pairs are known to lack no copy.
        self._is_complete = False
        self._scratch = blocks.Scratch()
        #: What the first update makes of a given start: a Krylov space, or noisy coordinates.
        self._start: Array | None = None
        self._disturbed: Array | None = None
        if plan.is_opened:
            self._open_by_lanczos(None)

    def expand(self, iterate: Iterate) -> Steps:
        """Work until the basis is full, or the wanted pairs seem to have reached their goals."""
        basis, plan, preconditioning = self._basis, self._plan, self._preconditioning
        if self._start is not None:
            self._open_by_lanczos(self._start)
            return no_steps
        if self._disturbed is not None:
            basis.keep(self._disturbed)
            iterate, self._disturbed = self._rayleigh_ritz.step(), None
        goals, pending = iterate.goals[: plan.wanted], self._pending(iterate)
        if not len(pending):
            return no_steps
        self._is_complete = False
        if plan.tolerance.has_floor:  # such goals rest on values that are still moving
            goals = np.maximum(goals, _MOST_LEAD * iterate.residuals.errors[pending].max())
        # The pairs take turns, so the worst of them tells nothing of the rate.
        self._rate = self._rate.after(fmean(iterate.distances(plan.wanted)))
        first, _ = self._next_in_turn(iterate.residuals.errors, pending)
        preconditioning.judge_m(basis, iterate, plan.wanted, first)
        preconditioning.adapt(basis, iterate, plan.wanted, pending, self._rate)
        return partial(_padded, self._take_steps(iterate, goals))

    def completed(self, iterate: Iterate) -> Iterate:
        """With the pairs that accurate ones lack, which wide steps would have found beside them."""
        if self._completeness is None:
            resolution, self._start, self._disturbed = open_start(self._basis, self._plan, iterate)
            self._watch(resolution)
        completeness = self._completeness
        if self._start is not None or self._disturbed is not None:
            return iterate
        while completeness and not self._is_complete and completeness.adds_missing(iterate):
            iterate = self._rayleigh_ritz.step(self.expand(self._rayleigh_ritz.step()))
        return iterate

    def _watch(self, resolution: Resolution) -> None:
        self._completeness = MissedEigenvalueCheck(
            self._basis, self._plan, self._preconditioning, resolution
        )

    def _open_by_lanczos(self, start: Array | None) -> None:
        opened = LanczosOpening(self._basis, self._plan, self._preconditioning, self._monitor).run(
            start
        )
        self._is_complete = opened.is_finished
        self._rayleigh_ritz.horizon = min(self._rayleigh_ritz.horizon, opened.horizon)
        self._rate = ObservedRate(is_narrow=True, is_slow=not opened.is_finished)
        self._start = None
        self._watch(Resolution(self._plan.krylov_width if start is None else 1, RISK))

    def _pending(self, iterate: Iterate) -> Array:
        return np.flatnonzero(~iterate.converged[: self._plan.wanted])

    def _take_steps(self, iterate: Iterate, goals: Array) -> Array:
        """Returns the coordinates that the last active pairs had before their last step."""
        basis, plan, ritz = self._basis, self._plan, iterate.ritz
        errors, previous = iterate.residuals.errors[: plan.wanted].copy(), ritz.vectors[:, :0]
        while basis.room and len(pending := (errors > goals).nonzero()[0]):
            active, stage = self._next_in_turn(errors, pending)
            block = self._residuals(ritz, active)
            errors[active] = norms = basis.space.norms(block)
            if any(norm < stage or norm <= goal for norm, goal in zip(norms, goals[active])):
                continue
            blocks.rescale(block, block, 1 / norms)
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
        basis, errors = self._basis, errors[pending]
        worst = max(errors.tolist())
        lead = max(
            _LEAD_PER_UPDATE ** max(self._deadline - self._monitor.iterations, 1), _MOST_LEAD
        )
        # A pair that is down to the noise would take all the steps, and gain nothing.
        stage = max(lead * worst, min(basis.problem.noise, worst / 2))
        return pending[errors >= stage][: min(self._plan.most_active, basis.room)], stage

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
