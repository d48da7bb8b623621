"""Noticing a tight cluster that is wider than the block.

Every kept vector then lies in it, and its residual is about as wide as the cluster. No step can
tell such vectors apart, though a block that held the whole cluster would be done at once.
"""

from collections import deque

from .._problem.canonical import Problem
from .stopping import Iterate

# The residual has not fallen by this factor in so many updates.
_FALL, _UPDATES = 4, 4
# The kept values lie within this many of its widths.
_WIDTHS = 10


class Crowding:
    def __init__(self, problem: Problem, wanted: int) -> None:
        self._tight, self._wanted = problem.eps**0.25, wanted
        self._errors: deque[float] = deque(maxlen=_UPDATES + 1)

    def is_hindering(self, iterate: Iterate) -> bool:
        """Take note of an update that has left wanted pairs to converge."""
        ritz, errors = iterate.ritz, iterate.residuals.errors[: self._wanted]
        worst = int((errors * ~iterate.converged[: self._wanted]).argmax())
        reach = ritz.values[worst] + _WIDTHS * iterate.uncertainties[worst]
        if errors[worst] < self._tight and ritz.proper.all() and ritz.values[-1] < reach:
            self._errors.append(errors[worst])
        else:
            self._errors.clear()
        return len(self._errors) > _UPDATES and _FALL * self._errors[-1] > self._errors[0]
