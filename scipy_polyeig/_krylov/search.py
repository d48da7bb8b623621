"""Finding the wanted eigenpairs of a map, with every copy.

A *round* grows one Krylov space, with restarts, until its wanted pairs have converged and no better
one can be hiding in it. They are then locked. A space that grew from w random vectors holds only w
copies of an eigenvalue, so the test in `count` looks for more, and another round finds them.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._linalg.vector_space import Space
from .._types import DOUBLE_EPS, Array, epsilon
from .count import RISK, direction_beyond
from .lanczos import Lanczos, RitzPairs
from .maps import HermitianMap
from .pace import Pace
from .projection import product
from .ranking import LOWER, UPPER, Ranking

#: From some Ritz values, and all of them, to the residuals at which the first have converged.
Goals = Callable[[Array, Array], Array]
# A shifted inverse needs nearly three columns for each pair, and then no restart.
_COLUMNS_PER_PAIR, _SPARE_STEPS = 3, 16
# Single columns have at least so many to spare, and up to the second figure while they fit in this
# many numbers: a restart then costs as much as dozens of steps.
_LEAST_SPARE, _MOST_SPARE, _IN_CACHE = 40, 120, 200_000
# A restart keeps the wanted pairs, and this share of the others.
_KEPT_SHARE = 0.3
# The count looks this far into the gap after a value. Any nearer, and a copy would be slow to cross.
_INTO_GAP = 1 / 8
# A count this many times as long as the search has met a cluster, which a round resolves sooner.
_PATIENCE = 3
# Rounding units by which a factorisation may move an eigenvalue.
_VALUE_ROUNDING = 100
# So many columns share a pass over the basis, which is bound by memory once there are many pairs.
_MANY_PAIRS, _SHARED_COLUMNS = 48, 8
# A dense matrix of this order costs so much more than the interpreter that blocks pay.
_LEAST_DENSE = 2000
# A pair is dominant if another has this power of eps times its value. A solve errs by far more than
# eps times its answer, so an inverse needs more care.
_DOMINANCE, _INVERSE_DOMINANCE = 1 / 3, 1 / 5
# A value hardly moves once its residual is this share of the gap to the next.
_SETTLED = 0.1
# Guards cost the count a pass over the locked columns in each step, and spare it some of those.
_GUARDS_PAY = 8


def lanczos_width(columns_per_solve: int, k: int) -> int:
    if columns_per_solve == 1 or k == 1:
        return 1
    return max(columns_per_solve, _SHARED_COLUMNS * (k >= _MANY_PAIRS))


def dense_width(n: int, k: int) -> int:
    """Several columns share a pass over a dense matrix at no cost."""
    return min(max(k // 2, 1), _SHARED_COLUMNS) if n >= _LEAST_DENSE else 1


def room_for(k: int, width: int, n: int) -> int:
    """The columns of a search, with its next block."""
    spare = max(_SPARE_STEPS * width, _LEAST_SPARE, min(_IN_CACHE // n, _MOST_SPARE))
    return min(_COLUMNS_PER_PAIR * k + spare, n + width) + width


class Search:
    def __init__(
        self, space: Space, T: HermitianMap, ranking: Ranking, goals: Goals, width: int = 1
    ) -> None:
        """The recurrence takes `width` columns at a time."""
        self.lanczos = Lanczos(space, T, room_for(ranking.k, width, space.n))
        self._space, self._ranking, self._goals_at, self.width = space, ranking, goals, width
        #: For an inverse: eigenvalues of the pencil that differ by no more than this are ties.
        self.blur = 0.0
        self.is_finished = False
        #: Whether unwanted values, too many to lock, have drowned the wanted ones in their rounding.
        self.is_swamped = self.stops_if_swamped = False
        #: The largest asymmetry and the largest unwanted value that any round has shown.
        self.asymmetry = self.unwanted_size = 0.0
        #: Leading locked columns that are no candidates.
        self._given = 0
        #: Once every distinct value has been seen: where the last count found something beyond.
        self._edges: dict[int, float] | None = None
        self._spare_locks = ranking.k + _IN_CACHE // space.n // _SPARE_STEPS * ranking.k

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
        while not self.is_finished and self.pace.taken < most_steps:
            before, most = lanczos.steps, most_steps - self.pace.taken
            lanczos.advance(
                self.pace.stride(lanczos.least_stride(lanczos.known - lanczos.locked), most)
            )
            self.pace.taken += lanczos.steps - before
            lanczos.solve()
            self.best = self._given + self._ranking.best(lanczos.values[self._given :])
            self._new = np.sort(self.best[self.best >= lanczos.locked])
            if self._sets_dominant_aside():
                self._begin()
            elif self.is_swamped and self.stops_if_swamped:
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
    def is_surveyed(self) -> bool:
        """Whether only further copies are still sought."""
        return self._edges is not None

    @property
    def has_set_aside(self) -> bool:
        """Whether any dominant pairs have been locked."""
        return self.lanczos.locked > self._given and not self.is_surveyed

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
            self._finish()

    def _finish(self) -> None:
        self.is_finished = True
        self.best, self._new = self.leaders(self._ranking.k), np.zeros(0, int)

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
        # It can only move outward, away from its neighbour on the inside.
        end = UPPER if 2 * place >= self.lanczos.locked + len(values) else LOWER
        value, gap = float(values[place]), float(abs(values[place] - values[place - end]))
        is_settled = error < _SETTLED * gap
        move = error * (error / gap) if is_settled else error
        self.pace.note(float(distances[slowest]), value + end * move, is_settled=is_settled)
        return True

    def _settled(self) -> RitzPairs | None:
        """The new wanted pairs, if this round has nothing more to give."""
        lanczos, new, best = self.lanczos, self._new, self.best
        if lanczos.is_invariant:
            return lanczos.pairs(new)
        if self._is_blinded or len(best) < self._ranking.k or lanczos.known - lanczos.locked < 2:
            return None
        # The last is nearly always the slowest, which spares most looks the other vectors.
        if len(new) > 2 and best[-1] >= lanczos.locked and self._is_short(lanczos.pairs(best[-1:])):
            return None
        if self._is_short(pairs := lanczos.pairs(new)):
            return None
        return pairs if (self.is_surveyed and len(new)) or not self._may_hide_better() else None

    def _may_hide_better(self) -> bool:
        """A value beyond a bound, unless it would have outgrown all, or the last before has converged."""
        lanczos, values = self.lanczos, self.lanczos.values
        last_ones = values[self._new].tolist()
        for end, bound in (self._edges or self._ranking.bounds(values[self.best])).items():
            if (
                bound in last_ones
                or (shortfall := self._enough_growth - lanczos.growth(bound)) <= 0
            ):
                continue
            others = self._others(end)
            if not len(others) or self._is_short(lanczos.pairs(others[:1])):
                self.pace.note(2.0 ** min(shortfall, 100), bound)
                return True
        return False

    def _others(self, end: int) -> Array:
        """The Ritz pairs that are not wanted, from this end inwards."""
        is_other = np.arange(len(self.lanczos.values)) >= self.lanczos.locked
        is_other[self._new] = False
        return np.flatnonzero(is_other)[::-end]

    def _note_sizes(self, share: float = 1.0) -> None:
        lanczos = self.lanczos
        self.asymmetry = max(self.asymmetry, lanczos.asymmetry)
        for place in {lanczos.locked, len(lanczos.values) - 1}.difference(self._new.tolist()):
            self.unwanted_size = max(self.unwanted_size, share * abs(lanczos.values[place]))

    def _sets_dominant_aside(self) -> bool:
        """Lock the pairs whose rounding errors would cost smaller wanted ones their digits.

        That is those before a wide gap, or before a slope that takes half of the digits.
        """
        lanczos, eps = self.lanczos, epsilon(self._space.dtype)
        self._is_blinded = False
        share = eps ** (_INVERSE_DOMINANCE if lanczos.T.is_inverse else _DOMINANCE)
        least = np.abs(lanczos.values[self._new]).min(initial=math.inf)
        # Dominant pairs leave a space that is all but invariant.
        is_parted = min(lanczos.lengths) < share**0.5 * lanczos.size * lanczos.unit
        if not (least < share * lanczos.size and is_parted):
            return False
        sizes = np.abs(lanczos.values[lanczos.locked :])
        order = np.argsort(-sizes)
        sizes = sizes[order]
        count = int((sizes > share * sizes[0]).sum())
        # A further copy may be on its way across the gap.
        has_gap = (np.append(sizes, sizes[-1])[2 : count + 2] < share * sizes[:count]).any()
        if not (has_gap or least < eps**0.5 * sizes[0]):
            return False
        places = np.sort(lanczos.locked + order[:count])
        is_unwanted = (places[:, None] != self._new).all(axis=1)
        if is_unwanted.sum() > self._spare_locks:
            self.is_swamped = bool(has_gap and least < eps ** (1 / 3) * sizes[0])
            return False
        pairs = lanczos.pairs(places)
        is_met = (pairs.errors <= self._goals(places)) | lanczos.is_invariant
        if not is_met.any():
            self._is_blinded = True
            return False
        self._note_sizes(eps**0.5)  # which is all that is felt of them, once they are locked
        self._spare_locks -= int((is_unwanted & is_met).sum())
        lanczos.lock(pairs.take(is_met))
        return True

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
        edges = self._edges_to_count(pairs) if has_enough else {}
        sound = lanczos.lock(pairs, self._guards(edges, pairs) if edges else None)
        start, is_done = None, not sound or (has_enough and sound == len(pairs.places))
        if is_done and sound and edges:
            start = direction_beyond(lanczos, edges, _PATIENCE * lanczos.steps * self.width)
            lanczos.release(kept)
            self._edges, is_done = edges, start is None
        if is_done:
            self._finish()
        else:
            self._begin(start)

    def _edges_to_count(self, pairs: RitzPairs) -> dict[int, float]:
        """Just inside the values that beat the last wanted one, and may have further copies."""
        lanczos, values, edges = self.lanczos, self.lanczos.values, {}
        if self._ranking.k == 1 or lanczos.known == self._space.n:
            return {}
        places = self.best if self.is_surveyed else pairs.places
        blurs = 2 * self._goals(places)
        if self.blur:
            blurs = np.maximum(blurs, _VALUE_ROUNDING * self.blur * values[places] * values[places])
        is_open = True
        if self.width > 1 and not self.is_surveyed:
            # Values pass for copies if a small admixture of one would not show in the other.
            reach = (pairs.errors + lanczos.noise) / RISK
            gaps = np.abs(values[places, None] - values[lanczos.locked :])
            is_open = (gaps <= reach[:, None]).sum(axis=1) >= self.width
        self._bounds = self._ranking.bounds(values[self.best])
        for end, bound in self._bounds.items():
            leads = end * (values[places] - bound)
            if len(leads := leads[(leads > blurs) & is_open]):
                edges[end] = bound + end * (1 - _INTO_GAP) * float(leads.min())
        return edges

    def _guards(self, edges: dict[int, float], wanted: RitzPairs) -> RitzPairs | None:
        """Unwanted pairs to take out of the count, which widens its gap. This moves the `edges`.

        Without a pair that has the residual r at the distance d from an edge, the rest of the
        spectrum may fall back by ``r^2 / d``, as its Schur complement shows.
        """
        lanczos, k, chosen = self.lanczos, self._ranking.k, []
        most = min(k + 1, (len(lanczos.values) - lanczos.locked - len(wanted.places)) // 2)
        is_dear = lanczos.step_cost > _GUARDS_PAY * self._space.n * math.sqrt(k)
        if most < 2 or not is_dear or lanczos.least_stride(0) > 2:
            return None
        candidates = {end: self._others(end)[:most] for end in edges}
        pairs = lanczos.pairs(np.sort(np.concatenate([*candidates.values()])))
        # Where values tie, LAPACK may have given a wanted vector once more.
        overlaps = self._space.ranks.agree(product, wanted.vectors.conj().T, pairs.vectors)
        is_other = np.abs(overlaps).max(axis=0) < DOUBLE_EPS**0.5
        ends, places = np.array([*edges])[:, None], np.array([*edges.values()])[:, None]
        # A copy of the last wanted value must stay well inside the edges.
        room = ends * (places - [[self._bounds[end]] for end in edges]) / (2 * len(edges))
        for row, others in enumerate(candidates.values()):
            own = pairs.places.searchsorted(others)
            errors, gaps = pairs.errors[own], ends * (places - lanczos.values[others])
            shares = np.where(is_other[own], errors * (errors / gaps), np.inf)
            falls = np.hstack([0 * ends, shares[:, :-1].cumsum(axis=1)])
            gains = np.where((falls <= room).all(axis=0), gaps[row] - errors - falls[row], -np.inf)
            count = int(gains.argmax())
            for end, fall in zip(edges, falls[:, count].tolist()):
                edges[end] -= end * fall
            chosen += own[:count].tolist()
        return pairs.take(np.sort(chosen)) if chosen else None

    def _worth_keeping(self) -> Array:
        """The new wanted pairs and those after them, with a rival at each end that has a bound."""
        lanczos, new = self.lanczos, self._new
        values = lanczos.values[lanczos.locked :]
        count = len(new) + max(int(_KEPT_SHARE * (len(values) - len(new))), 1)
        kept = {
            *new.tolist(),
            *(lanczos.locked + self._ranking.widened(count).best(values)).tolist(),
        }
        if not self._ranking.sides:
            kept.update(int(self._others(end)[0]) for end in (LOWER, UPPER))
        return np.array(sorted(kept))
