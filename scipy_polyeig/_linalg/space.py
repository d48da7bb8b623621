"""The vector space of a run: its size, its number type, and who holds which rows."""

from dataclasses import dataclass

import numpy as np

from .._types import Array, DType
from . import blocks
from .ranks import Ranks

# The reciprocal of anything smaller would be within a few products of overflow.
_LEAST_INVERTED = 1e-300


@dataclass(frozen=True, eq=False)
class Space:
    ranks: Ranks
    rows: int  # held by this rank
    first_row: int
    n: int
    dtype: DType
    rng: np.random.Generator

    @staticmethod
    def of(rows: int, dtype: DType, ranks: Ranks, rng: np.random.Generator) -> "Space":
        shares = ranks.gather(rows)
        # A stream of this rank's own, unrelated to a start that came from the same seed.
        own = np.random.default_rng([int(rng.integers(2**63)), ranks.rank])
        return Space(ranks, rows, sum(shares[: ranks.rank]), sum(shares), dtype, own)

    @staticmethod
    def serial(n: int, dtype: DType) -> "Space":
        return Space.of(n, dtype, Ranks(), np.random.default_rng(0))

    def empty(self, columns: int, *, by_columns: bool = False) -> Array:
        allocate = blocks.empty_by_columns if by_columns else blocks.empty
        return allocate(self.rows, columns, self.dtype)

    def random(self, columns: int) -> Array:
        """Real even in a complex space, so that real data gives real eigenvectors."""
        return (self.rng.random((self.rows, columns)) - 0.5).astype(self.dtype, copy=False)

    def identity(self) -> Array:
        return np.eye(self.rows, self.n, self.first_row, self.dtype)

    def gram(self, left: Array, right: Array) -> Array:
        return self.ranks.sum(blocks.gram(left, right))

    def dots(self, left: Array, right: Array) -> Array:
        return self.ranks.sum(blocks.dots(left, right))

    def norms(self, block: Array) -> Array:
        return np.sqrt(self.dots(block, block))

    def unit_factors(self, block: Array, squares: Array | None = None) -> Array:
        """What brings each column to a norm of about 1, even if its square is out of range."""
        squares = self.dots(block, block) if squares is None else squares
        is_in_range = all(0 < square < np.inf for square in squares.tolist())
        return 1 / np.sqrt(squares) if is_in_range else reciprocal(self.peaks(block))

    def unit_factor(self, column: Array) -> float:
        return float(self.unit_factors(column)[0])

    def extremes(self, values: Array) -> tuple[float, float]:
        """The least and the greatest of real `values`, over all ranks."""
        own = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
        lows, highs = zip(*self.ranks.gather(own))
        return min(lows), max(highs)

    def peaks(self, block: Array) -> Array:
        """The largest magnitude in each column, which cannot overflow as a norm can."""
        local = np.abs(block).max(axis=0, initial=0).astype(np.float64)
        return np.max(self.ranks.gather(local), axis=0)


def reciprocal(sizes: Array) -> Array:
    """``1 / sizes``, and 1 where there is nothing to scale."""
    return 1 / np.where(sizes > _LEAST_INVERTED, sizes, 1.0)
