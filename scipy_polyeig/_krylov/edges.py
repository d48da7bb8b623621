"""Where the count looks for further copies, and which pairs are taken out of its way."""

import math

import numpy as np

from .._types import DOUBLE_EPS, Array
from .count import INTO_GAP, RISK
from .lanczos import Lanczos, RitzPairs
from .projection import product

#: For each end of the spectrum that matters, a value beyond which something is so.
Limits = dict[int, float]
# Guards cost the count a pass over the locked columns in each step, and spare it some of those.
_GUARDS_PAY = 8


def may_lack_copies(lanczos: Lanczos, pairs: RitzPairs) -> Array:
    """Those that have shown up as often as the space has grown from random vectors."""
    # Values pass for copies if a small admixture of one would not show in the other.
    values, reach = lanczos.values, (pairs.errors + lanczos.noise) / RISK
    gaps = np.abs(values[pairs.places, None] - values[lanczos.locked :])
    return pairs.places[(gaps <= reach[:, None]).sum(axis=1) >= lanczos.width]


def edges_inside(values: Array, blurs: Array, bounds: Limits) -> Limits:
    """Just inside the `values` that beat the `bounds` by more than their `blurs`."""
    edges = {}
    for end, bound in bounds.items():
        leads = end * (values - bound)
        if len(leads := leads[leads > blurs]):
            edges[end] = bound + end * (1 - INTO_GAP) * float(leads.min())
    return edges


def guards_for(
    lanczos: Lanczos, wanted: RitzPairs, edges: Limits, bounds: Limits
) -> tuple[RitzPairs | None, Limits]:
    """Unwanted pairs whose absence widens the gap of the count, and the edges that it then needs.

    Without a pair that has the residual r at the distance d from an edge, the rest of the spectrum
    may fall back by ``r^2 / d``, as its Schur complement shows.
    """
    space, k = lanczos.space, len(wanted.places)
    most = min(k + 1, (len(lanczos.values) - lanczos.locked - k) // 2)
    is_dear = lanczos.step_cost > _GUARDS_PAY * space.n * math.sqrt(k)
    if most < 2 or not is_dear or lanczos.least_stride(0) > 2:
        return None, edges
    candidates = [lanczos.others(wanted.places, end)[:most] for end in edges]
    pairs = lanczos.pairs(np.sort(np.concatenate(candidates)))
    # Where values tie, LAPACK may have given a wanted vector once more.
    overlaps = space.ranks.agree(product, wanted.vectors.conj().T, pairs.vectors)
    is_other = np.abs(overlaps).max(axis=0) < DOUBLE_EPS**0.5

    ends, limits = np.array([*edges.items()]).T[:, :, None]
    # A copy of the last wanted value must stay well inside the edges.
    room = ends * (limits - [[bounds[end]] for end in edges]) / (2 * len(edges))
    chosen: list[int] = []
    total = np.zeros(len(edges))
    for row, others in enumerate(candidates):
        own = pairs.places.searchsorted(others)
        errors, gaps = pairs.errors[own], ends * (limits - lanczos.values[others])
        shares = np.where(is_other[own], errors * (errors / gaps), np.inf)
        falls = np.hstack([0 * ends, shares[:, :-1].cumsum(axis=1)])  # (edges, guards taken)
        gains = np.where((falls <= room).all(axis=0), gaps[row] - errors - falls[row], -np.inf)
        count = int(gains.argmax())
        chosen, total = [*chosen, *own[:count]], total + falls[:, count]
    moved = {end: edge - end * fall for (end, edge), fall in zip(edges.items(), total.tolist())}
    return pairs.take(np.sort(chosen)) if chosen else None, moved
