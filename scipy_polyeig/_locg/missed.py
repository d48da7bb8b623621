"""The check for eigenvalues that LOCG or Davidson has missed before the last wanted one.

A search space that grew from w random vectors holds at most w copies of an eigenvalue, and one that
grew from a warm start may lack an eigenvalue altogether. This module decides when to look, and how
far up. The means are in `missed_search`.
"""

import numpy as np

from .._lanczos.missed import INTO_GAP, PATIENCE, RISK
from .._rounding import IN_A_FORM
from .._subspace.residual_test import THREE_DIGITS, Iterate, good_enough
from .._subspace.search_space import SearchSpace
from .._types import DOUBLE_EPS, Array
from .missed_search import Search
from .preconditioner import Preconditioner
from .schur import Verdict
from .start import TRUSTED, UNRESOLVED, Start

# Slow pairs may only be standing in for copies of the first ones. That is looked into once the run
# has taken this many times as long as those did.
_EARLY_AFTER = 3
# After so many steps that have not halved the residual, the edge may be too near a cluster.
_STUCK = 100


class MissedEigenvalueCheck:
    """Follows a run, and has the `search` look for whatever that run could have missed."""

    def __init__(
        self,
        basis: SearchSpace,
        K: Preconditioner,
        start: Start,
        resolution: int,
        search: Search,
    ) -> None:
        self._basis, self._wanted, self._K, self._start = basis, basis.wanted, K, start
        self._resolution, self._search = resolution, search
        #: How many values are known to lack no copy, and when to look at the first few.
        self._complete, self._early_search_at = 0, np.inf
        #: Whether the finished pairs have been held against the start, and against an indefinite M.
        self._is_start_judged = self._is_m_cleared = False
        self._knows_m_is_indefinite = self._is_undecided = False
        #: Whether the last verdict was on pairs of which some were still inaccurate.
        self._is_pending = False

    def verdict(self, iterate: Iterate) -> Verdict:
        """On the pairs that are accurate so far. What is found is added to the basis."""
        if self._K.is_indefinite and not self._knows_m_is_indefinite:
            self._knows_m_is_indefinite = True
            self.doubt_everything()
        if self._basis.was_whole or self._resolution == TRUSTED:
            return Verdict.CLEAR
        verdict = Verdict.UNDECIDED if self._is_undecided else self._verdict(iterate)
        self._is_undecided = verdict is Verdict.UNDECIDED
        return verdict

    def is_overdue(self, iterate: Iterate) -> bool:
        """Whether fresh products have made the pairs accurate since the last verdict."""
        is_pending, self._is_pending = self._is_pending, False
        return is_pending and self._count_accurate(iterate) == self._wanted

    def doubt_everything(self) -> None:
        """Whatever has been shown so far, any value may now be missing."""
        self._resolution, self._complete = UNRESOLVED, 0
        self._is_m_cleared = self._is_undecided = False

    def _verdict(self, iterate: Iterate) -> Verdict:
        accurate, verdict = self._count_accurate(iterate), Verdict.CLEAR
        is_finished = accurate == self._wanted
        self._is_pending = not is_finished
        if is_finished and not self._is_start_judged:
            self._is_start_judged = True
            if self._resolution != UNRESOLVED and self._start.may_have_missed():
                self.doubt_everything()
        if accurate > self._complete and self._resolution <= self._wanted:
            if self._resolution != UNRESOLVED:
                verdict = self._on_copies(iterate, accurate)
            elif is_finished:
                verdict = self._on_all(iterate)
        if verdict is Verdict.CLEAR and is_finished and not self._is_m_cleared:
            fakes, self._is_m_cleared = self._search.fakes, True
            verdict = self._search.hidden_by_m(self._last_edge(iterate), iterate)
            if verdict is Verdict.FOUND and self._search.fakes == fakes:
                self.doubt_everything()
        return verdict

    def _on_all(self, iterate: Iterate) -> Verdict:
        """Count all the way up to the last wanted value."""
        edge, farther = self._last_edge(iterate), self._farther_edge(iterate)
        values = iterate.ritz.values
        last = values[self._wanted - 1]
        # Many more copies of the last value would stall the search at an edge so near them.
        may_stall = farther < edge and np.count_nonzero(np.abs(values - last) <= last - edge) > 1
        if min(edge, farther) <= self._search.gap_start:  # nothing lies before a closed gap
            verdict = Verdict.CLEAR
        else:
            verdict = self._search.below(edge, iterate, most_idle=_STUCK if may_stall else 0)
        if verdict is Verdict.UNDECIDED and may_stall:
            verdict = self._search.below(farther, iterate)
        if verdict is Verdict.CLEAR:
            self._complete = self._wanted
        return verdict

    def _on_copies(self, iterate: Iterate, accurate: int) -> Verdict:
        """Count past the values that may have more copies than the run has resolved."""
        basis, wanted = self._basis, self._wanted
        values, uncertainties = iterate.ritz.values[:wanted], iterate.uncertainties[:wanted]
        if is_early := accurate < wanted:
            self._early_search_at = min(self._early_search_at, _EARLY_AFTER * basis.added)
            if basis.added < self._early_search_at:
                return Verdict.CLEAR
        below = _before_last_gap(values[: accurate + 1], uncertainties[accurate - 1])
        settled = np.fmin(uncertainties, uncertainties[:accurate].max())  # as the others will be
        chances = _chances_of_a_lost_copy(values, settled, self._resolution)[self._complete : below]
        if not (chances >= RISK).any():
            return Verdict.CLEAR
        reach = (values + uncertainties / RISK)[:below].max()
        edge = min(reach, values[below] - INTO_GAP * (values[below] - values[below - 1]))
        if is_early:
            verdict = self._search.below(edge, iterate, PATIENCE * basis.added)
        else:
            verdict = self._search.below(edge, iterate)
        self._early_search_at = _EARLY_AFTER * basis.added
        if verdict is Verdict.CLEAR:
            self._complete = below
        elif verdict is Verdict.FOUND:
            self._resolution, self._complete, self._early_search_at = 1, 0, 0
        elif is_early:  # it is taken up again later
            return Verdict.CLEAR
        return verdict

    def _last_edge(self, iterate: Iterate) -> float:
        """Below the last wanted value by about its error. One in between may go unnoticed."""
        last, problem = self._wanted - 1, self._basis.problem
        value, condition = iterate.ritz.values[last], iterate.residuals.conditions[last]
        size = np.abs(iterate.ritz.values[: self._wanted]).max()
        # A start that is more accurate than was asked for need not make the search harder.
        tolerated = min(iterate.unexcused[last] * condition, problem.eps**0.5 * size)
        margin = 2 * max(iterate.uncertainties[last], tolerated)
        if self._basis.stop.is_default:
            margin = min(margin, max(THREE_DIGITS * size, IN_A_FORM * problem.noise * condition))
        # The mode of a penalty has next to no mass, and so a bound far larger than its value.
        return value - min(2**self._search.fakes * margin, max(abs(value) / 2, problem.value_unit))

    def _farther_edge(self, iterate: Iterate) -> float:
        """Below the last wanted value by half of its digits, or of the norm's if it is a zero."""
        last, problem = self._wanted - 1, self._basis.problem
        value, condition = iterate.ritz.values[last], iterate.residuals.conditions[last]
        # The huge condition of a penalty's mode must not make a zero of it.
        beside_zero = min(DOUBLE_EPS**0.5 * condition, THREE_DIGITS * problem.value_unit)
        is_zero = abs(value) <= min(problem.slack * condition, beside_zero)
        return value - (beside_zero if is_zero else DOUBLE_EPS**0.5 * abs(value))

    def _count_accurate(self, iterate: Iterate) -> int:
        """The leading pairs with which the run could end, whether by converging or by stalling."""
        problem = self._basis.problem
        is_noise = iterate.ritz.proper & (iterate.residuals.errors <= problem.noise)
        is_accurate = (good_enough(problem, iterate, stagnated=True) | is_noise)[: self._wanted]
        return int(np.append(is_accurate, False).argmin())


def _chances_of_a_lost_copy(values: Array, uncertainties: Array, width: int) -> Array:
    """For each value, that a space from `width` random vectors has found its neighbours instead.

    Each of the nearest `width` would hold as much of the copy as of itself, but for the chance that
    it holds so little that its residual does not show that.
    """
    distances = np.abs(values[:, None] - values)
    hidden = np.minimum(np.maximum.outer(uncertainties, uncertainties) / distances, 1)
    return np.sort(np.where(distances > 0, hidden, 1))[:, -width:].prod(axis=1)


def _before_last_gap(values: Array, uncertainty: float) -> int:
    """How many values lie before the widest gap that ends where the last one might be.

    Those after it tie with the last, so it does not matter which of their copies are found.
    """
    if values[-1] - values[0] <= 2 * uncertainty:
        return 0
    return int((np.diff(values) * (values[1:] >= values[-1] - 4 * uncertainty)).argmax()) + 1
