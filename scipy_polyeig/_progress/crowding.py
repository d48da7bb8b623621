"""Noticing a tight cluster that is wider than the block.

Every kept vector then lies in it, and its residual is about as wide as the cluster. No step can
tell such vectors apart, though a block that held the whole cluster would be done at once.
"""

import math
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
        self._highest = -math.inf

    def is_hindering(self, iterate: Iterate) -> bool:
        """Take note of an update that has left wanted pairs to converge."""
        ritz, errors = iterate.ritz, iterate.residuals.errors[: self._wanted]
        worst = int((errors * ~iterate.converged[: self._wanted]).argmax())
        if not ritz.proper.all():
            self._errors.clear()
            return False
        value, width = ritz.values[worst], ritz.values[-1] - ritz.values[worst]
        self._highest = max(self._highest, ritz.values[-1])
        # An outlier or a heavy row inflates the norm, so the values themselves must be close too.
        is_tight = width < self._tight * max(abs(value), self._highest - value)
        is_blurred = errors[worst] < self._tight and width < _WIDTHS * iterate.uncertainties[worst]
        if is_tight and is_blurred:
            self._errors.append(errors[worst])
        else:
            self._errors.clear()
        return len(self._errors) > _UPDATES and _FALL * self._errors[-1] > self._errors[0]
