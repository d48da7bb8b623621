"""What looks at each update of the two Arnoldi methods, and ends their runs."""

from dataclasses import replace
from math import inf

import numpy as np

from .._pairs import Pairs
from .._problem.monitor import Monitor
from .._rounding import AT_WORST
from .._stop import Ending, Reason, Stop, Switch
from .._types import Array
from .._which import Around
from .poles import Poles
from .polynomial import Polynomial
from .toar import CompactBasis, Ritz

_DEFAULT_CAP = 1000
# Values may be copies if they are this many goals apart, or the second share beside a Jordan block.
_COPIES, _DEFECTIVE_COPIES = 1000, 1e-3


class Control:
    def __init__(self, P: Polynomial, which: Around, stop: Stop, monitor: Monitor) -> None:
        self._P, self._which, self._stop, self._monitor = P, which, stop, monitor
        monitor.work.note_method("arnoldi")

    @property
    def _updates_left(self) -> int:
        most = self._stop.maxiter
        return (_DEFAULT_CAP if most is None else most) - self._monitor.iterations


class KrylovControl(Control):
    #: Those of the last update, if it was measured. It is whenever a run ends.
    pairs: Pairs

    def review(self, poles: Poles | None, Q: CompactBasis, ritz: Ritz) -> Reason | None:
        """Without `poles`, the inverse is the user's, and its pole cannot move."""
        P, converged = self._P, ritz.errors <= self._P.goal
        # A small residual does not make a value one of the nearest, if copies may be missing.
        distances = np.abs(ritz.values - self._which.centre)
        is_sure = converged & (distances <= self._reach(Q, ritz, converged))
        reason: Reason | None = None
        if poles and poles.is_ill_placed(ritz.values, converged):
            reason = Switch.NEW_SHIFT
        elif (converged & ~is_sure).any() or len(converged) < self._which.k:
            reason = Switch.WIDER_BLOCK
        is_ready = not reason and converged.all()
        self.pairs = Pairs.unmeasured(ritz.values, ritz.coordinates, is_sure)
        if is_ready or self._monitor.is_watched or self._updates_left <= 1:
            pairs = P.measure(ritz.values, Q.vectors(ritz), self._stop.tol)[0]
            self.pairs = replace(pairs, converged=pairs.converged & is_sure)
        if self._monitor.record(self.pairs):
            return Ending.STOPPED
        if is_ready and self.pairs.converged.all():
            return Ending.CONVERGED
        if self._updates_left <= 0:
            return Ending.MAXITER
        if is_ready and ritz.errors[~self.pairs.converged].max() <= AT_WORST * P.eps:
            return Ending.ROUNDING
        return reason

    def _reach(self, Q: CompactBasis, ritz: Ritz, converged: Array) -> float:
        """From sigma to just past the first value that has as many copies as Q can see."""
        values, Y, share = ritz.values, ritz.coordinates, _COPIES * self._P.goal
        sines = np.sqrt(np.abs(1 - np.abs(Y.conj().T @ Y) ** 2) + np.eye(len(values))).min(axis=0)
        radii = np.minimum(share / sines, max(share, _DEFECTIVE_COPIES)) * abs(values - Q.pole)
        is_copy = converged & (np.abs(values - values[:, None]) <= radii[:, None])
        is_full = np.count_nonzero(is_copy, axis=1) >= Q.first_width
        return float((np.abs(values - self._which.centre) + radii)[is_full].min(initial=inf))


class ResidualControl(Control):
    """It keeps the best pairs, since Ritz values inside a spectrum may come and go."""

    best: Pairs | None = None
    _mark, _idle = inf, 0

    def review(self, patience: int, pairs: Pairs) -> Ending | None:
        """A run has stagnated once so many updates have not halved its residuals."""
        wanted = pairs[: self._which.k]
        wanted = replace(wanted, converged=wanted.converged & self._have_no_rival(pairs))
        unmet, typical = _shortfall(wanted)
        if not self.best or (unmet, typical) <= _shortfall(self.best):
            self.best = wanted
        self._idle += 1
        if typical < self._mark / 2:
            self._mark, self._idle = typical, 0
        if self._monitor.record(wanted):
            self.best = wanted
            return Ending.STOPPED
        if wanted.converged.all():
            return Ending.CONVERGED
        if self._updates_left <= 0:
            return Ending.MAXITER
        return Ending.STAGNATION if self._idle >= patience else None

    def outcome(self) -> Pairs:
        """From fresh products, which may differ from the stored ones by rounding."""
        best, tol = self.best, self._stop.tol
        assert best
        fresh = self._P.measure(best.values, self._P.from_user(best.vectors), tol)[0]
        is_confirmed = fresh.converged | (not tol) & (fresh.norms <= 2 * best.norms)
        return replace(fresh, converged=best.converged & is_confirmed)

    def _have_no_rival(self, pairs: Pairs) -> Array:
        """Which of the wanted values are surely nearer than the next, however rough that is."""
        k, distances = self._which.k, np.abs(pairs.values - self._which.centre)
        if len(distances) <= k or pairs.converged[k] or distances[k] == inf:
            return np.ones(k, bool)
        return distances[:k] <= distances[k] - pairs.uncertainties[k] * abs(pairs.values[k])


def _shortfall(pairs: Pairs) -> tuple[int, float]:
    """How many have not converged, and the geometric mean of the residuals."""
    norms = np.maximum(pairs.norms, np.finfo(float).tiny)
    return int(np.count_nonzero(~pairs.converged)), float(np.exp(np.log(norms).mean()))
