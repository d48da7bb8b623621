"""The convergence rate that a run shows, from its residuals alone."""

from dataclasses import dataclass

# Steps over which the rate is taken, since single steps are erratic.
_WINDOW = 6
# A random start has a plateau even on easy problems, so no run is called slow before this.
_FIRST_VERDICT = 12
# With steps so far times steps to go above this, guards and acceleration repay their products.
_SLOW = 2500


@dataclass(frozen=True)
class ObservedRate:
    steps: int = 0
    #: Recent values of the largest log(residual / tolerance).
    distances: tuple[float, ...] = ()
    #: Stays set.
    is_slow: bool = False

    def after(self, distance: float) -> "ObservedRate":
        distances = (*self.distances[-_WINDOW:], distance)
        rate = (distances[0] - distances[-1]) / _WINDOW
        slow = self.steps >= _FIRST_VERDICT and self.steps * distance > _SLOW * rate
        return ObservedRate(self.steps + 1, distances, self.is_slow or slow)
