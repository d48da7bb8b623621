"""The safeguards of Lanczos's method: when to look, what to lock, and when it is done.

A round ends only once no better pair can be hiding in its Krylov space. Outliers are locked before
all others, since their rounding errors would swamp those.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg.space import Space
from .._pairs import Pairs
from .._stop import Ending, Reason, Switch
from .._types import Array, epsilon
from .._which import LOWER, UPPER, Extreme
from .decomposition import Decomposition, RitzPairs, room_for, spare_locks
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
from .recurrence import Stride

# A pair is an outlier if another has this power of eps times its value. A solve errs by far more
# than eps times its answer, so an inverse needs more care.
_OUTLYING, _INVERSE_OUTLYING = 1 / 3, 1 / 5
#: From some Ritz values, and all of them, to the residuals at which the first have converged.
Goals = Callable[[Array, Array], Array]
# A restart keeps the wanted pairs, and this share of the others.
_KEPT_SHARE = 0.3
# Each step of the check takes up some of the locked pairs' residuals. An overlap of so many times
# as much may stay, since it changes the check's values only by its square.
_HEADROOM = 10


class _Outliers(NamedTuple):
    places: Array
    #: Whether they are a cluster of their own, that takes a third of the others' digits.
    is_swamping: bool


def _outliers_of(Q: Decomposition, wanted: Array) -> _Outliers | None:
    """Those before a wide gap, or before a slope that takes half the digits of a `wanted` one."""
    eps = epsilon(Q.space.dtype)
    share = eps ** (_INVERSE_OUTLYING if Q.T.is_inverse else _OUTLYING)
    # They leave a space that is all but invariant.
    if not min(Q.lengths) < share**0.5 * Q.size * Q.unit:
        return None
    least = np.abs(Q.values[wanted]).min(initial=math.inf)
    if not least < share * Q.size:
        return None
    sizes = np.abs(Q.values[Q.locked :])
    order = np.argsort(-sizes)
    sizes = sizes[order]
    count = int((sizes > share * sizes[0]).sum())
    # A further copy may be on its way across the gap.
    has_gap = (np.append(sizes, sizes[-1])[2 : count + 2] < share * sizes[:count]).any()
    if not (has_gap or least < eps**0.5 * sizes[0]):
        return None
    is_swamping = bool(has_gap and least < eps**_OUTLYING * sizes[0])
    return _Outliers(np.sort(Q.locked + order[:count]), is_swamping)


class LanczosControl:
    def __init__(
        self,
        space: Space,
        T: HermitianMap,
        which: Extreme,
        goals: Goals,
        most_steps: float,
        width: int = 1,
    ) -> None:
        """No round takes more than `most_steps`, each of `width` columns."""
        self.Q = Decomposition(space, T, room_for(which.k, width, space.n))
        self._space, self._which, self._goals_at = space, which, goals
        self.most_steps, self.width = most_steps, width
        #: Asked before each restart whether there is a reason to end the run.
        self.objection: Callable[[LanczosControl], Reason | None] = lambda _: None
        #: Whether to stop if unwanted values, too many to lock, drown the others in their rounding.
        self.stops_if_swamped = False
        #: So many unwanted pairs may yet be locked.
        self.spare_locks = spare_locks(which.k, space.n)
        #: The largest asymmetry and the largest unwanted value that any round has shown.
        self.asymmetry = self.unwanted_size = 0.0
        self._reason: Reason | None = None
        #: Leading locked columns that are no candidates.
        self._given = 0
        #: Once every distinct value has been seen: where the last check found something beyond.
        self._edges: Limits | None = None

    def exclude(self, block: Array) -> bool:
        """Stay orthogonal to these columns. Tells whether the metric allows that."""
        self._given = block.shape[1]
        return self.Q.lock_vectors(block, np.zeros(self._given))

    def begin_round(self, start: Array | None = None, noise: float = 1.0) -> None:
        block = start
        if block is None or block.shape[1] < self.width:
            block = self._space.random(self.width)
            if start is not None:
                block[:, : start.shape[1]] = start
        self.Q.begin(block)
        self._enough_growth = math.log(math.sqrt(self._space.n) / (RISK * noise))
        missing = self._which.k - (self.Q.locked - self._given)
        self.pace = Pace(self._space.ranks, max(missing, 1), self.width)
        self._steps_before = self.Q.steps
        if self.Q.is_invariant:
            self._rank()
            self._reason = Ending.BREAKDOWN if self.Q.is_indefinite else Ending.CONVERGED

    def next_stride(self) -> Stride | None:
        """The steps to take before the next look at the Ritz values; None if the run is over."""
        Q, left = self.Q, self.most_steps - self.pace.taken
        if not self._reason and left <= 0:
            self._reason = Ending.MAXITER
            if Q.known > Q.locked:
                self._note_sizes()
        if self._reason:
            return None
        return self.pace.stride(Q.least_stride(Q.known - Q.locked), left, is_priced=Q.T.is_priced)

    def review(self) -> bool:
        """Rank new Ritz values. False if outliers or a breakdown have ended the round."""
        self.pace.taken = self.Q.steps - self._steps_before
        self._rank()
        if self._deflates_outliers():
            self.begin_round()
        elif self.Q.is_indefinite and not self._reason:
            if self._saves_converged():
                self.begin_round()
            else:
                self._reason = Ending.BREAKDOWN
        else:
            return not self._reason
        return False

    def converged(self) -> RitzPairs | None:
        """The new wanted pairs, if this round has nothing more to give."""
        Q, new, best = self.Q, self._new, self.best
        if Q.is_invariant:
            return Q.pairs(new)
        if self._awaits_outliers or len(best) < self._which.k or Q.known - Q.locked < 2:
            return None
        if self._is_short(pairs := Q.pairs(new)):
            return None
        is_settled = (self.seeks_only_copies and len(new)) or not self._may_hide_better()
        return pairs if is_settled else None

    def lock(self, pairs: RitzPairs) -> None:
        """With the guards that will shorten the check for missed eigenvalues."""
        Q, count, has_enough = self.Q, len(pairs.places), len(self.best) == self._which.k
        self._note_sizes()
        self._check: Limits = {}
        self._lacks_pairs = False
        if count:
            edges, guards = self._plan_check(pairs) if has_enough else ({}, None)
            sound = Q.lock(pairs, guards)
            self._lacks_pairs = bool(sound) and not (has_enough and sound == count)
            self._check = edges if sound else {}

    def missed_direction(self) -> Array | None:
        """First columns for another round, or None if the locked pairs are all that is wanted."""
        Q = self.Q
        if self._lacks_pairs:
            return self._space.empty(0)
        if self._check:
            self._edges = self._check
            direction = direction_beyond(Q, self._edges, PATIENCE * Q.steps * self.width)
            Q.release_guards()
            if direction is not None:
                return direction
        Q.release_guards()
        self._rank()
        self._reason = Ending.CONVERGED
        return None

    def allows_restart(self) -> bool:
        if self.pace.taken >= self.most_steps:
            return False
        self._note_sizes()
        self._reason = self.objection(self)
        return not self._reason

    def worth_keeping(self) -> RitzPairs:
        """The new wanted pairs and those after them."""
        Q, new = self.Q, self._new
        values = Q.values[Q.locked :]
        count = len(new) + max(int(_KEPT_SHARE * (len(values) - len(new))), 1)
        return Q.pairs(np.union1d(new, Q.locked + self._which.widened(count).best(values)))

    def outcome(self) -> tuple[Array, Reason]:
        assert self._reason
        return self.best, Ending.BREAKDOWN if self.Q.is_indefinite else self._reason

    @property
    def seeks_only_copies(self) -> bool:
        """Whether only further copies are still sought."""
        return self._edges is not None

    @property
    def has_deflated(self) -> bool:
        """Whether any outliers have been locked."""
        return self.Q.locked > self._given and not self.seeks_only_copies

    def leaders(self, count: int) -> Array:
        """The places of the best `count` pairs, or of as many as there are."""
        return self._given + self._which.widened(count).best(self.Q.values[self._given :])

    def progress(self) -> tuple[Array, Array]:
        """The residuals of the best pairs, and their goals."""
        Q, best = self.Q, self.best
        errors = np.zeros(len(Q.values))
        if len(self._new):
            errors[self._new] = Q.pairs(self._new).errors
        return errors[best], self._goals(best) if len(self._new) else errors[best]

    def pairs(self, places: Array) -> Pairs:
        """The best ones, once the run is over."""
        vectors = np.empty((self._space.rows, len(places)), self._space.dtype)
        self.Q.write(vectors, places)
        converged = np.ones(len(places), bool)
        if self._reason is not Ending.CONVERGED:
            converged = np.less_equal(*self.progress())
            converged[-1:] = False  # a rival may yet take its place
        return Pairs.unmeasured(self.Q.values[places], vectors, converged)

    def _rank(self) -> None:
        """Find the places of the best pairs, and of those among them that are not locked."""
        self.best = self._given + self._which.best(self.Q.values[self._given :])
        self._new = np.sort(self.best[self.best >= self.Q.locked])

    def _goals(self, places: Array) -> Array:
        Q = self.Q
        goals = self._goals_at(Q.values[places], Q.values[self._given :])
        return np.maximum(goals, Q.noise)

    def _is_short(self, pairs: RitzPairs) -> bool:
        """Whether any of these has yet to reach its goal. The pace is then set by the slowest."""
        if not len(pairs.places):
            return False
        distances, values = pairs.errors / self._goals(pairs.places), self.Q.values
        slowest = distances.argmax()
        if distances[slowest] <= 1:
            return False
        place, error = pairs.places[slowest], float(pairs.errors[slowest])
        end = UPPER if 2 * place >= self.Q.locked + len(values) else LOWER
        value, gap = float(values[place]), float(abs(values[place] - values[place - end]))
        self.pace.follow(float(distances[slowest]), value, end * error, gap)
        return True

    def _may_hide_better(self) -> bool:
        """Not if it would have outgrown all by now, or the last pair before it has converged."""
        Q, values = self.Q, self.Q.values
        converged = values[self._new].tolist()
        for end, bound in (self._edges or self._which.bounds(values[self.best])).items():
            shortfall = 0.0 if bound in converged else self._enough_growth - Q.growth(bound)
            if shortfall <= 0:
                continue
            rival = Q.others(self._new, end)[:1]
            if not len(rival) or self._is_short(Q.pairs(rival)):
                self.pace.note(2.0 ** min(shortfall, 100), bound)
                return True
        return False

    def _note_sizes(self, share: float = 1.0) -> None:
        Q = self.Q
        self.asymmetry = max(self.asymmetry, Q.asymmetry)
        for place in {Q.locked, len(Q.values) - 1}.difference(self._new.tolist()):
            self.unwanted_size = max(self.unwanted_size, share * abs(Q.values[place]))

    def _deflates_outliers(self) -> bool:
        """Lock outliers, once they have converged. Until then, nothing else can."""
        Q, outliers = self.Q, _outliers_of(self.Q, self._new)
        self._awaits_outliers = False
        if not outliers:
            return False
        is_unwanted = (outliers.places[:, None] != self._new).all(axis=1)
        if is_unwanted.sum() > self.spare_locks:
            if self.stops_if_swamped and outliers.is_swamping:
                self._reason = Switch.NEW_SHIFT
            return False
        pairs = Q.pairs(outliers.places)
        is_met = (pairs.errors <= self._goals(pairs.places)) | Q.is_invariant
        self._awaits_outliers = not is_met.any()
        if not self._awaits_outliers:
            self._note_sizes(epsilon(self._space.dtype) ** 0.5)  # no more is felt of locked ones
            self.spare_locks -= int((is_unwanted & is_met).sum())
            Q.lock(pairs.take(is_met))
        return not self._awaits_outliers

    def _saves_converged(self) -> bool:
        """Rounding in the null space of the metric has piled up, unless that is indefinite."""
        pairs = self.Q.pairs(self._new)
        is_met = pairs.errors <= self._goals(self._new)
        return bool(is_met.any() and self.Q.lock(pairs.take(is_met)))

    def _plan_check(self, pairs: RitzPairs) -> tuple[Limits, Array | None]:
        """Its edges and guards. Copies of the last wanted value would only tie with it."""
        Q = self.Q
        if self._which.k == 1 or Q.known == self._space.n:
            return {}, None
        places = pairs.places if self.width == 1 else may_lack_copies(Q, pairs)
        places = self.best if self.seeks_only_copies else places
        values, bounds = Q.values[places], self._which.bounds(Q.values[self.best])
        edges = edges_inside(values, 2 * self._goals(places), bounds)
        Q.overlap = max(Q.overlap, _HEADROOM * float(pairs.errors.max()) / Q.size)
        return edges, guards_for(Q, pairs, edges) if edges else None
