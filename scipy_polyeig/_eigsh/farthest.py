"""The eigenvalues farthest from a point, which may lie at either end of the spectrum."""

import numpy as np

from .._automatic.graph_shape import GraphShape
from .._operators.operator import SparseOperator
from .._subspace.block_lanczos import BlockLanczos, lanczos_width
from .._types import Array, epsilon
from .ends import LOWER, UPPER, noisy_start, outermost
from .pencil import Found, Pencil
from .signs import has_nothing_beyond, row_sizes, sketch
from .two_sided import NARROWEST, TwoSidedSearch
from .wanted import Wanted

# One Krylov space serves both ends, but dense work soon outweighs that. So the filter takes over
# after this many steps, and takes a graph of this diameter at once, since that would need them.
_MOST_STEPS, _LONG_WAY = 800, 80
# Rounding units in a residual, and in a value at the edge of the wanted ones.
_RESIDUAL_ROUNDING, _VALUE_ROUNDING = 32, 1000
# Lanczos steps to see whether a spectrum has both signs, and to see how they share its extremes.
_GLANCE, _LOOK = 6, 20
# Ritz values fall short of the eigenvalues, so those above this share of the last one are rivals.
_RIVAL = 0.7


def farthest(pencil: Pencil, wanted: Wanted) -> Found:
    """Pairs that include the wanted ones."""
    if pencil.B.is_identity and not _is_like_a_fine_mesh(pencil):
        found = _in_one_space(pencil, wanted)
        if found.converged.all() or pencil.steps <= _MOST_STEPS:
            return found
    return _end_by_end(pencil, wanted)


def _is_like_a_fine_mesh(pencil: Pencil) -> bool:
    A = pencil.A
    return (
        isinstance(A, SparseOperator)
        and GraphShape.of(A.matrix.absolute().scipy).diameter > _LONG_WAY
    )


def _in_one_space(pencil: Pencil, wanted: Wanted) -> Found:
    space, centre = pencil.space, wanted.centre

    def product(block: Array) -> Array:
        image = pencil.A(block if pencil.A.is_explicit else block.copy())
        return image - centre * block if centre else image

    def goals(values: Array) -> Array:
        norm = np.abs(values + centre).max() + abs(centre)
        return np.maximum(
            pencil.tol * np.abs(values), _RESIDUAL_ROUNDING * epsilon(space.dtype) * norm
        )

    width = lanczos_width(NARROWEST * (2 if pencil.A.is_dense else 1), wanted.k)
    search = TwoSidedSearch(
        BlockLanczos(space, product, None, width, wanted.k, exact=None), wanted, goals
    )
    search.run(min(pencil.steps, _MOST_STEPS), noisy_start(pencil))
    values, vectors, converged = search.answer()
    return Found(values + centre, vectors, converged)


def _end_by_end(pencil: Pencil, wanted: Wanted) -> Found:
    """Ask each end for as many as it seems to hold, and for more until it is shown to have none."""
    k, centre = wanted.k, wanted.centre
    counts, found = _likely_shares(pencil, wanted), None
    asked = dict.fromkeys(counts, 0)
    while any(counts.values()):
        found = outermost(pencil, counts, found, centre)
        if not found.converged.all() or len(found.values) == pencil.space.n:
            break
        distances = np.sort(np.abs(wanted.scores(found.values)))
        reach = distances[-k] + max(pencil.blur, pencil.tol * distances[-k])
        reach += _VALUE_ROUNDING * epsilon(pencil.space.dtype) * distances[-1]
        for end in counts:
            asked[end] += counts[end]
            beyond = np.count_nonzero(end * (found.values - centre) > reach)
            is_done = beyond < asked[end] or has_nothing_beyond(
                pencil, centre + end * reach, end, found, centre
            )
            counts[end] = 0 if is_done else min(max(asked[end], 1), k - asked[end])
    assert found
    return found


def _likely_shares(pencil: Pencil, wanted: Wanted) -> dict[int, int]:
    """At least k in all. Too many would reach into the bulk, where convergence may be very slow."""
    k, space, terms = wanted.k, pencil.space, [(1.0, pencil.A), (-wanted.centre, pencil.B)]
    scaling = None if pencil.B.is_identity else row_sizes([(1.0, pencil.B)], space.n)
    seen = sketch(space, terms, _GLANCE, scaling)
    if seen[0] >= 0:
        return {UPPER: k, LOWER: 0}
    if seen[-1] <= 0:
        return {LOWER: k, UPPER: 0}
    seen = sketch(space, terms, _LOOK, scaling)
    leaders = min(k, (len(seen) + 1) // 2)
    least = _RIVAL * np.sort(np.abs(seen))[-leaders]
    rivals = {end: int((end * seen >= least).sum()) for end in (UPPER, LOWER)}
    return {end: min(k, -(-count * k // leaders)) for end, count in rivals.items()}
