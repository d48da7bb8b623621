"""Where to build a preconditioner: at a guess, or else just below the lowest Ritz value."""

from math import inf

import numpy as np

from .._problem.canonical import Problem
from .._progress.stopping import Iterate

# A shift that is this share of the spread of the kept values from the first is as good as any.
_CLEARANCE = 1 / 8
# A shift is far if one that is this many times nearer may be had.
_FAR = 24
# After a shift that proved to be inside the spectrum, the next stands off this many times farther.
_RETREAT = 4


class ShiftSearch:
    """Shifts are values of the canonical problem's t."""

    def __init__(self, problem: Problem, k: int, hint: float | None) -> None:
        self._problem, self._k = problem, k
        #: The shift to prefer, until a factorisation has tried it.
        self.guess = 0.0 if hint is None else problem.direction * hint
        #: The last one at which a factorisation succeeded.
        self._definite = -inf
        self._lowest_value, self._caution = inf, 1.0

    def observe(self, iterate: Iterate) -> None:
        """Locked pairs leave the iterate, but the shift must stay below them too."""
        self._lowest_value = min(self._lowest_value, float(iterate.ritz.values[0]))

    def proposal(self, iterate: Iterate) -> tuple[float, int] | None:
        """The next shift and the eigenvalues below it; None if the one in use is near enough.

        It passes converged pairs that would hold it far from the others, as a bound state does.
        """
        values, lowest = iterate.ritz.values, self._lowest_value
        done = int(np.append(iterate.converged[: self._k], False).argmin())
        is_whole = values[0] - lowest <= iterate.uncertainties[0]
        if 0 < done < self._k and iterate.ritz.proper[done] and is_whole:
            distance = self._safe_distance(iterate, done, values[done])
            if values[done] - values[done - 1] > _FAR * distance:
                is_far = values[done] - self._definite > _FAR * distance
                return (float(values[done] - distance), done) if is_far else None
        distance = self._safe_distance(iterate, 0, lowest)
        if lowest - self._definite <= _FAR * distance:
            return None
        # Ritz values that have misled once are no reason to pass over the guess.
        reach = _FAR * distance if self._caution == 1 else inf
        return self.guess if 0 <= lowest - self.guess < reach else lowest - distance, 0

    def note(self, t: float, *, is_definite: bool) -> None:
        if is_definite:
            self._definite, self.guess = t, -inf
        elif t == self.guess:
            self.guess = -inf
        else:
            self._caution *= _RETREAT

    def _safe_distance(self, iterate: Iterate, first: int, value: float) -> float:
        """Below the `value` in this place: as far as it may yet fall, and clear of it."""
        ritz, leading = iterate.ritz, self._problem.operators[0]
        spread = ritz.values[ritz.proper][-1] - value
        distance = self._caution * float(max(_CLEARANCE * spread, iterate.uncertainties[first]))
        if self._problem.is_pencil and (leading.diagonal > 0).all():
            return distance
        # The gap has another edge, of which only the projected problem knows anything.
        room = value - float(ritz.shift)
        return min(distance, room) if room > 0 else distance
