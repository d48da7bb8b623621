"""``(lower, upper]``, and which computed eigenvalues belong to it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._locg.pairs import Pairs
from .._problem.problem import Problem
from .._types import Array


class ValueRange(NamedTuple):
    lower: float
    upper: float

    def select(self, pairs: Pairs, problem: Problem) -> Pairs:
        """From ascending pairs. A value that lies on an end, to rounding, counts as that end."""
        values = pairs.values.astype(float)
        for end in self:
            values[self._lie_on(end, pairs, problem)] = end
        first, last = np.searchsorted(values, self, "right")
        return replace(pairs[first:last], values=values[first:last])

    def is_in_doubt(self, pairs: Pairs, problem: Problem) -> bool:
        """Whether rounding decides the side of a value that cannot be said to lie on an end."""
        for end in self:
            is_near = np.abs(pairs.values - end) < pairs.uncertainties
            if (is_near & ~self._lie_on(end, pairs, problem)).any():
                return True
        return False

    def _lie_on(self, end: float, pairs: Pairs, problem: Problem) -> Array:
        """Those within rounding of it, and far nearer to it than the next value is.

        The lowest modes of a very stiff structure are within rounding of zero, too. Only the
        second condition tells them from a null space.
        """
        distances = np.abs(pairs.values.astype(float) - end)
        is_near = distances <= problem.error_bound_at(end) + pairs.uncertainties
        clearance = distances[~is_near].min(initial=self.upper - self.lower)
        return is_near & (distances <= problem.eps**0.25 * clearance)
