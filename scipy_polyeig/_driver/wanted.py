"""Which eigenvalues a call asks for, in one form for every `which`, `sigma` and `mode`."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .._which import LOWER, UPPER, Ranking


@dataclass(frozen=True)
class Wanted:
    """A ranking of the eigenvalues lam themselves, or else of ``1 / (lam - centre)``."""

    ranking: Ranking
    centre: float = 0.0
    is_inverted: bool = False

    @staticmethod
    def of(k: int, which: str, sigma: float | None, mode: str) -> "Wanted":
        """In the buckling mode, these are the eigenvalues ``1 / lam`` of the pencil (M, A)."""
        sides = {"SA": (k, 0), "LA": (0, k), "BE": (k // 2, k - k // 2)}.get(which)
        if sigma is None:
            return Wanted(Ranking(k, sides), is_inverted=which == "SM")
        # SciPy's transformed value is the score times -1 / sigma, or times 2 sigma for Cayley.
        if sides and mode != "normal" and (sigma > 0) == (mode == "buckling"):
            sides = sides[1], sides[0]
        if mode == "cayley":
            centre = -sigma if which == "SM" else sigma  # which turns that into its reciprocal
            return Wanted(Ranking(k, sides, 0.5 / centre), centre, is_inverted=True)
        centre = 1 / sigma if mode == "buckling" else sigma
        if which == "SM":
            return Wanted(Ranking(k, sides, -centre), centre)
        return Wanted(Ranking(k, sides), centre, is_inverted=True)

    @property
    def ends(self) -> list[int]:
        """Those ends of the ranking that may hold a wanted value."""
        return [end for end, count in zip((LOWER, UPPER), self.ranking.sides or (1, 1)) if count]

    @property
    def is_one_stretch(self) -> bool:
        """Whether no other eigenvalue lies between the wanted ones."""
        is_nearest = self.is_inverted and not self.ranking.sides
        return (is_nearest or len(self.ends) == 1) and not self.ranking.offset

    def best(self, values: Array) -> Array:
        """The places of the wanted eigenvalues: the most wanted first, at each side."""
        if not self.is_inverted:
            return self.ranking.best(values)
        with np.errstate(divide="ignore", over="ignore"):
            return self.ranking.best(1 / (values.astype(np.float64) - self.centre))
