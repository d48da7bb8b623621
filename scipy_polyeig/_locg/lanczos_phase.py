"""The first updates of a problem whose narrow steps would stay in one Krylov space.

That is ``A x = lam x`` without M, and a pencil or quadratic whose M is its shifted inverse.
Lanczos's method builds that space far more cheaply, and each of its restarts counts as an update.
Its vectors then become the basis, where the iteration judges them like any others, and goes on if
it must.
"""

from typing import NamedTuple

import numpy as np

from .._lanczos.control import Search
from .._linalg import blocks
from .._linalg.space import reciprocal
from .._problem.costs import MOST_RESTARTED_STEPS
from .._problem.shift_invert import direct
from .._subspace.basis import Basis
from .._subspace.residual_test import LOOKAHEAD, NEAR
from .._types import Array
from .._which import Ranking
from .monitor import Monitor
from .pairs import Pairs
from .plan import Plan
from .preconditioner import Preconditioner

# The share of the tolerance to aim at, since the iteration measures in another norm.
_AIM = 0.3
# Any run begins with a plateau, so none is called slow before so many updates. An inverse that is
# slow at all has a poor shift.
_PLATEAU, _INVERSE_PLATEAU = 6, 2


class Opened(NamedTuple):
    #: Whether the wanted pairs have converged, and no copy is missing.
    is_finished: bool
    #: An upper bound on the end of the nearby spectrum.
    horizon: float


class LanczosOpening:
    def __init__(
        self, basis: Basis, plan: Plan, preconditioning: Preconditioner, monitor: Monitor
    ) -> None:
        self._basis, self._plan, self._monitor = basis, plan, monitor
        self._problem = problem = basis.problem
        self._may_filter, self._horizon = preconditioning.may_filter, np.inf
        self._transformation = transformation = preconditioning.supply.inverse or direct(
            problem.space, problem.operators[1], problem.operators[0]
        )
        self._is_inverse = transformation.T.is_inverse
        self._end = transformation.first_end(problem.direction)
        ranking = Ranking.at(self._end, plan.wanted)
        self._search = Search(
            transformation.space, transformation.T, ranking, self._goals, plan.krylov_width
        )
        # Passes over columns of twice the length would cost more than the solves.
        self._search.lanczos.skips_passes = plan.tolerance.is_default and not problem.is_pencil
        self._floor = problem.rounding * problem.cautious_norms[-1] * reciprocal(problem.norms[0])
        #: The user's norm of a residual of the pencil, for one that is 1 in ours.
        self._exchange = 1.0
        if problem.scaling or not problem.is_standard:
            pushed = problem.probe.samples[1][:, :1]
            pushed = problem.scaling.from_user(pushed) if problem.scaling else pushed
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
                if search.seeks_only_copies:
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

    def _write(self, out: Array, places: Array) -> None:
        """The vectors of these pairs."""
        if self._problem.is_pencil:
            self._search.lanczos.write(out, places)
            return
        whole = self._transformation.space.empty(len(places))
        self._search.lanczos.write(whole, places)
        vectors = self._transformation.unlifted(whole)
        masses = blocks.dots(vectors, self._problem.operators[0](vectors.copy()))
        blocks.rescale(out, vectors, reciprocal(np.sqrt(np.abs(masses))))

    def _values(self, thetas: Array) -> Array:
        """Those of the canonical problem, which are infinite for an improper pair."""
        values = self._problem.direction * self._transformation.eigenvalues(thetas)
        return np.where(self._end * thetas > 0, values, np.inf) if self._is_inverse else values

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
        if not self._is_inverse:
            return _AIM * allowed
        allowed = np.maximum(allowed, self._floor / slopes * tolerance.has_floor)
        return _AIM * allowed * thetas * thetas

    def _slopes(self, sizes: Array) -> Array | float:
        """The size of ``G'`` at values of these sizes, over that of the leading coefficient."""
        norms = self._problem.norms
        if self._problem.is_pencil:
            return 1.0
        return np.maximum(2 * sizes + norms[1] / norms[0], self._floor**0.5 or 1.0)

    def _is_slow(self, updates: int, updates_left: int) -> bool:
        """Whether the iteration has something better to offer: a filter, or another shift."""
        pace = self._search.pace
        if self._is_inverse:
            return updates >= _INVERSE_PLATEAU and pace.forecast() > pace.taken
        # No filter is any good beside a dominant value.
        may_filter = self._may_filter and not self._search.has_deflated
        if not may_filter or updates < min(_PLATEAU, updates_left):
            return False
        most = min(MOST_RESTARTED_STEPS, pace.taken / updates * updates_left)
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
        norms *= reciprocal(self._end * thetas) ** 2 if self._is_inverse else 1
        return Pairs(values, vectors, norms, errors <= goals, errors, np.nan)
