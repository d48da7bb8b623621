"""Generalized Davidson with locally optimal restarts, GD+k.

Each step adds the preconditioned residuals of a few target pairs to the basis, and solves the
projected problem again. Nothing is dropped until the basis is full, so every product serves all the
pairs: that takes fewer products than LOCG, and more dense work for each. A restart keeps the Ritz
vectors, and those that the targets had one step before, which gives it the memory of LOCG.

Invariants, before each step:

- V is orthonormal, and its images under all coefficients are stored. It may be held as a product
  with a small triangle, which spares the pass that would orthogonalise new columns.
- No Ritz value is higher than it was before the last step.

A block of w columns finds at most w copies of an eigenvalue. `control` looks for the others.

Reference: A. Stathopoulos, Nearly Optimal Preconditioned Methods for Hermitian Eigenproblems under
Limited Memory. Part I: Seeking One Eigenvalue.
"""

import numpy as np

from .._linalg import blocks
from .._pairs import Pairs
from .._stop import Reason
from .._subspace.projected import Ritz
from .._subspace.residual_test import LOOKAHEAD, Iterate
from .._subspace.search_space import SearchSpace
from .._types import Array
from .control import Control
from .preconditioner import Preconditioner

# A pair may get ahead of the worst by this factor for each update that is left, up to a limit.
# Finishing one at a time takes fewest products, but a run that is cut short should be even.
_LEAD_PER_UPDATE, _MOST_LEAD = 0.3, 1e-8
# A block counts as full from this share on. A step, or a pass to fill it, costs much at any width.
_FULL = 0.7


def davidson(
    V: SearchSpace, K: Preconditioner, control: Control, block_size: int
) -> tuple[Pairs, Reason]:
    """Improve the start in `V` until its wanted Ritz pairs converge, or `control` objects."""
    restarted = V.rayleigh_ritz()
    while iterate := control.review(restarted):
        targets = _Targets(V, iterate, block_size, control.updates_left)
        K.update(iterate, control.rate, targets.first, targets.pending)
        ritz, previous = iterate.ritz, None
        slack = _slack(V, K, iterate)
        while step := targets.residuals(ritz):
            active, R, errors = step
            squares = K.apply(V.vacancy(len(active)), R, errors, ritz, active, errors)
            previous = ritz.vectors[:, active]
            if not V.extend(len(active), squares, slack) or not targets.have_room():
                break
            ritz = V.ritz_pairs(V.kept if K.may_filter else V.wanted + LOOKAHEAD)
            K.follow(ritz)
        restarted = V.rayleigh_ritz(previous=previous)
    return control.outcome()


def _slack(V: SearchSpace, K: Preconditioner, iterate: Iterate) -> float:
    """The backward error that a basis which is stored as it comes must stay clear of.

    There is none to spare for plain residuals, which soon grow parallel, nor where the gap may be
    as narrow as rounding.
    """
    may_defer = K.uses_m and (V.problem.is_standard or V.has_definite_mass)
    return float(iterate.allowed[: V.wanted].min()) if may_defer else 0.0


class _Targets:
    """Which pairs get the next step: the first few that are not yet far ahead of the others.

    Only the residuals of the targets are computed, so the errors of the others may be stale.
    """

    def __init__(self, V: SearchSpace, iterate: Iterate, block_size: int, updates: int) -> None:
        """For one update, of so many `updates` that are left."""
        self._V, self._block_size = V, block_size
        self._lead = max(_LEAD_PER_UPDATE ** max(updates, 1), _MOST_LEAD)
        errors, goals = iterate.residuals.errors[: V.wanted], iterate.goals[: V.wanted]
        self._errors: list[float] = errors.tolist()
        #: The pairs that have yet to converge, and the first targets among them.
        self.pending = np.flatnonzero(~iterate.converged[: V.wanted])
        self.first = np.array(self._among(self.pending.tolist()))
        if V.stop.has_floor:  # such goals rest on values that are still moving
            goals = np.maximum(goals, _MOST_LEAD * errors[self.pending].max())
        self._goals: list[float] = goals.tolist()

    def residuals(self, ritz: Ritz) -> tuple[Array, Array, Array] | None:
        """The next targets, their block and their backward errors; None if all seem to be done."""
        while self._V.room and (targets := self._among(self._open())):
            active = np.array(targets)
            R, errors = self._V.scaled_residuals(ritz, active)
            places = self._remaining(targets, errors.tolist())
            if len(places) == len(targets):
                return active, R, errors
            if places:
                return active[places], blocks.selected(R, np.array(places)), errors[places]
        return None

    def have_room(self) -> bool:
        """Whether the basis can take a block that is nearly full. If not, it is time to restart."""
        return self._V.room >= _FULL * max(min(len(self._open()), self._block_size), 1)

    def _open(self) -> list[int]:
        return [j for j, goal in enumerate(self._goals) if self._errors[j] > goal]

    def _remaining(self, targets: list[int], errors: list[float]) -> list[int]:
        """Given the targets' errors, the places of those that stay; none, if too few do."""
        places = []
        for place, (j, error) in enumerate(zip(targets, errors)):
            self._errors[j] = error
            if error >= self._stage and error > self._goals[j]:
                places.append(place)
        is_whole = len(places) == len(targets)
        return places if is_whole or len(places) >= _FULL * len(self._among(self._open())) else []

    def _among(self, pending: list[int]) -> list[int]:
        worst = max((self._errors[j] for j in pending), default=0.0)
        # A pair that is down to the noise would take all the steps, and gain nothing.
        self._stage = max(self._lead * worst, min(self._V.problem.noise, worst / 2))
        behind = [j for j in pending if self._errors[j] >= self._stage]
        return behind[: min(self._block_size, self._V.room)]
