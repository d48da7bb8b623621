"""The safeguards of LOCG and Davidson, which look at the iterate between two updates.

The published methods assume exact arithmetic, a useful preconditioner, and a start that holds every
wanted eigenvector. `Control.review` makes up for each: it confirms convergence by fresh products,
checks for missed eigenvalues, notices stagnation, and asks the driver for a switch where another
method would do better.
"""

from dataclasses import dataclass

import numpy as np

from .._pairs import Pairs
from .._problem.monitor import Monitor
from .._stop import Doubt, Ending, Reason, Switch
from .._subspace.residual_test import Iterate, good_enough
from .._subspace.search_space import SearchSpace
from .._types import Array
from .below_rounding import is_below_rounding
from .leaks import Leaks
from .missed import MissedEigenvalueCheck
from .missed_search import Search
from .outliers import Outliers
from .preconditioner import Preconditioner
from .progress import (
    BestIterate,
    Crowding,
    Drift,
    ObservedRate,
    Stagnation,
    WholeSpace,
    refuse_if_too_few,
    too_few,
)
from .schur import Verdict
from .start import Start

# Once its directions are purified a run hardly leaks again.
_MOST_MENDINGS = 3


@dataclass(frozen=True)
class Safeguards:
    """What the driver allows one run."""

    updates: int
    #: Products are made afresh if the residuals grow by this power of two.
    restart_control: float
    #: Whether guards get directions from the start, or only once convergence proves slow.
    improves_guards: bool
    #: The columns that the check for missed eigenvalues takes at a time.
    check_width: int
    switches: frozenset[Switch]


class Control:
    def __init__(
        self,
        Z: SearchSpace,
        K: Preconditioner,
        start: Start,
        safeguards: Safeguards,
        monitor: Monitor,
    ) -> None:
        self._Z, self._K, self._start, self._monitor = Z, K, start, monitor
        self._safeguards, self._deadline = safeguards, monitor.iterations + safeguards.updates
        self._is_davidson, self._block = start.dimensions.grows, start.dimensions.block
        self.rate = ObservedRate(self._is_davidson)
        self.outliers = Outliers(Z.wanted, is_possible=Switch.DEFLATION in safeguards.switches)
        self._whole_space = WholeSpace(Z, is_allowed=Switch.DENSE in safeguards.switches)
        self._stagnation, self._crowding = (
            Stagnation(Z.problem, Z.wanted),
            Crowding(Z.problem, Z.wanted),
        )
        self._drift = Drift(Z, safeguards.restart_control, pays_to_sample=self._is_davidson)
        self._best, self._leaks = BestIterate(Z, Z.wanted), Leaks(Z, K)
        self._missed: MissedEigenvalueCheck | None = None
        #: The iterates that have been recorded, and the updates that a method has been sent on.
        self._recorded = self.updates = 0
        #: Whether Lanczos's method has checked for missed values, and no step has been taken since.
        self._is_complete = False
        #: Why the pairs of `outcome` may not be the wanted ones, even if they have converged.
        self.doubts: set[Doubt] = set()
        self._reason: Reason

    @property
    def updates_left(self) -> int:
        return self._deadline - self._monitor.iterations

    def review(self, iterate: Iterate) -> Iterate | None:
        """The iterate to go on from, which has pairs to converge; or None, for `outcome`."""
        while reviewed := self._reviewed(iterate):
            if not reviewed.converged[: self._Z.wanted].all():
                self.rate = self.rate.after(reviewed.distances(self._Z.wanted))
                self.updates, self._is_complete = self.updates + 1, False
                break
            iterate = self._Z.rayleigh_ritz()
        return reviewed

    def active(self, iterate: Iterate) -> Array:
        """The pairs for a step of LOCG: those that have yet to reach their goals."""
        # A guard is kept for free, but improving it costs products, which pay only in slow runs.
        has_guards = self._safeguards.improves_guards or self.rate.is_slow
        working = self._Z.kept if has_guards else self._Z.wanted
        return np.flatnonzero((iterate.residuals.errors > iterate.goals)[:working])[: self._block]

    def outcome(self) -> tuple[Pairs, Reason]:
        """Once `review` has ended the run."""
        Z, iterate, reason = self._Z, self._last, self._reason
        if isinstance(reason, Ending) and is_below_rounding(Z.problem, iterate, Z.wanted):
            self.doubts.add(Doubt.BELOW_ROUNDING)
        if reason is Switch.WIDER_BLOCK:
            return Z.pairs(iterate, len(iterate.ritz.values)), reason
        if reason is Ending.CONVERGED or isinstance(reason, Switch):
            return Z.pairs(iterate, Z.wanted), reason
        self._best.restore()
        iterate = Z.afresh(Z.wanted)
        if reason.is_stuck and not iterate.ritz.proper.all():
            raise too_few(Z.problem, iterate.ritz, Z.wanted)
        converged = good_enough(Z.problem, iterate, stagnated=reason.is_stuck)[: Z.wanted]
        converged |= reason.is_stuck & self._leaks.excuses(iterate)
        pairs = Z.pairs(iterate, Z.wanted, converged)
        return pairs, Ending.CONVERGED if pairs.converged.all() else reason

    def note_lanczos(self, reason: Reason, width: int) -> None:
        """The basis now holds the Ritz vectors of a Krylov space from so many random columns."""
        self._is_complete = reason is Ending.CONVERGED
        self.rate = ObservedRate(is_davidson=True, is_slow=not self._is_complete)
        self._missed = self._check(width)

    def _reviewed(self, iterate: Iterate) -> Iterate | None:
        Z, start = self._Z, self._start
        if (resolution := start.assess(iterate)) is not None:
            self._missed = self._check(resolution)
        while (verdict := self._verdict(iterate)) is Verdict.FOUND:
            iterate = Z.rayleigh_ritz()
            if self._is_davidson:  # no update is counted: LOCG finds such a pair beside the others
                return iterate
        if verdict is Verdict.UNDECIDED and self._whole_space.is_open:
            self._last, self._reason = iterate, Switch.DENSE
            return None
        self.doubts = {Doubt.UNCHECKED} if verdict is Verdict.UNDECIDED else set()
        iterate, reason = self._examined(iterate)
        is_final = reason in (Ending.CONVERGED, Ending.ROUNDING)
        if is_final and self._missed and self._missed.is_overdue(iterate):
            return self._reviewed(iterate)
        if self._has_leaked(iterate, reason):
            if self._leaks.mendings < _MOST_MENDINGS:
                return self._reviewed(self._mended(iterate))
            self.doubts.add(Doubt.OUT_OF_RANGE)
        if reason := reason or self._better_way(iterate):
            self._last, self._reason = iterate, reason
            return None
        return self.outliers.demanding(iterate, Z.problem.eps)

    def _examined(self, iterate: Iterate) -> tuple[Iterate, Reason | None]:
        """Record an iterate, and see whether the run has converged or can go no further."""
        Z, wanted, update = self._Z, self._Z.wanted, self._recorded
        self._recorded += 1
        refuse_if_too_few(Z.problem, iterate, wanted, update)
        is_stopped = self._record(iterate, is_start=update == 0 and not self._start.is_by_lanczos)
        if not is_stopped and self.outliers.is_found(Z, iterate, update * self._K.may_filter):
            return iterate, Switch.DEFLATION

        # Recurrences drift, so only fresh products may confirm success or failure.
        stalled = self._stagnation.stalls(iterate, values_are_final=Z.was_whole)
        if confirmed := self._drift.confirmed(iterate, has_stalled=stalled):
            iterate = confirmed
            if iterate.converged[:wanted].all():
                return iterate, Ending.CONVERGED
        self._best.offer(iterate.ritz, iterate.residuals)

        has_stagnated = stalled and self._stagnation.has_stagnated(iterate)
        reason = self._after_stagnation(iterate) if has_stagnated else None
        reason = Ending.ROUNDING if self._leaks.is_at_its_limit(iterate) else reason
        if not isinstance(reason, Ending) and (is_stopped or self.updates_left <= 0):
            reason = Ending.STOPPED if is_stopped else Ending.MAXITER
        return iterate, reason

    def _has_leaked(self, iterate: Iterate, reason: Reason | None) -> bool:
        """Whether the run has left the range of M, or has stalled on a leak.

        Until it is known to be confined, that is asked only at its end.
        """
        K, leaks = self._K, self._leaks
        if K.is_papers:
            return False
        if K.is_confined and reason is Ending.STAGNATION and not leaks.mendings:
            return True
        is_due = K.is_confined or reason in (Ending.CONVERGED, Ending.ROUNDING, Switch.DEFLATION)
        return is_due and leaks.has_left_the_range(iterate)

    def _mended(self, iterate: Iterate) -> Iterate:
        Z = self._Z
        self._best, self._stagnation = BestIterate(Z, Z.wanted), Stagnation(Z.problem, Z.wanted)
        self._doubt_everything()
        return self._leaks.mended(iterate)

    def _doubt_everything(self) -> None:
        if self._missed:
            self._missed.doubt_everything()

    def _after_stagnation(self, iterate: Iterate) -> Reason | None:
        """None if the run can go on without M."""
        Z, is_noise = self._Z, self._stagnation.is_within_noise(iterate)
        is_done = good_enough(Z.problem, iterate, stagnated=True)[: Z.wanted].all()
        if is_done or (is_noise and not Z.stop.has_floor):
            return Ending.ROUNDING  # no remedy would gain anything
        if not is_noise and self._leaks.is_range_not_invariant(iterate):
            self._K.release()
            self._doubt_everything()
        if not is_noise and self._K.drop_m():
            self._stagnation = Stagnation(Z.problem, Z.wanted)
            return None
        if self._whole_space.is_open and not self._K.is_confined:
            return Switch.DENSE
        return Ending.ROUNDING if is_noise else Ending.STAGNATION

    def _better_way(self, iterate: Iterate) -> Switch | None:
        switches = self._safeguards.switches
        if self._whole_space.is_cheaper(self._recorded - 1):
            return Switch.DENSE
        if self._K.takes_better_m(iterate) and Switch.NEW_M in switches:
            return Switch.NEW_M
        if Switch.WIDER_BLOCK in switches and self._crowding.is_hindering(iterate):
            return Switch.WIDER_BLOCK
        return None if self._start.for_lanczos is None else Switch.LANCZOS

    def _record(self, iterate: Iterate, *, is_start: bool) -> bool:
        """Tells whether the run is to stop."""
        Z, monitor = self._Z, self._monitor
        if is_start and monitor.lambda_history:  # an earlier run has had the start
            return monitor.is_stopped
        pairs = Z.pairs(iterate, Z.wanted, vectors=monitor.wants_vectors and not is_start)
        return monitor.record(pairs, Z.problem, is_start=is_start)

    def _check(self, resolution: int) -> MissedEigenvalueCheck:
        search = Search(self._Z, self._K, self._safeguards.check_width, self._whole_space)
        return MissedEigenvalueCheck(self._Z, self._K, self._start, resolution, search)

    def _verdict(self, iterate: Iterate) -> Verdict:
        if self._is_complete or self._start.for_lanczos is not None or not self._missed:
            return Verdict.CLEAR
        return self._missed.verdict(iterate)
