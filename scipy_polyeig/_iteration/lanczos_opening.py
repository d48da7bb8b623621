"""The first updates of a problem whose narrow steps would stay in one Krylov space.

That is ``A x = lam x`` without M, and a pencil or quadratic whose M is its shifted inverse.
Lanczos's method builds that space far more cheaply, and each of its restarts counts as an update.
Its vectors then become the basis, where the iteration judges them like any others, and goes on if
it must.
"""

from typing import NamedTuple

import numpy as np

from .._krylov.maps import Factor, HermitianMap
from .._krylov.ranking import LOWER, UPPER, Ranking
from .._krylov.search import Search
from .._linalg import blocks
from .._linalg.vector_space import reciprocal
from .._operators.linearized import doubled, linearized_inverse, unlifted
from .._subspace.basis import Basis
from .._types import Array
from .extraction import Pairs
from .monitor import Monitor
from .plan import Plan
from .stopping import LOOKAHEAD, NEAR

# The share of the tolerance to aim at, and that where the iteration measures in another norm.
_AIM, _AIM_IN_OTHER_NORM = 0.9, 0.3
# The iteration's floor is at least this many times the noise that the recurrence measures.
_FLOOR = 4
# Any run begins with a plateau, so none is called slow before so many updates. An inverse that is
# slow at all has a poor shift.
_PLATEAU, _INVERSE_PLATEAU = 6, 2
# Restarts lose to the filter in a run with so many steps to go.
_MOST_STEPS_LEFT = 2000


class Opened(NamedTuple):
    #: Whether the wanted pairs have converged, and no copy is missing.
    is_finished: bool
    #: An upper bound on the end of the nearby spectrum.
    horizon: float


class LanczosOpening:
    def __init__(self, basis: Basis, plan: Plan, monitor: Monitor) -> None:
        self._basis, self._plan, self._monitor = basis, plan, monitor
        self._problem = problem = basis.problem
        self._inverse, self._horizon = plan.shifted_inverse, np.inf
        #: The canonical problem's values follow from those of the map times this.
        self._sign = 1 if self._inverse and problem.is_pencil else problem.direction
        ranking = Ranking.at(self._sign * (UPPER if self._inverse else LOWER), plan.wanted)
        self._space = problem.space if problem.is_pencil else doubled(problem.space)
        self._search = Search(self._space, self._map(), ranking, self._goals, plan.krylov_width)
        # Passes over columns of twice the length would cost more than the solves.
        self._search.lanczos.skips_passes = plan.tolerance.is_default and not problem.is_pencil
        self._floor = problem.rounding * problem.cautious_norms[-1] * reciprocal(problem.norms[0])
        #: The user's norm of a residual of the pencil, for one that is 1 in ours.
        self._exchange = 1.0
        if problem.units or not problem.is_standard:
            pushed = problem.probe.samples[1][:, :1]
            pushed = problem.units.from_user(pushed) if problem.units else pushed
            length = abs(problem.probe.forms[0]) ** 0.5
            self._exchange = float(reciprocal(length) / problem.space.unit_factor(pushed))

    def run(self, start: Array | None = None) -> Opened:
        """Replace the basis by the best vectors in the Krylov space of `start`, or a random one."""
        basis, plan, search, monitor = self._basis, self._plan, self._search, self._monitor
        first, deadline = monitor.iterations, monitor.iterations + plan.updates
        if start is not None and not self._problem.is_pencil:
            start = np.vstack([0 * start, start])
        if not basis.constraint or search.exclude(basis.constraint.vectors):
            for _ in search.cycles(plan.updates * search.lanczos.columns.shape[1], start):
                if search.is_surveyed:
                    continue
                left = deadline - monitor.iterations - 1
                if not left or self._is_slow(monitor.iterations - first + 1, left):
                    break
                if monitor.record_pairs(self._pairs()):
                    break
            places = search.best if search.is_finished else search.leaders(plan.kept)
            places = places[np.isfinite(self._values(search.lanczos.values[places]))]
            basis.refresh(0)
            self._write(basis.vacancy(len(places)), places)
            basis.added += search.lanczos.steps * search.width
            is_finished = search.is_finished
            del self._search, search  # its columns go before the images come
            basis.absorb(len(places))
        else:
            is_finished = False
        basis.fill_up(plan.wanted)
        return Opened(is_finished, self._horizon)

    def _map(self) -> HermitianMap:
        problem, space = self._problem, self._problem.space
        if not self._inverse:
            return HermitianMap((problem.operators[1].as_factor(space),))
        if not problem.is_pencil:
            (A, B, _), mu = problem.operators, problem.direction * self._inverse.shift
            self._definite, solve = self._inverse.matrix(), self._inverse.as_factor(space)
            return linearized_inverse(A, B, self._definite, mu, solve, mu)
        metric = None if problem.is_standard else problem.operators[0].as_factor(space)
        if metric and problem.signs[0] < 0:
            metric = Factor(lambda block: -problem.operators[0](block), metric.cost)
        return HermitianMap((self._inverse.as_factor(space),), metric, is_inverse=True)

    def _write(self, out: Array, places: Array) -> None:
        """The vectors of these pairs."""
        if self._problem.is_pencil:
            self._search.lanczos.write(out, places)
            return
        whole = self._space.empty(len(places))
        self._search.lanczos.write(whole, places)
        vectors = unlifted(whole, self._definite)
        masses = blocks.dots(vectors, self._problem.operators[0](vectors.copy()))
        blocks.rescale(out, vectors, reciprocal(np.sqrt(np.abs(masses))))

    def _values(self, thetas: Array) -> Array:
        """Those of the canonical problem, which are infinite for an improper pair."""
        thetas = self._sign * thetas
        if not self._inverse:
            return thetas
        return np.where(thetas > 0, self._inverse.shift + reciprocal(thetas), np.inf)

    def _goals(self, thetas: Array, all_thetas: Array) -> Array:
        """The residuals of T at which those of the pencil should pass the stopping test."""
        tolerance, eps = self._plan.tolerance, self._problem.eps
        sizes = np.abs(self._values(thetas))
        sizes[np.isinf(sizes)] = 0
        allowed = 2 * sizes * (tolerance.relative or 0.0)
        nearby = np.sort(self._values(all_thetas))[: self._plan.wanted + LOOKAHEAD]
        if len(nearby) > self._plan.wanted:
            self._horizon = min(self._horizon, nearby[-1])
        if tolerance.is_default and np.isfinite(nearby[0]):
            spread = min(self._horizon, nearby[np.isfinite(nearby)][-1]) - nearby[0]
            allowed = 2 * eps**0.5 * np.minimum(sizes, NEAR * spread)
        slopes = self._slopes(sizes)
        allowed = np.maximum(allowed, tolerance.absolute / (self._exchange * slopes))
        if tolerance.beyond < np.inf:
            allowed = np.maximum(allowed, tolerance.sufficient_residuals(self._values(thetas)))
        if self._inverse:
            last = np.abs(nearby[np.isfinite(nearby)]).max(initial=0)
            self._search.blur = float(
                self._floor / self._slopes(last) * eps / self._problem.rounding
            )
            allowed = np.maximum(allowed, self._floor / slopes * tolerance.has_floor)
            return _AIM_IN_OTHER_NORM * allowed * thetas * thetas
        allowed *= _AIM_IN_OTHER_NORM if self._problem.units else _AIM
        return np.maximum(allowed, _FLOOR * self._search.lanczos.noise * tolerance.has_floor)

    def _slopes(self, sizes: Array) -> Array | float:
        """The size of ``G'`` at values of these sizes, over that of the leading coefficient."""
        norms = self._problem.norms
        if self._problem.is_pencil:
            return 1.0
        return np.maximum(2 * sizes + norms[1] / norms[0], self._floor**0.5 or 1.0)

    def _is_slow(self, updates: int, updates_left: int) -> bool:
        """Whether the iteration has something better to offer: a filter, or another shift."""
        pace = self._search.pace
        if self._inverse:
            return updates >= _INVERSE_PLATEAU and pace.forecast() > pace.taken
        # No filter is any good beside a dominant value.
        may_filter = self._plan.may_accelerate and not self._search.has_set_aside
        if not may_filter or updates < min(_PLATEAU, updates_left):
            return False
        most = min(_MOST_STEPS_LEFT, pace.taken / updates * updates_left)
        return pace.forecast() > most or pace.taken * self._search.width > 2 * self._problem.space.n

    def _pairs(self) -> Pairs:
        search, problem = self._search, self._problem
        thetas, (errors, goals) = search.lanczos.values[search.best], search.progress()
        vectors = np.empty(
            (problem.space.rows * self._monitor.wants_vectors, len(thetas)), problem.space.dtype
        )
        if self._monitor.wants_vectors:
            self._write(vectors, search.best)
        values = problem.direction * self._values(thetas)
        norms = errors * self._exchange * self._slopes(np.abs(values))
        norms *= reciprocal(self._sign * thetas) ** 2 if self._inverse else 1
        return Pairs(values, vectors, norms, errors <= goals, errors, np.nan)
