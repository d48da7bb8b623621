"""The check for missed eigenvalues: whether a map has any beyond an edge.

From a random start, column j of the recurrence is ``p_j(T)`` times that start. An eigenvector with
the value t can hold at most ``1 / sum_j p_j(t)^2`` of the start's squared length, and beyond the
last Ritz value that sum grows with t. So either a Ritz value crosses the edge, or the sum there
becomes so large that a random vector cannot have held so little. Nothing need be stored for that.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._linalg import blocks
from .._types import DOUBLE_EPS, Array
from .decomposition import Decomposition, RitzPairs, small_product
from .pace import FIRST_STEPS, OF_PREDICTED
from .recurrence import Recurrence

#: The chance that a random vector holds too little of an eigenvector to show it.
RISK = 1e-5
#: An edge lies this share of a gap from the value beside it. Any nearer, and the check is slow.
INTO_GAP = 1 / 8
#: A check this many times as long as the run before it has met a cluster, or nothing.
PATIENCE = 3
#: For each end of the spectrum that matters, a value beyond which something is so.
Limits = dict[int, float]
# Guards cost the check a pass over the locked columns in each step, and spare it some of those.
_GUARDS_PAY = 8


@dataclass
class _Edge:
    """The polynomials at one edge, by the pivots of ``end * (value - H)``."""

    end: int
    value: float
    pivot: float = math.inf
    square: float = 1.0
    total: float = 1.0
    rate: float = 0.0

    def is_crossed_by(self, alpha: float, last_beta: float, beta: float) -> bool:
        self.pivot = self.end * (self.value - alpha) - last_beta * (last_beta / self.pivot)
        self.rate = self.pivot / beta * (self.pivot / beta) if beta else math.inf
        self.square *= self.rate
        self.total += self.square
        return not self.pivot > 0

    def steps_to(self, total: float) -> float:
        return math.log(total / self.total) / math.log(self.rate) if self.rate > 1 else math.inf


def direction_beyond(
    recurrence: Recurrence, edges: dict[int, float], most_steps: int
) -> Array | None:
    """None if only locked pairs lie beyond the `edges` at these ends.

    Otherwise, or if the steps did not tell, a column that is rich in what may lie there.
    """
    space = recurrence.space
    recurrence.begin(space.random(1), is_stored=False)
    if recurrence.is_invariant:
        return space.random(1) if recurrence.is_indefinite else None
    watched = [_Edge(end, value * recurrence.unit) for end, value in edges.items()]
    stride, taken, last_beta, first_length = FIRST_STEPS, 0, 0.0, _length(recurrence)
    while True:
        unit, alphas = recurrence.unit, recurrence.walk_in_window(stride)
        for edge in watched:  # the first steps of a recurrence may change its unit
            edge.value *= recurrence.unit / unit
        first = recurrence.known - len(alphas)
        for j, (alpha, beta) in enumerate(zip(alphas, recurrence.lengths[taken:]), first):
            if any(edge.is_crossed_by(alpha, last_beta, beta) for edge in watched):
                return blocks.copy(recurrence.columns[:, j : j + 1])
            last_beta = beta
        taken += len(alphas)
        if recurrence.is_invariant:
            return space.random(1) if recurrence.is_indefinite else None
        # The start is random in the plain inner product, whatever weights the metric has.
        enough = space.n * (_length(recurrence) / first_length / RISK) ** 2
        watched = [edge for edge in watched if edge.total < enough]
        if not watched:
            return None
        if taken >= most_steps:
            return space.random(1)
        left = space.ranks.agree(max, (edge.steps_to(enough) for edge in watched))
        stride = max(int(min(OF_PREDICTED * left, taken)), recurrence.least_stride(0))


def _length(recurrence: Recurrence) -> float:
    """Of the next column."""
    if not recurrence.T.metric:
        return 1.0
    return float(
        recurrence.space.norms(
            blocks.copy(recurrence.columns[:, recurrence.known : recurrence.end])
        )[0]
    )


def may_lack_copies(Q: Decomposition, pairs: RitzPairs) -> Array:
    """Those that have shown up as often as the space has grown from random vectors."""
    # Values pass for copies if a small admixture of one would not show in the other.
    values, reach = Q.values, (pairs.errors + Q.noise) / RISK
    gaps = np.abs(values[pairs.places, None] - values[Q.locked :])
    return pairs.places[(gaps <= reach[:, None]).sum(axis=1) >= Q.width]


def edges_inside(values: Array, errors: Array, bounds: Limits) -> Limits:
    """Just inside the `values` that beat the `bounds` by more than their `errors`."""
    edges = {}
    for end, bound in bounds.items():
        leads = end * (values - bound)
        if len(leads := leads[leads > errors]):
            edges[end] = bound + end * (1 - INTO_GAP) * float(leads.min())
    return edges


def guards_for(
    Q: Decomposition, wanted: RitzPairs, edges: Limits, bounds: Limits
) -> tuple[RitzPairs | None, Limits]:
    """Unwanted pairs whose absence widens the gap of the check, and the edges that it then needs.

    Without a pair that has the residual r at the distance d from an edge, the rest of the spectrum
    may fall back by ``r^2 / d``, as its Schur complement shows.
    """
    space, k = Q.space, len(wanted.places)
    most = min(k + 1, (len(Q.values) - Q.locked - k) // 2)
    is_expensive = Q.step_cost > _GUARDS_PAY * space.n * math.sqrt(k)
    if most < 2 or not is_expensive or Q.least_stride(0) > 2:
        return None, edges
    candidates = [Q.others(wanted.places, end)[:most] for end in edges]
    pairs = Q.pairs(np.sort(np.concatenate(candidates)))
    # Where values tie, LAPACK may have given a wanted vector once more.
    overlaps = space.ranks.agree(small_product, wanted.vectors.conj().T, pairs.vectors)
    is_other = np.abs(overlaps).max(axis=0) < DOUBLE_EPS**0.5

    ends, limits = np.array([*edges.items()]).T[:, :, None]
    # A copy of the last wanted value must stay well inside the edges.
    room = ends * (limits - [[bounds[end]] for end in edges]) / (2 * len(edges))
    chosen: list[int] = []
    total = np.zeros(len(edges))
    for row, others in enumerate(candidates):
        own = pairs.places.searchsorted(others)
        errors, gaps = pairs.errors[own], ends * (limits - Q.values[others])
        shares = np.where(is_other[own], errors * (errors / gaps), np.inf)
        falls = np.hstack([0 * ends, shares[:, :-1].cumsum(axis=1)])  # (edges, guards taken)
        gains = np.where((falls <= room).all(axis=0), gaps[row] - errors - falls[row], -np.inf)
        count = int(gains.argmax())
        chosen, total = [*chosen, *own[:count]], total + falls[:, count]
    moved = {end: edge - end * fall for (end, edge), fall in zip(edges.items(), total.tolist())}
    return pairs.take(np.sort(chosen)) if chosen else None, moved
