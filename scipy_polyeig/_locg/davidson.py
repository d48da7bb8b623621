"""Generalized Davidson with locally optimal restarts, GD+k.

Each step adds the preconditioned residuals of a few target pairs to the basis, and solves the
projected problem again. Nothing is dropped until the basis is full, so every product serves all the
pairs: that takes fewer products than LOCG, and more dense work for each. A restart keeps the Ritz
vectors, and those that the targets had one step before, which gives it the memory of LOCG.

Invariants, before each step:

- V is orthonormal, and its images under all coefficients are stored.
- No Ritz value is higher than it was before the last step.

A block of w columns finds at most w copies of an eigenvalue. `control` looks for the others.

Reference: A. Stathopoulos, Nearly Optimal Preconditioned Methods for Hermitian Eigenproblems under
Limited Memory. Part I: Seeking One Eigenvalue.
"""

import numpy as np

from .._linalg import blocks
from .._pairs import Pairs
from .._stop import Reason
from .._subspace.residual_test import Iterate
from .._subspace.search_space import SearchSpace
from .._types import Array
from .control import Control
from .preconditioner import Preconditioner

# A pair may get ahead of the worst by this factor for each update that is left, up to a limit.
# Finishing one at a time takes fewest products, but a run that is cut short should be even.
_LEAD_PER_UPDATE, _MOST_LEAD = 0.3, 1e-8


def davidson(
    V: SearchSpace, K: Preconditioner, control: Control, block_size: int
) -> tuple[Pairs, Reason]:
    """Improve the start in `V` until its wanted Ritz pairs converge, or `control` objects."""
    memory = blocks.Scratch()
    restarted = V.rayleigh_ritz()
    while iterate := control.review(restarted):
        targets = _Targets(V, iterate, block_size, control.updates_left)
        K.update(iterate, control.rate, targets.first, targets.pending)
        ritz, previous = iterate.ritz, None
        while V.room and len(active := targets.choose()):
            R = memory.block(V.space.rows, len(active), V.space.dtype)
            V.scaled_residuals(R, ritz, active)
            norms = V.space.norms(R)
            if targets.have_made_way(active, norms):
                continue
            blocks.rescale(R, R, 1 / norms)
            K.apply(R, ritz, active, norms)
            previous = ritz.vectors[:, active]
            if not V.add(R) or not V.room:
                break
            ritz = V.ritz_pairs(V.kept)
            K.follow(ritz)
        restarted = V.rayleigh_ritz(previous=previous)
    return control.outcome()


class _Targets:
    """Which pairs get the next step: the first few that are not yet far ahead of the others.

    Only the residuals of the targets are computed, so the errors of the others may be stale.
    """

    def __init__(self, V: SearchSpace, iterate: Iterate, block_size: int, updates: int) -> None:
        """For one update, of so many `updates` that are left."""
        self._V, self._block_size = V, block_size
        self._lead = max(_LEAD_PER_UPDATE ** max(updates, 1), _MOST_LEAD)
        self._errors = iterate.residuals.errors[: V.wanted].copy()
        self._goals = iterate.goals[: V.wanted]
        #: The pairs that have yet to converge, and the first targets among them.
        self.pending = np.flatnonzero(~iterate.converged[: V.wanted])
        self.first = self._among(self.pending)
        if V.stop.has_floor:  # such goals rest on values that are still moving
            self._goals = np.maximum(self._goals, _MOST_LEAD * self._errors[self.pending].max())

    def choose(self) -> Array:
        """None are left once all pairs seem to have reached their goals."""
        pending = (self._errors > self._goals).nonzero()[0]
        return self._among(pending) if len(pending) else pending

    def have_made_way(self, active: Array, errors: Array) -> bool:
        """Take note of the targets' errors, and tell whether any is a target no more."""
        self._errors[active], goals = errors, self._goals[active]
        return any(error < self._stage or error <= goal for error, goal in zip(errors, goals))

    def _among(self, pending: Array) -> Array:
        errors = self._errors[pending]
        worst = max(errors.tolist())
        # A pair that is down to the noise would take all the steps, and gain nothing.
        self._stage = max(self._lead * worst, min(self._V.problem.noise, worst / 2))
        return pending[errors >= self._stage][: min(self._block_size, self._V.room)]
