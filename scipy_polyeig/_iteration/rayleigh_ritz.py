"""From a search space to its next iterate."""

from collections import deque
from dataclasses import replace

import numpy as np

from .._linalg import blocks
from .._linalg.vector_space import reciprocal
from .._subspace.basis import Basis
from .._subspace.projected import Projected
from .._subspace.refinement import refined, separated, value_noise
from .._subspace.ritz import Ritz, slopes_of
from .._types import Array
from .plan import Plan
from .residuals import Gauge
from .stopping import Iterate, judged

NO_PAIRS = np.arange(0)
# The nearby spectrum ends this many values after the wanted ones: the first is often a copy.
_LOOKAHEAD = 2
# A sweep gains the digits of the working precision, and a penalty of 1e30 needs 19 in single.
_MOST_SWEEPS = 4
# A value may move by less than its worst rounding and still be converging, but not for this long.
_SETTLED_AFTER = 2
# Progress falters if the worst residual has not halved in this many steps.
_FALTERS_AFTER = 2


class RayleighRitz:
    def __init__(self, basis: Basis, plan: Plan, projected: Projected) -> None:
        self._basis, self._problem, self._plan = basis, basis.problem, plan
        self._projected, has_rtol = projected, plan.tolerance.relative is not None
        self._gauge = Gauge(
            basis, needs_terms=plan.tolerance.has_floor, terms_in_users_units=has_rtol
        )
        #: The least upper bound yet seen on the end of the nearby spectrum.
        self._horizon = np.inf
        #: The least backward error of the wanted pairs that have yet to converge, if any have.
        self._closest = np.inf
        self._worst_errors = deque([np.inf], maxlen=_FALTERS_AFTER + 1)
        self._may_tie = False
        self._values = deque([np.full(plan.wanted, np.inf)], maxlen=_SETTLED_AFTER + 1)

    def step(self, moved: Array = NO_PAIRS) -> Iterate:
        """Minimise over the basis, then shrink it to the Ritz vectors and the `moved` steps."""
        basis, problem, plan = self._basis, self._problem, self._plan
        may_tie = self._may_tie
        count = max(plan.kept * (1 + may_tie), plan.wanted + _LOOKAHEAD)
        ritz = problem.space.ranks.agree(
            self._projected.solve, basis.grams, basis.peaks, count, plan.wanted
        )
        beyond = ritz.values[ritz.proper][plan.wanted : plan.wanted + _LOOKAHEAD]
        self._horizon = min([self._horizon, *beyond[-1:]])
        if may_tie and basis.size > plan.wanted:
            ritz = self._untangled(ritz)
        iterate = self._judged(basis.restart(ritz.first(plan.kept), moved))
        self._look_for_ties(iterate)
        self._values.append(ritz.values[: plan.wanted])
        return iterate if problem.is_balanced else self._if_settled(iterate)

    def afresh(self, count: int) -> Iterate:
        """The iterate of the first `count` columns, from fresh products and with all its rows."""
        basis, units = self._basis, self._problem.units
        basis.refresh(count)
        iterate, wanted = self.step(), self._plan.wanted
        if count > wanted and iterate.converged[:wanted].all():
            return self.afresh(wanted)  # which alone leaves a pencil's copies B-orthogonal
        if not (units and units.has_penalties):
            return iterate
        for sweep in range(_MOST_SWEEPS + 1):
            without, iterate = iterate, self._judged(iterate.ritz, with_penalties=True)
            if (
                sweep == _MOST_SWEEPS
                or (iterate.residuals.norms <= 2 * without.residuals.norms).all()
            ):
                break
            self._relax(iterate, units.penalty_rows)
            basis.refresh(count)
            iterate = self.step()
        return iterate

    def _look_for_ties(self, iterate: Iterate) -> None:
        """Copies tie once their residuals are down to the root of rounding, and progress falters.

        Refining any sooner would only disturb a run that converges fast.
        """
        errors = iterate.residuals.errors[: self._plan.wanted]
        self._closest = errors[~iterate.converged[: len(errors)]].min(initial=errors.max())
        self._worst_errors.append(errors.max())
        falters = 2 * self._worst_errors[-1] > self._worst_errors[0]
        self._may_tie = self._closest**2 < self._problem.rounding and (self._may_tie or falters)

    def _if_settled(self, iterate: Iterate) -> Iterate:
        """Let rounding excuse a residual only once its value has stopped moving.

        Where rows may differ hugely in size, the rounding in the heavy ones hides the light ones.
        """
        ritz, wanted = iterate.ritz, self._plan.wanted
        excused = np.flatnonzero((iterate.converged & (iterate.allowed == iterate.floors))[:wanted])
        if not len(excused):
            return iterate
        noise = value_noise(self._basis, ritz, wanted) * reciprocal(slopes_of(self._problem, ritz))
        allowed = iterate.allowed.copy()
        allowed[excused] *= np.ptp(np.array(self._values)[:, excused], axis=0) <= noise[excused]
        return replace(iterate, allowed=allowed)

    def _untangled(self, ritz: Ritz) -> Ritz:
        basis, wanted = self._basis, self._plan.wanted
        noise = value_noise(basis, ritz, wanted)
        ritz = separated(basis, ritz, noise)
        better = refined(basis, ritz, noise, wanted, self._closest, self._gauge.scratch)
        if better:
            basis.tighten()  # ties trade places with new columns, so any loss would compound
        return better or ritz

    def _judged(self, ritz: Ritz, *, with_penalties: bool = False) -> Iterate:
        tolerance, wanted = self._plan.tolerance, self._plan.wanted
        residuals = self._gauge.measure(ritz, with_penalties=with_penalties)
        values = ritz.values[:wanted][ritz.proper[:wanted]]
        end = self._horizon if np.isfinite(self._horizon) else values.max(initial=-np.inf)
        spread = max(end - values[0], 0.0) if len(values) else 0.0
        return judged(self._problem, tolerance, ritz, residuals, spread)

    def _relax(self, iterate: Iterate, rows: Array) -> None:
        """A Jacobi sweep on the penalty rows.

        Their errors carry too little energy for Rayleigh-Ritz to see, yet they swamp the residual
        in the user's units. As the rows are all but decoupled, each can be solved for by itself.
        """
        basis, ritz, residuals = self._basis, iterate.ritz, iterate.residuals
        diagonals = np.array([operator.diagonal[rows] for operator in self._problem.operators])
        weights = ritz.weights * residuals.scale * self._problem.signs[:, None]
        terms = diagonals[:, :, None] * weights[:, None, :]  # (terms, penalty rows, pairs)
        pivots = terms.sum(axis=0)
        is_safe = ritz.proper & (2 * np.abs(pivots) > np.abs(terms).sum(axis=0))
        vectors = basis.lift(ritz.vectors, np.ones(len(ritz.values)))
        vectors[rows] -= residuals.block[rows] / np.where(is_safe, pivots, np.inf)
        blocks.rescale(basis.vectors[:, : vectors.shape[1]], vectors)
