"""Which Ritz values are wanted."""

from dataclasses import dataclass
from math import inf

import numpy as np

from ._types import Array

#: Ends of a spectrum, as the direction in which they lie.
LOWER, UPPER = -1, 1


@dataclass(frozen=True)
class Ranking:
    """The k most extreme *scores*, which are the eigenvalues of the map plus `offset`."""

    k: int
    #: How many of the lowest and of the highest scores; or None, for the largest in magnitude.
    sides: tuple[int, int] | None
    offset: float = 0.0

    @staticmethod
    def at(end: int, k: int) -> "Ranking":
        return Ranking(k, (k, 0) if end == LOWER else (0, k))

    def best(self, values: Array) -> Array:
        """The places of the wanted ones: the most wanted first, at each side."""
        if not self.sides:
            return (-np.abs(values + self.offset)).argsort(kind="stable")[: self.k]
        (low, high), order = self.sides, values.argsort(kind="stable")
        return np.concatenate([order[:low], order[low:][::-1][:high]])

    def bounds(self, best: Array) -> dict[int, float]:
        """Given the k best values in that order: for each end, that beyond which one is better."""
        if not self.sides:
            reach = abs(float(best[-1]) + self.offset)
            return {LOWER: -reach - self.offset, UPPER: reach - self.offset}
        low, high = self.sides
        lower, upper = float(best[low - 1]) if low else -inf, float(best[-1]) if high else inf
        return {end: bound for end, bound in [(LOWER, lower), (UPPER, upper)] if abs(bound) < inf}

    def widened(self, k: int) -> "Ranking":
        """For k values, shared between the ends in the same way."""
        low = k * self.sides[0] // self.k if self.sides else 0
        return Ranking(k, (low, k - low) if self.sides else None, self.offset)
