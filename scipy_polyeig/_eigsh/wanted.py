"""Which eigenvalues a call asks for, in one form for every `which`, `sigma` and `mode`."""

from dataclasses import dataclass

import numpy as np

from .._types import Array


@dataclass(frozen=True)
class Wanted:
    """Extreme *scores*, which are ``lam - centre``, or else ``offset + 1 / (lam - centre)``."""

    k: int
    #: How many of the lowest and of the highest scores; or None, for the largest in magnitude.
    sides: tuple[int, int] | None
    centre: float = 0.0
    is_inverted: bool = False
    offset: float = 0.0

    @staticmethod
    def of(k: int, which: str, sigma: float | None, mode: str) -> "Wanted":
        """In the buckling mode, these are the eigenvalues ``1 / lam`` of the pencil (M, A)."""
        sides = {"SA": (k, 0), "LA": (0, k), "BE": (k // 2, k - k // 2)}.get(which)
        if sigma is None:
            return Wanted(k, sides, is_inverted=which == "SM")
        if mode == "normal":
            return Wanted(k, sides, sigma, is_inverted=which != "SM")
        # SciPy's transformed value is the score times -1 / sigma, or times 2 sigma for Cayley.
        if sides and (sigma > 0) == (mode == "buckling"):
            sides = sides[1], sides[0]
        if mode == "buckling":
            return Wanted(k, sides, 1 / sigma, is_inverted=which != "SM")
        centre = -sigma if which == "SM" else sigma  # which turns that value into its reciprocal
        return Wanted(k, sides, centre, is_inverted=True, offset=0.5 / centre)

    def scores(self, values: Array) -> Array:
        distances = values.astype(np.float64) - self.centre
        with np.errstate(divide="ignore", over="ignore"):
            return self.offset + 1 / distances if self.is_inverted else distances

    def best(self, scores: Array) -> Array:
        """The places of the wanted ones: the most wanted first, at each side."""
        if not self.sides:
            return np.argsort(-np.abs(scores), kind="stable")[: self.k]
        (low, high), order = self.sides, np.argsort(scores, kind="stable")
        return np.concatenate([order[:low], order[low:][::-1][:high]])

    def bounds(self, best: Array) -> tuple[float, float]:
        """Given the k best scores in that order: those below and above which another is better."""
        if not self.sides:
            return -abs(best[-1]), abs(best[-1])
        low, high = self.sides
        return best[low - 1] if low else -np.inf, best[-1] if high else np.inf
