"""Keeping new eigenvectors orthonormal to all that other slices have found.

A pencil's are so in the form of B, in which each has the square +1 or -1, by its type. Those of a
quadratic need only be independent, which shows in the inner product of the recurrence.
"""

import numpy as np

from .._krylov.maps import Factor
from .._krylov.steps import tolerated_overlap
from .._linalg import blocks
from .._linalg.blas_guard import on_one_blas_thread
from .._linalg.vector_space import reciprocal
from .._transforms.pencil import ShiftInvert
from .._types import Array
from .harvest import Harvest
from .spectrum import Spectrum
from .verdict import WIDTH

# A vector that loses more of its square to the others is a second find of one of them.
_MOST_LOST = 0.5


def orthonormalized(
    spectrum: Spectrum,
    harvest: Harvest,
    block: Array,
    inverse: ShiftInvert,
    memory: blocks.Scratch,
) -> tuple[Array, Array]:
    """The columns that are independent, each orthogonal to those before it, and their places.

    `block` is spoilt.
    """
    problem, form = spectrum.problem, inverse.T.metric or Factor(blocks.copy)
    limit = max(tolerated_overlap(block.dtype), problem.slack)
    if not problem.is_pencil:
        limit = problem.eps**0.25
    elif spectrum.mu > -np.inf:
        form = Factor(spectrum.operators[0])
    pushed = memory.block(len(block), block.shape[1], block.dtype)
    _normalize(block, pushed, form)
    if _takes_out_found(spectrum, inverse, harvest, block, pushed, form, limit):
        _push(pushed, block, form)
    gram = blocks.gram(block, pushed)
    if np.abs(np.abs(gram) - np.eye(len(gram))).max() <= limit:
        return block, np.arange(len(gram))
    places, mix = _gram_schmidt(gram)
    independent = np.empty((len(block), len(places)), block.dtype)
    if len(places):
        blocks.combine(independent, block, mix)
    return independent, places


def _takes_out_found(
    spectrum: Spectrum,
    inverse: ShiftInvert,
    harvest: Harvest,
    block: Array,
    pushed: Array,
    form: Factor,
    limit: float,
) -> bool:
    """One random mixture of the columns shows which old vectors they overlap: few, if any."""
    count = block.shape[1]
    if not harvest.count:
        return False
    witness = np.empty((len(block), 1), block.dtype)
    blocks.combine(witness, block, spectrum.space.rng.standard_normal((count, 1)))
    suspects = np.flatnonzero(_overlaps(spectrum, harvest, form(witness)) > limit)
    for first in range(0, len(suspects), count):
        part = suspects[first : first + count]
        old = blocks.copy(inverse.lifted(harvest.vectors[:, part], harvest.values[part]))
        signs = _normalize(old, np.empty_like(old), form)
        blocks.combine(block, old, -signs[:, None] * blocks.gram(old, pushed), add=True)
    return bool(len(suspects))


def _overlaps(spectrum: Spectrum, harvest: Harvest, pushed: Array) -> Array:
    """The sizes of those between the old vectors and a column, given the form times that."""
    halves = np.ascontiguousarray(pushed.reshape(-1, spectrum.space.n).T)
    peak = np.abs(halves).max() or 1.0
    sums = peak * blocks.gram(harvest.vectors, (halves / peak).astype(harvest.vectors.dtype))
    if spectrum.problem.is_pencil:
        return np.abs(sums[:, 0])
    # The lower half alone has the length |lam - mu|, so none is underrated.
    return np.abs(sums[:, 0] / (harvest.values - spectrum.mu) + sums[:, 1])


def _push(out: Array, block: Array, form: Factor) -> None:
    for first in range(0, block.shape[1], WIDTH):
        blocks.rescale(out[:, first : first + WIDTH], form(block[:, first : first + WIDTH]))


def _normalize(block: Array, pushed: Array, form: Factor) -> Array:
    """Returns the signs of the squares, and leaves the form times `block` in `pushed`."""
    _push(pushed, block, form)
    squares = blocks.dots(block, pushed)
    for each in (block, pushed):
        blocks.rescale(each, each, reciprocal(np.sqrt(np.abs(squares))))
    return np.sign(squares)


@on_one_blas_thread
def _gram_schmidt(gram: Array) -> tuple[Array, Array]:
    """The columns that keep their squares against those before, and what makes them orthonormal."""
    mix, signs = np.eye(len(gram), dtype=gram.dtype, order="F"), np.zeros(len(gram))
    for j, column in enumerate(gram.T):
        taken = signs[:j] * (column[:j].conj() @ mix[:j, :j]).conj()
        square = column[j].real - signs[:j] @ np.abs(taken) ** 2
        if square * np.sign(column[j].real) > 1 - _MOST_LOST:
            mix[:j, j], signs[j] = -mix[:j, :j] @ taken, np.sign(square)
            mix[:, j] /= np.sqrt(abs(square))
    return np.flatnonzero(signs), mix[:, signs != 0]
