"""The way between the user's unknowns and the equilibrated ones that the iteration sees."""

import numpy as np

from .._linalg import blocks
from .._linalg.csr import Csr
from .._linalg.space import Space, reciprocal
from .._types import Array


class DiagonalScaling:
    """``x = D z`` for the user's x and our z, so that our residual is D times theirs."""

    def __init__(self, space: Space, factors: Array, penalty_rows: Array) -> None:
        """`factors` (rows,) is the diagonal of D, and `penalty_rows` (rows,) is of bool."""
        self._space, self._factors = space, factors
        self.penalty_rows = np.flatnonzero(penalty_rows)
        self.has_penalties = any(space.ranks.gather(bool(penalty_rows.any())))
        least, most = space.extremes(factors)
        #: The largest factor over the least.
        self.contrast = most / least
        self._lengths = _Weights(space, factors)
        self._residuals = _Weights(space, 1 / factors)
        self._free_residuals = self._residuals
        if self.has_penalties:
            self._free_residuals = _Weights(space, ~penalty_rows / factors)

    def to_user(self, vectors: Array) -> Array:
        return np.multiply(vectors, self._factors[:, None], out=np.empty_like(vectors))

    def from_user(self, vectors: Array) -> Array:
        """In double precision, whose range needs no care."""
        return vectors / self._factors[:, None]

    def scaled(self, matrix: Csr) -> Csr:
        """``D matrix D``, which is ours for one of the user's."""
        return matrix.scaled(self._factors, self._factors)

    def divided(self, block: Array) -> Array:
        """``inv(D) block``, up to a factor in each column that keeps it within range.

        This takes the user's vectors to ours, and our residuals to the user's.
        """
        return self._rows_times(block, 1 / self._factors)

    def multiplied(self, block: Array) -> Array:
        """``D block``, in the same way."""
        return self._rows_times(block, self._factors)

    def _rows_times(self, block: Array, factors: Array) -> Array:
        block = block * reciprocal(self._space.peaks(block)) * factors[:, None]
        return (block * reciprocal(self._space.peaks(block))).astype(self._space.dtype, order="C")

    def squared_lengths(self, vectors: Array, work: Array) -> Array:
        """This rank's share of the squared norms that the user would find. `work` is spoilt."""
        return self._lengths.squares(vectors, work)

    def squared_residuals(self, block: Array, work: Array, *, with_penalties: bool) -> Array:
        """The same for residuals or products, perhaps without their penalty rows."""
        return (self._residuals if with_penalties else self._free_residuals).squares(block, work)


class _Weights:
    def __init__(self, space: Space, weights: Array) -> None:
        self._largest = space.extremes(weights)[1] or 1.0
        self._matrix = Csr.from_diagonal(weights / self._largest).in_precision(space.dtype)

    def squares(self, block: Array, work: Array) -> Array:
        self._matrix.step(work, block)
        return blocks.dots(work, work) * self._largest**2
