"""From a search space to its next iterate."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._linalg import blocks
from .._linalg.space import reciprocal
from .._rounding import IN_A_VALUE, MOST_CORRECTIONS
from .._subspace.basis import Basis
from .._subspace.projected import Projected, Ritz, slopes_of
from .._subspace.refinement import Ties, value_noise
from .._subspace.residual_test import LOOKAHEAD, Iterate, ResidualNorms, Residuals, residual_test
from .._types import Array
from .plan import Plan

#: From the coordinates of the new Ritz vectors to those of the steps to keep beside them.
Steps = Callable[[Array], Array]
# A value may move by less than its worst rounding and still be converging, but not for this long.
_SETTLED_AFTER = 2
# Residuals of this share of a cluster's width show whether it has more members.
_TOLD_APART = 0.1


def no_steps(vectors: Array) -> Array:
    return vectors[:, :0]


class RayleighRitz:
    def __init__(self, basis: Basis, plan: Plan, projected: Projected) -> None:
        self._basis, self._problem, self._plan = basis, basis.problem, plan
        self._projected, has_rtol = projected, plan.tolerance.relative is not None
        self._norms = ResidualNorms(
            basis, needs_terms=plan.tolerance.has_floor, terms_in_users_units=has_rtol
        )
        #: The least upper bound yet seen on the end of the nearby spectrum.
        self.horizon = np.inf
        self._ties = Ties(basis, plan.wanted)
        self._values = deque([np.full(plan.wanted, np.inf)], maxlen=_SETTLED_AFTER + 1)

    def solve(self, count: int) -> Ritz:
        """The first `count` Ritz pairs of the basis as it is."""
        basis, agree = self._basis, self._problem.space.ranks.agree
        return agree(self._projected.solve, basis.grams, basis.peaks, count, self._plan.wanted)

    def step(self, steps: Steps = no_steps) -> Iterate:
        """Minimise over the basis, then shrink it to the Ritz vectors and `steps`."""
        basis, problem, plan = self._basis, self._problem, self._plan
        ritz = self.solve(max(plan.kept * (1 + self._ties.are_likely), plan.wanted + LOOKAHEAD))
        beyond = ritz.values[ritz.proper][plan.wanted : plan.wanted + LOOKAHEAD]
        self.horizon = min([self.horizon, *beyond[-1:]])
        ritz = self._ties.untangled(ritz, self._norms.scratch).first(plan.kept)
        iterate = self._tested(basis.restart(ritz, steps(ritz.vectors)))
        self._ties.observe(iterate.residuals.errors, iterate.converged)
        self._values.append(ritz.values[: plan.wanted])
        return iterate if problem.is_balanced else self._if_settled(iterate)

    def afresh(self, count: int) -> Iterate:
        """The iterate of the first `count` columns, from fresh products and with all its rows."""
        basis, scaling = self._basis, self._problem.scaling
        basis.refresh(count)
        iterate, wanted = self.step(), self._plan.wanted
        if count > wanted and iterate.converged[:wanted].all():
            return self.afresh(wanted)  # which alone leaves a pencil's copies B-orthogonal
        if not (scaling and scaling.has_penalties):
            return iterate
        for sweep in range(MOST_CORRECTIONS + 1):
            without, iterate = iterate, self._tested(iterate.ritz, with_penalties=True)
            is_clean = (iterate.residuals.norms <= 2 * without.residuals.norms).all()
            if is_clean or sweep == MOST_CORRECTIONS:
                break
            relax(basis, iterate.ritz, iterate.residuals, scaling.penalty_rows)
            basis.refresh(count)
            iterate = self.step()
        return iterate

    def _if_settled(self, iterate: Iterate) -> Iterate:
        """Let rounding excuse a residual only once its value has stopped moving.

        Where rows may differ hugely in size, the rounding in the heavy ones hides the light ones.
        """
        ritz, wanted, errors = iterate.ritz, self._plan.wanted, iterate.residuals.errors
        excused = np.flatnonzero((iterate.converged & (errors > iterate.unexcused))[:wanted])
        if not len(excused):
            return iterate
        noise = value_noise(self._basis, ritz, wanted) * reciprocal(slopes_of(self._problem, ritz))
        moving = excused[np.ptp(np.array(self._values)[:, excused], axis=0) > noise[excused]]
        allowed = iterate.allowed.copy()
        allowed[moving] = iterate.unexcused[moving]
        return replace(iterate, allowed=allowed)

    def _tested(self, ritz: Ritz, *, with_penalties: bool = False) -> Iterate:
        tolerance, wanted = self._plan.tolerance, self._plan.wanted
        residuals = self._norms.measure(ritz, with_penalties=with_penalties)
        values = ritz.values[:wanted][ritz.proper[:wanted]]
        end = self.horizon if np.isfinite(self.horizon) else values.max(initial=-np.inf)
        spread = max(end - values[0], 0.0) if len(values) else 0.0
        # Distinct values that the residuals cannot tell apart may have more such beside them.
        width, eps = float(values[-1] - values[0]) if len(values) else 0.0, self._problem.eps
        if width > (rounding := IN_A_VALUE * eps * residuals.conditions[0]):
            spread = min(spread, (_TOLD_APART * width + rounding) / eps**0.5)
        return residual_test(self._problem, tolerance, ritz, residuals, spread)


def relax(basis: Basis, ritz: Ritz, residuals: Residuals, rows: Array) -> None:
    """A Jacobi sweep on these rows of the Ritz vectors, after which `basis` needs a refresh.

    Their errors carry too little energy for Rayleigh-Ritz to see, yet they swamp the residual
    in the user's units. As the rows are all but decoupled, each can be solved for by itself.
    """
    diagonals = np.array([operator.diagonal[rows] for operator in basis.problem.operators])
    weights = ritz.weights * residuals.scale * basis.problem.signs[:, None]
    terms = diagonals[:, :, None] * weights[:, None, :]  # (terms, penalty rows, pairs)
    pivots = terms.sum(axis=0)
    is_safe = ritz.proper & (2 * np.abs(pivots) > np.abs(terms).sum(axis=0))
    vectors = basis.lift(ritz.vectors, np.ones(len(ritz.values)))
    vectors[rows] -= residuals.block[rows] / np.where(is_safe, pivots, np.inf)
    blocks.rescale(basis.vectors[:, : vectors.shape[1]], vectors)
