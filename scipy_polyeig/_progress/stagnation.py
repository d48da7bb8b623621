"""Judging whether a run is still getting anywhere. There are two rules.

1. A run *stalls* when, for a good part of the time it has taken, no wanted value has fallen by more
   than noise and no unconverged residual has set a record. Its products are then computed afresh.
2. It has *stagnated* when it stalls again, without a lower value or half the residual.
"""

from typing import NamedTuple

import numpy as np

from .._problem.canonical import Problem
from .stopping import Iterate


class _Patience(NamedTuple):
    #: Updates without progress: this many, and this share of those that the values took.
    updates: int
    share: float
    #: A residual sets a record at this fraction of the last.
    record: float


# Slow runs have long plateaus. Within the noise, chance alone sets small records.
_ABOVE_NOISE, _WITHIN_NOISE = _Patience(15, 0.5, 0.9), _Patience(3, 0.2, 0.5)


class Stagnation:
    def __init__(self, problem: Problem, wanted: int) -> None:
        self._problem, self._wanted = problem, slice(wanted)
        self._values, self._records = np.full((2, wanted), np.inf)
        self._updates = self._last_fall = self._idle = 0
        self._error_at_stall = np.inf

    def is_within_noise(self, iterate: Iterate) -> bool:
        return self._worst_error(iterate) <= self._problem.noise

    def stalls(self, iterate: Iterate, *, values_are_final: bool) -> bool:
        """Take note of an update, and apply the first rule."""
        wanted = self._wanted
        values, errors = iterate.ritz.values[wanted], iterate.residuals.errors[wanted]
        is_noise = self.is_within_noise(iterate) or iterate.nearly_met[wanted].all()
        patience = _WITHIN_NOISE if is_noise else _ABOVE_NOISE
        fell = values + self._problem.noise * iterate.residuals.conditions[wanted] < self._values
        fell &= not values_are_final
        improved = fell | (errors < patience.record * self._records)
        self._values[fell], self._records[improved] = values[fell], errors[improved]
        self._updates += 1
        self._idle = 0 if (fell | (improved & ~iterate.converged[wanted])).any() else self._idle + 1
        if fell.any():
            self._last_fall, self._error_at_stall = self._updates, np.inf
        return self._idle > patience.updates + patience.share * self._last_fall

    def has_stagnated(self, fresh: Iterate) -> bool:
        """Take note of the fresh products after a stall, and apply the second rule."""
        previous, self._error_at_stall = self._error_at_stall, self._worst_error(fresh)
        self._records, self._idle = fresh.residuals.errors[self._wanted].copy(), 0
        return self._error_at_stall >= previous / 2

    def _worst_error(self, iterate: Iterate) -> float:
        errors, converged = iterate.residuals.errors[self._wanted], iterate.converged[self._wanted]
        return float(errors[~converged].max(initial=0))
