"""Lanczos's method in place of Davidson's, where that would stay in one Krylov space.

That is ``A x = lam x`` without M, and a pencil or quadratic whose M is its shifted inverse.
Lanczos's method builds that space far more cheaply, and each of its restarts counts as an update.
Its vectors then become Davidson's basis, where they are tested like any others.
"""

from contextlib import suppress

import numpy as np

from .._errors import RecurrenceOverflowError
from .._lanczos.control import LanczosControl
from .._lanczos.decomposition import Decomposition
from .._lanczos.missed import RISK
from .._lanczos.thick_restart import thick_restart_lanczos
from .._linalg import blocks
from .._linalg.space import reciprocal
from .._locg.control import Control
from .._locg.start import Start
from .._pairs import Pairs
from .._problem.costs import MOST_RESTARTED_STEPS
from .._problem.monitor import Monitor
from .._problem.shift_invert import ShiftInvert, Transformation, direct
from .._stop import Ending, Reason, Switch
from .._subspace.residual_test import LOOKAHEAD, NEAR, THREE_DIGITS
from .._subspace.search_space import SearchSpace
from .._types import Array
from .._which import Extreme

# The share of the tolerance to aim at, since the residual test measures in another norm.
_AIM = 0.3
# Any run begins with a plateau, so none is called slow before so many updates. An inverse that is
# slow at all has a poor shift.
_PLATEAU, _INVERSE_PLATEAU = 6, 2


def lanczos_in(
    V: SearchSpace,
    start: Start,
    control: Control,
    inverse: ShiftInvert | None,
    monitor: Monitor,
    *,
    may_filter: bool,
) -> None:
    """Replace `V` by the best vectors in the Krylov space of `start`, or of a random one."""
    problem, width, first = V.problem, start.dimensions.lanczos_block, start.for_lanczos
    transformation = inverse or direct(problem.space, problem.A, problem.B)
    phase = _Phase(V, transformation, monitor, control.updates_left, may_filter)
    lanczos = LanczosControl(
        transformation.space, transformation.T, phase.which, phase.goals, 0, width
    )
    lanczos.most_steps, lanczos.objection = (
        phase.updates * lanczos.Q.columns.shape[1],
        phase.objection,
    )
    # Passes over columns of twice the length would cost more than the solves.
    lanczos.Q.skips_passes = V.stop.is_default and not problem.is_pencil
    places: Array | None = None
    reason: Reason = Ending.BREAKDOWN
    if not V.constraint or lanczos.exclude(V.constraint.vectors):
        lifted = first if first is None or problem.is_pencil else np.vstack([0 * first, first])
        with suppress(RecurrenceOverflowError):  # as beside a singular B; Davidson needs no metric
            places, reason = thick_restart_lanczos(lanczos.Q, lanczos, lifted)
    if places is not None:
        places = places if reason is Ending.CONVERGED else lanczos.leaders(V.kept)
        places = places[np.isfinite(phase.values(lanczos.Q.values[places]))]
        V.refresh(0)
        phase.write(V.vacancy(len(places)), lanczos.Q, places)
        V.added += lanczos.Q.steps * width
        del lanczos  # its columns go before the images come
        V.absorb(len(places))
    V.fill_up(V.wanted)
    V.horizon, start.for_lanczos = min(V.horizon, phase.horizon), None
    control.note_lanczos(reason, width if first is None else 1)


class _Phase:
    """Translates between the problem and the map that Lanczos's method sees."""

    def __init__(
        self,
        V: SearchSpace,
        transformation: Transformation,
        monitor: Monitor,
        updates: int,
        may_filter: bool,
    ) -> None:
        self._problem = problem = V.problem
        self._stop, self._wanted, self._monitor = V.stop, V.wanted, monitor
        self._transformation, self._is_inverse = transformation, transformation.T.is_inverse
        self._first_update, self.updates, self._may_filter = monitor.iterations, updates, may_filter
        self._end = transformation.first_end(problem.direction)
        self.which = Extreme.at(self._end, V.wanted)
        #: An upper bound on the end of the nearby spectrum.
        self.horizon = np.inf
        self._floor = problem.rounding * problem.cautious_norms[-1] * reciprocal(problem.norms[0])
        #: The user's norm of a residual of the pencil, for one that is 1 in ours.
        self._exchange = 1.0
        if problem.scaling or not problem.is_standard:
            pushed = problem.probe.samples[1][:, :1]
            pushed = problem.scaling.from_user(pushed) if problem.scaling else pushed
            length = abs(problem.probe.forms[0]) ** 0.5
            self._exchange = float(reciprocal(length) / problem.space.unit_factor(pushed))

    def objection(self, lanczos: LanczosControl) -> Reason | None:
        """Each restart is an update, until only further copies are still sought."""
        if lanczos.seeks_only_copies:
            return None
        updates = self._monitor.iterations - self._first_update + 1
        if updates == self.updates:
            return Ending.MAXITER
        if self._is_slow(lanczos, updates, self.updates - updates):
            return Switch.PRECONDITIONED
        return Ending.STOPPED if self._monitor.record(self._pairs(lanczos), self._problem) else None

    def write(self, out: Array, Q: Decomposition, places: Array) -> None:
        """The vectors of these pairs."""
        if self._problem.is_pencil:
            Q.write(out, places)
            return
        whole = self._transformation.space.empty(len(places))
        Q.write(whole, places)
        vectors = self._transformation.unlifted(whole)
        masses = blocks.dots(vectors, self._problem.operators[0](vectors.copy()))
        blocks.rescale(out, vectors, reciprocal(np.sqrt(np.abs(masses))))

    def values(self, thetas: Array) -> Array:
        """Those of the canonical problem, which are infinite for an improper pair."""
        values = self._problem.direction * self._transformation.eigenvalues(thetas)
        return np.where(self._end * thetas > 0, values, np.inf) if self._is_inverse else values

    def goals(self, thetas: Array, all_thetas: Array) -> Array:
        """The residuals of T at which those of the pencil should pass the stopping test."""
        stop, eps = self._stop, self._problem.eps
        sizes = np.abs(self.values(thetas))
        sizes[np.isinf(sizes)] = 0
        allowed, slopes = 2 * sizes * (stop.rtol or 0.0), self._slopes(sizes)
        nearby = np.sort(self.values(all_thetas))[: self._wanted + LOOKAHEAD]
        if len(nearby) > self._wanted:
            self.horizon = min(self.horizon, nearby[-1])
        if stop.is_default and np.isfinite(nearby[0]):
            spread = min(self.horizon, nearby[np.isfinite(nearby)][-1]) - nearby[0]
            allowed = 2 * eps**0.5 * np.minimum(sizes, NEAR * spread)
            if stop.asks_for_three_digits:
                size = np.abs(nearby[: self._wanted]).max()
                most = min(THREE_DIGITS * min(spread, size), stop.ceiling / self._exchange)
                allowed = np.full(len(sizes), most)
        allowed = np.maximum(allowed, stop.tol / (self._exchange * slopes))
        if stop.beyond < np.inf:
            allowed = np.maximum(allowed, RISK * stop.distances_beyond(self.values(thetas)))
        if not self._is_inverse:
            return _AIM * allowed
        allowed = np.maximum(allowed, self._floor / slopes * stop.has_floor)
        return _AIM * allowed * thetas * thetas

    def _slopes(self, sizes: Array) -> Array | float:
        """The size of ``G'`` at values of these sizes, over that of the leading coefficient."""
        norms = self._problem.norms
        if self._problem.is_pencil:
            return 1.0
        return np.maximum(2 * sizes + norms[1] / norms[0], self._floor**0.5 or 1.0)

    def _is_slow(self, lanczos: LanczosControl, updates: int, updates_left: int) -> bool:
        """Whether Davidson's method has something better to offer: a filter, or another shift."""
        pace = lanczos.pace
        if self._is_inverse:
            return updates >= _INVERSE_PLATEAU and pace.forecast() > pace.taken
        # No filter is any good beside an outlier.
        may_filter = self._may_filter and not lanczos.has_deflated
        if not may_filter or updates < min(_PLATEAU, updates_left):
            return False
        most = min(MOST_RESTARTED_STEPS, pace.taken / updates * updates_left)
        return pace.forecast() > most or pace.taken * lanczos.width > 2 * self._problem.space.n

    def _pairs(self, lanczos: LanczosControl) -> Pairs:
        problem = self._problem
        thetas, (errors, goals) = lanczos.Q.values[lanczos.best], lanczos.progress()
        vectors = np.empty(
            (problem.space.rows * self._monitor.wants_vectors, len(thetas)), problem.space.dtype
        )
        if self._monitor.wants_vectors:
            self.write(vectors, lanczos.Q, lanczos.best)
        values = problem.direction * self.values(thetas)
        norms = errors * self._exchange * self._slopes(np.abs(values))
        norms *= reciprocal(self._end * thetas) ** 2 if self._is_inverse else 1
        return Pairs(values, vectors, norms, errors <= goals, errors)
