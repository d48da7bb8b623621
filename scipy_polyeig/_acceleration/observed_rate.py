"""The convergence rate that a run shows, from its residuals alone."""

from dataclasses import dataclass, replace
from typing import NamedTuple


class _Rule(NamedTuple):
    #: Updates over which the rate is taken, since single steps are erratic.
    window: int
    #: A random start has a plateau even on easy problems, so no run is called slow before this.
    first_verdict: int
    #: With updates so far times updates to go above this, acceleration repays its products.
    slow: float


# An update of narrow steps has twenty to forty of them.
_WIDE, _NARROW = _Rule(6, 12, 2500), _Rule(1, 6, 20)


@dataclass(frozen=True)
class ObservedRate:
    is_narrow: bool = False
    updates: int = 0
    #: Recent values of log(residual / tolerance).
    distances: tuple[float, ...] = ()
    #: Stays set.
    is_slow: bool = False

    def after(self, distance: float, weight: int = 1) -> "ObservedRate":
        """Before an update that counts `weight` times."""
        rule = _NARROW if self.is_narrow else _WIDE
        distances = (*self.distances[-rule.window :], distance)
        rate = (distances[0] - distances[-1]) / rule.window
        slow = self.updates >= rule.first_verdict and self.updates * distance > rule.slow * rate
        return replace(
            self, updates=self.updates + weight, distances=distances, is_slow=self.is_slow or slow
        )
