"""The extreme eigenvalues, which may lie at either end of the spectrum or at both."""

import numpy as np

from .._krylov.ranking import LOWER, UPPER, Ranking
from .._operators.spectral_bounds import GLANCE, LOOK
from .._rounding import IN_A_VALUE
from .._types import epsilon
from .direct import by_lanczos
from .ends import by_iteration
from .pencil import Found, Pencil
from .signs import has_nothing_beyond, row_sizes, sketch
from .wanted import Wanted

# Ritz values fall short of the eigenvalues, so those above this share of the last one are rivals.
_RIVAL = 0.7


def farthest(pencil: Pencil, wanted: Wanted) -> Found:
    ranking = wanted.ranking
    found, gives_way = by_lanczos(pencil, ranking)
    if gives_way or not found:
        if ranking.sides:
            found = _with_more(pencil, None, dict(zip((LOWER, UPPER), ranking.sides)), found)
        else:
            found = _end_by_end(pencil, ranking, found)
    return found.best(wanted)


def _with_more(
    pencil: Pencil,
    found: Found | None,
    counts: dict[int, int],
    rough: Found | None,
    centre: float = 0.0,
) -> Found:
    """`found`, and so many more from each end."""
    for end, count in counts.items():
        count = min(count, pencil.space.n - (len(found.values) if found else 0))
        if count > 0 and (more := by_iteration(pencil, end, count, found, rough, centre or None)):
            found = found + more if found else more
    assert found
    return found


def _end_by_end(pencil: Pencil, ranking: Ranking, rough: Found | None) -> Found:
    """Ask each end for as many as it seems to hold, and for more until it is shown to have none."""
    k, centre, found = ranking.k, -ranking.offset, None
    if rough:
        above = int(np.count_nonzero(rough.values > centre))
        counts = {UPPER: above, LOWER: k - above}
    else:
        counts = _likely_shares(pencil, k, centre)
    asked = dict.fromkeys(counts, 0)
    while any(counts.values()):
        found = _with_more(pencil, found, counts, None if found else rough, centre)
        if not found.converged.all() or len(found.values) == pencil.space.n:
            break
        distances = np.sort(np.abs(found.values - centre))
        reach = distances[-k] + max(pencil.blur(centre), pencil.tol * distances[-k])
        reach += IN_A_VALUE * epsilon(pencil.space.dtype) * distances[-1]
        for end in counts:
            asked[end] += counts[end]
            beyond = np.count_nonzero(end * (found.values - centre) > reach)
            is_done = beyond < asked[end] or has_nothing_beyond(
                pencil, centre + end * reach, end, found, centre
            )
            counts[end] = 0 if is_done else min(max(asked[end], 1), k - asked[end])
    assert found
    return found


def _likely_shares(pencil: Pencil, k: int, centre: float) -> dict[int, int]:
    """At least k in all. Too many would reach into the bulk, where convergence may be very slow."""
    space, terms = pencil.space, [(1.0, pencil.A), (-centre, pencil.B)]
    pencil.require_hermitian()
    scaling = None if pencil.B.is_identity else row_sizes([(1.0, pencil.B)], space.n)
    seen = sketch(space, terms, GLANCE, scaling)
    if seen[0] >= 0:
        return {UPPER: k, LOWER: 0}
    if seen[-1] <= 0:
        return {LOWER: k, UPPER: 0}
    seen = sketch(space, terms, LOOK, scaling)
    leaders = min(k, (len(seen) + 1) // 2)
    least = _RIVAL * np.sort(np.abs(seen))[-leaders]
    rivals = {end: int((end * seen >= least).sum()) for end in (UPPER, LOWER)}
    return {end: min(k, -(-count * k // leaders)) for end, count in rivals.items()}
