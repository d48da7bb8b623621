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
from .._linalg.threads import on_one_blas_thread
from .._types import DOUBLE_EPS, Array
from .decomposition import Decomposition, RitzPairs, small_product
from .recurrence import Recurrence, Stride

#: The chance that a random vector holds too little of an eigenvector to show it.
RISK = 1e-5
#: An edge lies this share of a gap from the value beside it. Any nearer, and the check is slow.
INTO_GAP = 1 / 8
#: A check this many times as long as the run before it has met a cluster, or nothing.
PATIENCE = 3
#: For each end of the spectrum that matters, a value beyond which something is so.
Limits = dict[int, float]
# More guards than the wanted pairs and so many widen the gap no further.
_SPARE_GUARDS = 8
# They spare the check about this share of the steps before it.
_SPARED = 0.2
# In the units of `maps`, they cost so much once, for each of their coordinates, and for each
# product of one of those with a row.
_CHOICE, _COORDINATE, _COMBINATION = 250_000, 300, 0.17


@dataclass
class _Edge:
    """The polynomials at one edge, by the pivots of ``value - H``."""

    end: int
    value: float
    pivot: float = math.inf
    square: float = 1.0
    total: float = 1.0

    def is_crossed_by(self, alpha: float, last_beta: float, beta: float) -> bool:
        self.pivot = self.value - alpha - last_beta * (last_beta / self.pivot)
        self.square *= self.pivot / beta * (self.pivot / beta) if beta else math.inf
        self.total += self.square
        return not self.end * self.pivot > 0

    def stride(self, total: float, most: int) -> Stride:
        """Until it is crossed, or the last square would make up this total."""
        distance = math.sqrt((total - self.total) / self.square) if self.square else math.inf
        return Stride(most, 1, self.value, distance, self.end, self.pivot)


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
    watched = [_Edge(end, value) for end, value in edges.items()]
    taken, last_beta, first_length, enough = 0, 0.0, _length(recurrence), space.n / RISK**2
    while watched and taken < most_steps:
        slowest = min(watched, key=lambda edge: edge.total)
        alphas = recurrence.walk_in_window(slowest.stride(enough, most_steps - taken))
        first, unit = recurrence.known - len(alphas), recurrence.unit
        for j, (alpha, beta) in enumerate(zip(alphas, recurrence.lengths[taken:]), first):
            for edge in watched:
                if edge.is_crossed_by(alpha / unit, last_beta, beta / unit):
                    return blocks.copy(recurrence.columns[:, j : j + 1])
            last_beta = beta / unit
        taken += len(alphas)
        if recurrence.is_invariant:
            return space.random(1) if recurrence.is_indefinite else None
        # The start is random in the plain inner product, whatever weights the metric has.
        enough = space.n * (_length(recurrence) / first_length / RISK) ** 2
        watched = [edge for edge in watched if edge.total < enough]
    return space.random(1) if watched else None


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


def guards_for(Q: Decomposition, wanted: RitzPairs, edges: Limits) -> Array | None:
    """The coordinates of unwanted vectors whose absence widens the gap of the check, if that pays.

    The Ritz pairs next to the edges meet the rest of the space only through their links. Of all
    their combinations, only ``links / (edge - values)`` can then help a vector across an edge, as
    the Schur complement shows. That one stays in the check, and its complement is taken out.
    """
    space, order, k = Q.space, Q.known - Q.locked, len(wanted.places)
    count = min(k + _SPARE_GUARDS, order - k)
    cost = _CHOICE + count * order * (_COORDINATE + _COMBINATION * space.n)
    if Q.is_invariant or count < 2 or cost > _SPARED * Q.steps * Q.width * Q.step_cost:
        return None
    others = Q.others(wanted.places)
    gaps = np.abs(np.array([*edges.values()]) - Q.values[others, None])
    nearest = np.sort(gaps.min(axis=1).argsort()[:count])
    pairs, gaps = Q.pairs(others[nearest]), [*edges.values()] - Q.values[others[nearest], None]
    # Where values tie, LAPACK may have given a wanted vector once more.
    overlaps = space.ranks.agree(small_product, wanted.vectors.conj().T, pairs.vectors)
    if not (is_other := np.abs(overlaps).max(axis=0) < DOUBLE_EPS**0.5).all():
        pairs, gaps = pairs.take(is_other), gaps[is_other]
    links = Q.links(pairs.vectors).conj().T
    if len(links) <= len(edges) * links.shape[1]:
        return None
    return space.ranks.agree(_complement, Q.coordinates(pairs, purify=False), links, gaps)


@on_one_blas_thread
def _complement(vectors: Array, links: Array, gaps: Array) -> Array:
    """Only its last columns, as many as a block has, are linked to the rest."""
    staying = [links * (np.abs(gap).min() / gap[:, None]) for gap in gaps.T]
    rotation = np.linalg.qr(np.hstack([*staying, links]), "complete")[0]
    return vectors @ rotation[:, : len(staying) * links.shape[1] - 1 : -1]
