"""How many steps to take before the projected problem is solved again."""

import math

from .._linalg.ranks import Ranks
from .recurrence import Stride

# An outlier shows within so many steps, and hardly any run ends sooner.
_FIRST_STEPS = 5
# Steps are cheap if more than so many cost half of a look.
_CHEAP = 2
# Convergence speeds up, so a stride is this share of the steps that the rate predicts, or of those
# that were taken.
_OF_PREDICTED, _OF_TAKEN, _OF_TAKEN_IF_SETTLED = 0.75, 0.5, 4
# A value hardly moves once its residual is this share of the gap to the next, and the steps can
# then tell when it is done.
_SETTLED = 0.1
# The steps overrate their gain by about this factor.
_MARGIN = 2


class Pace:
    def __init__(self, ranks: Ranks, missing: int, width: int) -> None:
        """For a round that seeks so many `missing` pairs, with `width` columns in a step."""
        self._ranks, self._width = ranks, width
        self._fewest = (missing + _FIRST_STEPS) / width
        self.taken, self._watch, self._is_settled = 0, (0.0, math.inf), False
        #: After so many steps, the logarithm of the worst residual over its goal.
        self._notes: list[tuple[int, float]] = []

    def follow(self, distance: float, value: float, error: float, gap: float) -> None:
        """Watch the slowest pair, whose `error` has the sign of the way that it can yet move."""
        is_settled = abs(error) < _SETTLED * gap
        self.note(distance, value + error * (abs(error) / gap if is_settled else 1.0))
        self._is_settled = is_settled and self._width == 1

    def note(self, distance: float, value: float) -> None:
        """The round needs the polynomials to grow at `value`, by the factor `distance`."""
        if 1 < distance < math.inf:
            self._notes = [note for note in self._notes if note[0] < self.taken]
            self._notes.append((self.taken, self._ranks.agree(math.log, distance)))
        self._watch, self._is_settled = (value, _MARGIN * distance), False

    def stride(self, least: int, most: float, *, is_priced: bool) -> Stride:
        """A look costs about twice the `least` steps. Unless they are priced, that is a guess."""
        if not self.taken:
            is_cheap = is_priced and least > _CHEAP  # then an outlier may as well waste some
            steps: float = self._fewest + least if is_cheap else max(_FIRST_STEPS // self._width, 2)
        elif self._is_settled:
            steps = _OF_TAKEN_IF_SETTLED * self.taken
        else:
            steps = min(_OF_PREDICTED * self._steps_left(-2), _OF_TAKEN * self.taken)
            if is_priced:  # even the cost of the looks to come with that of the steps past the end
                least = max(least, int(math.sqrt(2 * (least - 1) * self.taken)))
        least = max(least, int(self._fewest - self.taken)) if self.taken else 1
        return Stride(int(min(max(steps, least), most)), least, *self._watch)

    def forecast(self) -> float:
        """The steps that are left, at the rate of the second half of those that were taken."""
        earlier = sum(2 * taken <= self.taken for taken, _ in self._notes)
        return self._steps_left(max(earlier - 1, 0))

    def _steps_left(self, since: int) -> float:
        if len(self._notes) < 2:
            return math.inf
        (before, then), (taken, now) = self._notes[since], self._notes[-1]
        return now * (taken - before) / (then - now) if then > now else math.inf
