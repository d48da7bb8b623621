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
from .._linalg.space import reciprocal
from .._pairs import Pairs
from .._stop import Reason
from .._subspace.projected import Ritz
from .._subspace.residual_test import Iterate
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
        slack = _slack(V, K, iterate, block_size)
        while step := targets.unit_residuals(ritz):
            active, W, errors = step
            K.apply(W, ritz, active, errors)
            previous = ritz.vectors[:, active]
            if not V.extend(W, slack) or not targets.have_room():
                break
            ritz = V.ritz_pairs(V.kept)
            K.follow(ritz)
        restarted = V.rayleigh_ritz(previous=previous)
    return control.outcome()


def _slack(V: SearchSpace, K: Preconditioner, iterate: Iterate, block_size: int) -> float:
    """The backward error that a basis which is stored as it comes must stay clear of.

    There is none to spare for plain residuals, which soon grow parallel, nor where the gap may be
    as narrow as rounding. And a single column is cheap to orthogonalise.
    """
    may_defer = K.uses_m and block_size > 1 and (V.problem.is_standard or V.has_definite_mass)
    return float(iterate.allowed[: V.wanted].min()) if may_defer else 0.0


class _Targets:
    """Which pairs get the next step: the first few that are not yet far ahead of the others.

    Only the residuals of the targets are computed, so the errors of the others may be stale.
    """

    def __init__(self, V: SearchSpace, iterate: Iterate, block_size: int, updates: int) -> None:
        """For one update, of so many `updates` that are left."""
        self._V, self._iterate, self._block_size = V, iterate, block_size
        self._scratch = blocks.Scratch()
        self._lead = max(_LEAD_PER_UPDATE ** max(updates, 1), _MOST_LEAD)
        self._errors = iterate.residuals.errors[: V.wanted].copy()
        self._goals = iterate.goals[: V.wanted]
        #: The pairs that have yet to converge, and the first targets among them.
        self.pending = np.flatnonzero(~iterate.converged[: V.wanted])
        self.first = self._among(self.pending)
        if V.stop.has_floor:  # such goals rest on values that are still moving
            self._goals = np.maximum(self._goals, _MOST_LEAD * self._errors[self.pending].max())

    def unit_residuals(self, ritz: Ritz) -> tuple[Array, Array, Array] | None:
        """The next targets, their block and their backward errors; None if all seem to be done."""
        V, rows, dtype = self._V, self._V.space.rows, self._V.space.dtype
        while V.room and len(active := self._choose()):
            if ritz is self._iterate.ritz:  # the restart has measured them
                R, errors = self._iterate.residuals.block, self._iterate.residuals.errors
                places, W = active, self._scratch.block(rows, len(active), dtype)
            else:
                R = self._scratch.block(rows, len(active), dtype)
                V.scaled_residuals(R, ritz, active)
                errors = V.space.norms(R)
                places = self._remaining(active, errors)
                active = active[places]
                W = R if len(places) == R.shape[1] else V.space.empty(len(places))
            if len(places):
                blocks.select(W, R, places, reciprocal(errors[places]))
                return active, W, errors[places]
        return None

    def _choose(self) -> Array:
        pending = (self._errors > self._goals).nonzero()[0]
        return self._among(pending) if len(pending) else pending

    def have_room(self) -> bool:
        """Whether the basis can take a block that is nearly full. If not, it is time to restart."""
        pending = int(np.count_nonzero(self._errors > self._goals))
        return self._V.room >= _FULL * max(min(pending, self._block_size), 1)

    def _remaining(self, active: Array, errors: Array) -> Array:
        """Given the targets' errors, the places of those that stay; none, if too few do."""
        self._errors[active] = errors
        places = ((errors >= self._stage) & (errors > self._goals[active])).nonzero()[0]
        is_full = len(places) == len(active) or len(places) >= _FULL * len(self._choose())
        return places if is_full else places[:0]

    def _among(self, pending: Array) -> Array:
        errors = self._errors[pending]
        worst = max(errors.tolist())
        # A pair that is down to the noise would take all the steps, and gain nothing.
        self._stage = max(self._lead * worst, min(self._V.problem.noise, worst / 2))
        return pending[errors >= self._stage][: min(self._block_size, self._V.room)]
