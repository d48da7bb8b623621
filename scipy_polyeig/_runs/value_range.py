"""``(lower, upper]``, and which computed eigenvalues belong to it."""

from dataclasses import replace
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from .._checks import real
from .._problem.canonical import Problem
from .._progress.pairs import Pairs
from .._types import Array


class ValueRange(NamedTuple):
    lower: float
    upper: float

    @staticmethod
    def checked(ends: Any) -> "ValueRange":
        if isinstance(ends, str | set | dict) or not hasattr(ends, "__len__") or len(ends) != 2:
            raise ValueError(
                f"subset_by_value must be a pair (lower, upper), of which either may be infinite; "
                f"got {ends!r}."
            )
        name = "each end of subset_by_value (np.inf for none)"
        lower, upper = (real(name, end, finite=False) for end in ends)
        if not lower < upper:
            raise ValueError(f"subset_by_value must have lower < upper; got {ends!r}.")
        return ValueRange(lower, upper)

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
        is_near = distances <= reach_of_rounding(problem, end) + pairs.uncertainties
        clearance = distances[~is_near].min(initial=self.upper - self.lower)
        return is_near & (distances <= problem.eps**0.25 * clearance)


def reach_of_rounding(problem: Problem, end: float) -> float:
    with np.errstate(all="ignore"):
        reach = float(problem.blur(np.array([end]))[0])
    return reach if isfinite(reach) else 0.0
