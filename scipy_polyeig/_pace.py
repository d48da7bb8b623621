"""How fast a run is converging, from its residuals alone."""

from dataclasses import dataclass

import numpy as np

from ._types import Array

# Steps over which the rate is taken, since single steps are erratic.
_WINDOW = 4
# With more steps than this to go, guards and acceleration repay their products.
_MANY_STEPS = 50


@dataclass(frozen=True)
class Pace:
    #: Recent values of the mean of log(residual / tolerance).
    distances: tuple[float, ...] = ()
    #: The largest log(residual / tolerance) now.
    farthest: float = np.inf
    #: Stays set.
    is_slow: bool = False

    def after(self, excess: Array) -> "Pace":
        logs = np.log(excess)
        distances = (*self.distances[-_WINDOW:], float(logs.mean()))
        rate = (distances[0] - distances[-1]) / _WINDOW
        slow = len(distances) > _WINDOW and distances[-1] > _MANY_STEPS * rate
        return Pace(distances, float(logs.max()), self.is_slow or slow)
