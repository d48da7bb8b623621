"""Keeping new eigenvectors orthonormal to all that other slices have found."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from .._krylov.maps import Factor
from .._krylov.steps import tolerated_overlap
from .._linalg import blocks
from .._linalg.blas_guard import on_one_blas_thread
from .._types import Array
from .harvest import Harvest
from .spectrum import Spectrum

# A vector that loses more of its squared length to the others is a second find of one of them.
_MOST_LOST = 0.5


def orthonormalized(
    spectrum: Spectrum, harvest: Harvest, block: Array, metric: Factor | None, *, is_unit: bool
) -> tuple[Array, Array]:
    """The columns that are independent, each orthogonal to those before it, and their places.

    `block` is spoilt. If it `is_unit`, its columns are orthonormal among themselves already.
    """
    push, places = metric or Factor(blocks.copy), np.arange(block.shape[1])
    limit = max(tolerated_overlap(block.dtype), spectrum.problem.slack)
    if not is_unit:
        blocks.rescale(block, block, _reciprocal_lengths(block, push))
    lost = _take_out_found(spectrum, harvest, block, push, limit)
    if is_unit and lost.max(initial=0) <= limit:
        return block, places
    places, mix = _independent(blocks.gram(block, push(block)))
    independent = np.empty((len(block), len(places)), block.dtype)
    if len(places):
        blocks.combine(independent, block, mix)
    return independent, places


def _take_out_found(
    spectrum: Spectrum, harvest: Harvest, block: Array, push: Factor, limit: float
) -> Array:
    """Returns the squared length that each column has lost.

    One random mixture of the columns shows which old vectors they overlap: few, if any.
    """
    count, lost = block.shape[1], np.zeros(block.shape[1])
    if not harvest.count:
        return lost
    witness = np.empty((len(block), 1), block.dtype)
    blocks.combine(witness, block, spectrum.space.rng.standard_normal((count, 1)))
    overlaps = spectrum.overlaps(harvest.vectors, harvest.values, push(witness))
    suspects = np.flatnonzero(overlaps > limit)
    pushed = push(block) if len(suspects) else block
    for first in range(0, len(suspects), count):
        part = suspects[first : first + count]
        old = blocks.copy(spectrum.lifted(harvest.vectors[:, part], harvest.values[part]))
        blocks.rescale(old, old, _reciprocal_lengths(old, push))
        taken = blocks.gram(old, pushed)
        blocks.combine(block, old, -taken, add=True)
        lost += (np.abs(taken) ** 2).sum(axis=0)
    return lost


def _reciprocal_lengths(block: Array, push: Factor) -> Array:
    squares = blocks.dots(block, push(block))
    return np.where(squares > 0, squares, np.inf) ** -0.5


@on_one_blas_thread
def _independent(gram: Array) -> tuple[Array, Array]:
    """The columns that keep their length against those before, and what makes them orthonormal."""
    factorize, invert = get_lapack_funcs(["potrf", "trtri"], [gram])
    places = np.flatnonzero(gram.diagonal().real > 1 - _MOST_LOST)
    while len(places):
        factor, failure = factorize(gram[np.ix_(places, places)])
        is_short = ~(np.abs(factor.diagonal()) ** 2 > 1 - _MOST_LOST)
        is_short[failure - 1] |= bool(failure)
        if not is_short.any():
            mix = np.zeros((len(gram), len(places)), gram.dtype)
            mix[places] = invert(factor)[0]
            return places, mix
        places = np.delete(places, is_short.argmax())
    return places, gram[:, :0]
