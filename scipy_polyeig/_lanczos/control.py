"""Finding the wanted eigenpairs of a map, with every copy.

A *round* grows one Krylov space, with restarts, until its wanted pairs have converged and no better
one can be hiding in it. They are then locked. A space that grew from w random vectors holds only w
copies of an eigenvalue, so the test in `count` looks for more, and another round finds them.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._linalg.space import Space
from .._types import Array, epsilon
from .._which import LOWER, UPPER, Ranking
from .decomposition import Decomposition, RitzPairs
from .maps import HermitianMap
from .missed import (
    PATIENCE,
    RISK,
    Limits,
    direction_beyond,
    edges_inside,
    guards_for,
    may_lack_copies,
)
from .pace import Pace
from .thick_restart import room_for, spare_locks

# A pair is dominant if another has this power of eps times its value. A solve errs by far more than
# eps times its answer, so an inverse needs more care.
_OUTLYING, _INVERSE_OUTLYING = 1 / 3, 1 / 5
#: From some Ritz values, and all of them, to the residuals at which the first have converged.
Goals = Callable[[Array, Array], Array]
# A restart keeps the wanted pairs, and this share of the others.
_KEPT_SHARE = 0.3


class _Outliers(NamedTuple):
    places: Array
    #: Whether they are a cluster of their own, that takes a third of the others' digits.
    is_swamping: bool


def _outliers_of(lanczos: Decomposition, wanted: Array) -> _Outliers | None:
    """Those before a wide gap, or before a slope that takes half the digits of a `wanted` one."""
    eps = epsilon(lanczos.space.dtype)
    share = eps ** (_INVERSE_OUTLYING if lanczos.T.is_inverse else _OUTLYING)
    # They leave a space that is all but invariant.
    if not min(lanczos.lengths) < share**0.5 * lanczos.size * lanczos.unit:
        return None
    least = np.abs(lanczos.values[wanted]).min(initial=math.inf)
    if not least < share * lanczos.size:
        return None
    sizes = np.abs(lanczos.values[lanczos.locked :])
    order = np.argsort(-sizes)
    sizes = sizes[order]
    count = int((sizes > share * sizes[0]).sum())
    # A further copy may be on its way across the gap.
    has_gap = (np.append(sizes, sizes[-1])[2 : count + 2] < share * sizes[:count]).any()
    if not (has_gap or least < eps**0.5 * sizes[0]):
        return None
    is_swamping = bool(has_gap and least < eps**_OUTLYING * sizes[0])
    return _Outliers(np.sort(lanczos.locked + order[:count]), is_swamping)


class Search:
    def __init__(
        self, space: Space, T: HermitianMap, ranking: Ranking, goals: Goals, width: int = 1
    ) -> None:
        """The recurrence takes `width` columns at a time."""
        self.lanczos = Decomposition(space, T, room_for(ranking.k, width, space.n))
        self._space, self._ranking, self._goals_at, self.width = space, ranking, goals, width
        self.is_finished = False
        #: Whether to stop if unwanted values, too many to lock, drown the others in their rounding.
        self.stops_if_swamped = self.is_swamped = False
        #: The largest asymmetry and the largest unwanted value that any round has shown.
        self.asymmetry = self.unwanted_size = 0.0
        #: Leading locked columns that are no candidates.
        self._given = 0
        #: Once every distinct value has been seen: where the last count found something beyond.
        self._edges: Limits | None = None
        #: So many unwanted pairs may yet be locked.
        self.spare_locks = spare_locks(ranking.k, space.n)

    def exclude(self, block: Array) -> bool:
        """Stay orthogonal to these columns. Tells whether the metric allows that."""
        self._given = block.shape[1]
        return self.lanczos.lock_vectors(block, np.zeros(self._given))

    def cycles(
        self, most_steps: float, start: Array | None = None, noise: float = 1.0
    ) -> Iterator[None]:
        """Run, and pause before each restart. No round takes more than `most_steps`.

        `start` holds first columns, of which the share `noise` is random.
        """
        lanczos = self.lanczos
        self._begin(start, noise)
        while lanczos.end > lanczos.locked and self.pace.taken < most_steps:
            before, least = lanczos.steps, lanczos.least_stride(lanczos.known - lanczos.locked)
            lanczos.advance(self.pace.stride(least, most_steps - self.pace.taken))
            self.pace.taken += lanczos.steps - before
            lanczos.solve()
            self._rank()
            if self._deflates_outliers():
                self._begin()
            elif self.is_swamped:
                return
            elif lanczos.is_indefinite:
                if not self._saves_converged():
                    return
            elif pairs := self._settled():
                self._end_round(pairs)
            elif lanczos.is_full and self.pace.taken < most_steps:
                self._note_sizes()
                yield
                lanczos.restart(lanczos.pairs(self._worth_keeping()))
        if not self.is_finished and lanczos.known > lanczos.locked:
            self._note_sizes()

    @property
    def seeks_only_copies(self) -> bool:
        """Whether only further copies are still sought."""
        return self._edges is not None

    @property
    def has_deflated(self) -> bool:
        """Whether any dominant pairs have been locked."""
        return self.lanczos.locked > self._given and not self.seeks_only_copies

    def leaders(self, count: int) -> Array:
        """The places of the best `count` pairs, or of as many as there are."""
        return self._given + self._ranking.widened(count).best(self.lanczos.values[self._given :])

    def progress(self) -> tuple[Array, Array]:
        """The residuals of the best pairs, and their goals."""
        lanczos, best = self.lanczos, self.best
        errors = np.zeros(len(lanczos.values))
        if len(self._new):
            errors[self._new] = lanczos.pairs(self._new).errors
        return errors[best], self._goals(best) if len(self._new) else errors[best]

    def answer(self) -> tuple[Array, Array, Array]:
        """Values, vectors and which have converged, the most wanted first."""
        lanczos, best = self.lanczos, self.best
        vectors = np.empty((self._space.rows, len(best)), self._space.dtype)
        lanczos.write(vectors, best)
        if self.is_finished:
            return lanczos.values[best], vectors, np.ones(len(best), bool)
        converged = np.less_equal(*self.progress())
        converged[-1:] = False  # a rival may yet take its place
        return lanczos.values[best], vectors, converged

    def _begin(self, start: Array | None = None, noise: float = 1.0) -> None:
        block = start
        if block is None or block.shape[1] < self.width:
            block = self._space.random(self.width)
            if start is not None:
                block[:, : start.shape[1]] = start
        self.lanczos.begin(block)
        self._enough_growth = math.log(math.sqrt(self._space.n) / (RISK * noise))
        missing = self._ranking.k - (self.lanczos.locked - self._given)
        self.pace = Pace(self._space.ranks, max(missing, 1), self.width)
        if self.lanczos.is_invariant:
            self._rank()
            self.is_finished = not self.lanczos.is_indefinite

    def _finish(self) -> None:
        self.lanczos.release(self.lanczos.locked)
        self._rank()
        self.is_finished = True

    def _rank(self) -> None:
        """Find the places of the best pairs, and of those among them that are not locked."""
        self.best = self._given + self._ranking.best(self.lanczos.values[self._given :])
        self._new = np.sort(self.best[self.best >= self.lanczos.locked])

    def _goals(self, places: Array) -> Array:
        lanczos = self.lanczos
        goals = self._goals_at(lanczos.values[places], lanczos.values[self._given :])
        return np.maximum(goals, lanczos.noise)

    def _is_short(self, pairs: RitzPairs) -> bool:
        """Whether any of these has yet to reach its goal. The pace is then set by the slowest."""
        if not len(pairs.places):
            return False
        distances, values = pairs.errors / self._goals(pairs.places), self.lanczos.values
        slowest = distances.argmax()
        if distances[slowest] <= 1:
            return False
        place, error = pairs.places[slowest], float(pairs.errors[slowest])
        end = UPPER if 2 * place >= self.lanczos.locked + len(values) else LOWER
        value, gap = float(values[place]), float(abs(values[place] - values[place - end]))
        self.pace.follow(float(distances[slowest]), value, end * error, gap)
        return True

    def _settled(self) -> RitzPairs | None:
        """The new wanted pairs, if this round has nothing more to give."""
        lanczos, new, best = self.lanczos, self._new, self.best
        if lanczos.is_invariant:
            return lanczos.pairs(new)
        if (
            self._awaits_outliers
            or len(best) < self._ranking.k
            or lanczos.known - lanczos.locked < 2
        ):
            return None
        if self._is_short(pairs := lanczos.pairs(new)):
            return None
        return (
            pairs if (self.seeks_only_copies and len(new)) or not self._may_hide_better() else None
        )

    def _may_hide_better(self) -> bool:
        """Not if it would have outgrown all by now, or the last pair before it has converged."""
        lanczos, values = self.lanczos, self.lanczos.values
        converged = values[self._new].tolist()
        for end, bound in (self._edges or self._ranking.bounds(values[self.best])).items():
            shortfall = 0.0 if bound in converged else self._enough_growth - lanczos.growth(bound)
            if shortfall <= 0:
                continue
            rival = lanczos.others(self._new, end)[:1]
            if not len(rival) or self._is_short(lanczos.pairs(rival)):
                self.pace.note(2.0 ** min(shortfall, 100), bound)
                return True
        return False

    def _note_sizes(self, share: float = 1.0) -> None:
        lanczos = self.lanczos
        self.asymmetry = max(self.asymmetry, lanczos.asymmetry)
        for place in {lanczos.locked, len(lanczos.values) - 1}.difference(self._new.tolist()):
            self.unwanted_size = max(self.unwanted_size, share * abs(lanczos.values[place]))

    def _deflates_outliers(self) -> bool:
        """Lock dominant pairs, once they have converged. Until then, nothing else can."""
        lanczos, outliers = self.lanczos, _outliers_of(self.lanczos, self._new)
        self._awaits_outliers = False
        if not outliers:
            return False
        is_unwanted = (outliers.places[:, None] != self._new).all(axis=1)
        if is_unwanted.sum() > self.spare_locks:
            self.is_swamped = self.stops_if_swamped and outliers.is_swamping
            return False
        pairs = lanczos.pairs(outliers.places)
        is_met = (pairs.errors <= self._goals(pairs.places)) | lanczos.is_invariant
        self._awaits_outliers = not is_met.any()
        if not self._awaits_outliers:
            self._note_sizes(epsilon(self._space.dtype) ** 0.5)  # no more is felt of locked ones
            self.spare_locks -= int((is_unwanted & is_met).sum())
            lanczos.lock(pairs.take(is_met))
        return not self._awaits_outliers

    def _saves_converged(self) -> bool:
        """Rounding in the null space of the metric has piled up, unless that is indefinite."""
        pairs = self.lanczos.pairs(self._new)
        is_met = pairs.errors <= self._goals(self._new)
        if not (is_met.any() and self.lanczos.lock(pairs.take(is_met))):
            return False
        self._begin()
        return True

    def _end_round(self, pairs: RitzPairs) -> None:
        lanczos, kept = self.lanczos, self.lanczos.locked + len(pairs.places)
        self._note_sizes()
        if not len(pairs.places):
            self._finish()
            return
        has_enough = len(self.best) == self._ranking.k
        edges, guards = self._plan_count(pairs) if has_enough else ({}, None)
        sound = lanczos.lock(pairs, guards)
        start, is_done = None, not sound or (has_enough and sound == len(pairs.places))
        if is_done and sound and edges:
            start = direction_beyond(lanczos, edges, PATIENCE * lanczos.steps * self.width)
            lanczos.release(kept)
            self._edges, is_done = edges, start is None
        if is_done:
            self._finish()
        else:
            self._begin(start)

    def _plan_count(self, pairs: RitzPairs) -> tuple[Limits, RitzPairs | None]:
        """Its edges and guards. Copies of the last wanted value would only tie with it."""
        lanczos = self.lanczos
        if self._ranking.k == 1 or lanczos.known == self._space.n:
            return {}, None
        places = pairs.places if self.width == 1 else may_lack_copies(lanczos, pairs)
        places = self.best if self.seeks_only_copies else places
        values, bounds = lanczos.values[places], self._ranking.bounds(lanczos.values[self.best])
        if not (edges := edges_inside(values, 2 * self._goals(places), bounds)):
            return {}, None
        guards, edges = guards_for(lanczos, pairs, edges, bounds)
        return edges, guards

    def _worth_keeping(self) -> Array:
        """The new wanted pairs and those after them."""
        lanczos, new = self.lanczos, self._new
        values = lanczos.values[lanczos.locked :]
        count = len(new) + max(int(_KEPT_SHARE * (len(values) - len(new))), 1)
        return np.union1d(new, lanczos.locked + self._ranking.widened(count).best(values))
