"""Judging whether a run is still getting anywhere."""

import numpy as np

from .._linalg.vector_space import reciprocal
from .._subspace.basis import Basis
from .._subspace.ritz import Ritz
from .._types import Array
from .residuals import Residuals


class Stagnation:
    """Progress is a wanted value that falls by more than noise, or a record-low residual.

    A stall leads to fresh products. If those have not improved since the last time, they were
    futile, and the second time that ends the run.
    """

    def __init__(self, basis: Basis, wanted: int, restart_control: float) -> None:
        self._problem, self._wanted, self._eps = basis.problem, slice(wanted), basis.problem.eps
        # An inexact operator shows its noise as asymmetry.
        self._noise = max(30 * self._eps, min(3 * basis.problem.probe.asymmetry, 1e-5))
        self._tolerated_growth = 2.0 ** min(restart_control, 1000)
        self._values, self._records = np.full((2, wanted), np.inf)
        self._iterations = self._last_fall = self._idle = self._futile_refreshes = (
            self._rebounds
        ) = 0
        self._fresh_error = self._lowest_error = self._closest = np.inf
        #: The fraction of the allowed error to aim at, lowered when fresh products disagree.
        self._aim = 1.0
        self.at_rounding = False

    @property
    def is_final(self) -> bool:
        return self._futile_refreshes >= 2 or self._rebounds > 15 + self._last_fall

    def unfinished(self, ritz: Ritz, residuals: Residuals) -> Array:
        """Which pairs, guards included, need more work."""
        return ~ritz.proper | (residuals.errors > self._aim * residuals.allowed)

    def is_stalled(self, ritz: Ritz, residuals: Residuals) -> bool:
        """Take note of an iterate, and tell whether the basis should be computed afresh."""
        wanted = self._wanted
        values, errors = ritz.values[wanted], residuals.errors[wanted]
        unmet = ~residuals.converged[wanted]
        worst = errors[unmet].max(initial=0)
        self.at_rounding = worst <= self._noise

        fell = values + self._value_noise(ritz, residuals)[wanted] < self._values
        # Near rounding, noise alone sets small records.
        improved = fell | (errors < (0.5 if self.at_rounding else 0.9) * self._records)
        self._values[fell], self._records[improved] = values[fell], errors[improved]
        self._iterations += 1
        self._idle = 0 if (fell | (improved & unmet)).any() else self._idle + 1
        self._lowest_error = min(self._lowest_error, errors.mean())
        if fell.any():
            self._futile_refreshes, self._rebounds, self._last_fall = 0, 0, self._iterations
            self._fresh_error = self._closest = np.inf
        # Once copies of a multiple eigenvalue tie in value, rough ones spoil good ones. That
        # passes if the block can hold all the copies, and never ends if it cannot.
        self._closest = min(self._closest, max(errors.max(), self._noise))
        if self._closest < self._eps**0.6 and worst > 30 * self._closest:
            self._rebounds, self.at_rounding = self._rebounds + 1, True

        # Slow runs have long plateaus, so patience grows with the time the values took.
        patience = 3 + self._last_fall // 5 if self.at_rounding else 15 + self._last_fall // 2
        # Below rounding, the recurrence may go on shrinking while true residuals do not.
        too_good = 0 < worst < min(self._eps, self._fresh_error / 10)
        grew = errors.mean() > self._tolerated_growth * self._lowest_error
        return bool(self._idle > patience or too_good or grew or residuals.drifting[wanted].any())

    def _value_noise(self, ritz: Ritz, residuals: Residuals) -> Array:
        """As for the floor of the stopping test, noise that grows with the value is capped."""
        sizes = self._problem.term_sizes(ritz.weights)
        noise = self._noise * residuals.conditions
        constant_part = noise * sizes[-1] * reciprocal(sizes.sum(axis=0))
        return np.minimum(noise, constant_part + self._eps**0.25 * np.abs(ritz.values))

    def note_refresh(self, residuals: Residuals, stalled: bool) -> None:
        """Take note of fresh products that did not meet the tolerance."""
        errors = residuals.errors[self._wanted]
        worst = errors[~residuals.converged[self._wanted]].max()
        self.at_rounding = worst <= self._noise
        is_far_below = self.at_rounding and (errors > 100 * residuals.allowed[self._wanted]).any()
        if is_far_below and worst > self._fresh_error / 5:
            self._futile_refreshes += 2
        elif (self.at_rounding or self._idle > 2) and worst > self._fresh_error / 2:
            self._futile_refreshes += 1
        self._fresh_error = min(self._fresh_error, worst)
        self._records, self._lowest_error, self._idle = errors.copy(), np.inf, 0
        if not stalled:
            self._aim /= 2
