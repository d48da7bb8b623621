"""The pairs that have been found, in the memory that the answer will have."""

from math import inf

import numpy as np

from .._linalg import blocks
from .._linalg.vector_space import Space
from .._progress.pairs import Pairs
from .._types import Array


class Harvest:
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
