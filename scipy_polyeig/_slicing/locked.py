"""The pairs that have been found, and keeping new ones orthonormal to them."""

from math import inf

import numpy as np

from .._lanczos.maps import Factor
from .._lanczos.recurrence import tolerated_overlap
from .._linalg import blocks
from .._linalg.space import Space, reciprocal
from .._linalg.threads import on_one_blas_thread
from .._pairs import Pairs
from .._problem.shift_invert import ShiftInvert
from .._types import Array
from .spectrum import Spectrum

#: So many columns and their images stay in cache.
WIDTH = 16
# A vector that loses more of its square to the others is a second find of one of them.
_MOST_LOST = 0.5


class LockedPairs:
    """Keeps the `capacity` pairs that are nearest to `centre`, which may be infinite."""

    def __init__(self, space: Space, capacity: int, centre: float) -> None:
        self.capacity, self.centre, self.count = capacity, centre, 0
        self._vectors = np.empty((space.rows, capacity), space.dtype, "F")
        self._values, self._norms, self._uncertainties = np.empty((3, capacity))
        self._converged = np.empty(capacity, bool)
        #: The distance of the nearest pair that had to be left out.
        self.runner_up = inf

    @property
    def values(self) -> Array:
        """In no order."""
        return self._values[: self.count]

    @property
    def vectors(self) -> Array:
        return self._vectors[:, : self.count]

    @property
    def horizon(self) -> float:
        """The distance beyond which no pair is wanted."""
        is_full = 0 < self.count == self.capacity
        return float(self.distances(self.values).max()) if is_full else inf

    def distances(self, values: Array | float) -> Array:
        """Up to a constant, if the centre is infinite."""
        if np.isinf(self.centre):
            return -np.sign(self.centre) * values
        return np.abs(values - self.centre)

    def add(self, pairs: Pairs) -> None:
        old, distances = self.count, self.distances(np.append(self.values, pairs.values))
        order = np.argsort(distances, kind="stable")
        kept, left_out = order[: self.capacity], order[self.capacity :]
        self.runner_up = distances[left_out].min(initial=self.runner_up)
        self.count, new = len(kept), np.sort(kept[kept >= old]) - old
        places = np.append(np.arange(old, self.count), left_out[left_out < old])
        pairs = pairs if len(new) == len(pairs.values) else pairs[new]
        if self.count - old == len(places):
            vectors = blocks.as_block(pairs.vectors, self._vectors.dtype)
            blocks.rescale(self._vectors[:, old : self.count], vectors)
        else:
            self._vectors[:, places] = pairs.vectors
        self._values[places], self._norms[places] = pairs.values, pairs.norms
        self._converged[places], self._uncertainties[places] = pairs.converged, pairs.uncertainties

    def pairs(self, keys: Array, *, with_vectors: bool) -> Pairs:
        """Sorted by their `keys`. The vectors are no copy, and change with the next `add`."""
        order = np.argsort(keys, kind="stable")
        if with_vectors:
            blocks.permute_columns(self.vectors, order)
        facts = self._values, self._norms, self._converged, self._uncertainties
        values, norms, converged, uncertainties = ordered = [fact[order] for fact in facts]
        for fact, new in zip(facts, ordered if with_vectors else []):
            fact[: self.count] = new
        vectors = self.vectors if with_vectors else self.vectors[:0]
        return Pairs(values, vectors, norms, converged, uncertainties, np.nan)


def orthonormalized(
    spectrum: Spectrum,
    locked: LockedPairs,
    block: Array,
    inverse: ShiftInvert,
    memory: blocks.Scratch,
) -> tuple[Array, Array]:
    """The columns that are independent, each orthogonal to those before it, and their places.

    A pencil's are so in the form of B, in which each has the square +1 or -1, by its type. Those of
    a quadratic need only be independent, which shows in the inner product of the recurrence.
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
    if _takes_out_found(spectrum, inverse, locked, block, pushed, form, limit):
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
    locked: LockedPairs,
    block: Array,
    pushed: Array,
    form: Factor,
    limit: float,
) -> bool:
    """One random mixture of the columns shows which old vectors they overlap: few, if any."""
    count = block.shape[1]
    if not locked.count:
        return False
    witness = np.empty((len(block), 1), block.dtype)
    blocks.combine(witness, block, spectrum.space.rng.standard_normal((count, 1)))
    suspects = np.flatnonzero(_overlaps(spectrum, locked, form(witness)) > limit)
    for first in range(0, len(suspects), count):
        part = suspects[first : first + count]
        old = blocks.copy(inverse.lifted(locked.vectors[:, part], locked.values[part]))
        signs = _normalize(old, np.empty_like(old), form)
        blocks.combine(block, old, -signs[:, None] * blocks.gram(old, pushed), add=True)
    return bool(len(suspects))


def _overlaps(spectrum: Spectrum, locked: LockedPairs, pushed: Array) -> Array:
    """The sizes of those between the old vectors and a column, given the form times that."""
    halves = np.ascontiguousarray(pushed.reshape(-1, spectrum.space.n).T)
    peak = np.abs(halves).max() or 1.0
    sums = peak * blocks.gram(locked.vectors, (halves / peak).astype(locked.vectors.dtype))
    if spectrum.problem.is_pencil:
        return np.abs(sums[:, 0])
    # The lower half alone has the length |lam - mu|, so none is underrated.
    return np.abs(sums[:, 0] / (locked.values - spectrum.mu) + sums[:, 1])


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
