"""Judging whether a run is still getting anywhere, and remembering its best iterate."""

import numpy as np

from . import _blocks
from ._basis import Basis
from ._residuals import HIGHEST_FLOOR, Residuals
from ._ritz import Ritz
from ._types import Array


class Progress:
    """Progress is a wanted value that falls by more than rounding, or a record-low residual."""

    def __init__(self, basis: Basis, wanted: int, restart_control: float) -> None:
        self._basis, self._wanted = basis, wanted
        self._eps = basis.problem.eps
        self._tolerated_growth = 2.0 ** min(restart_control, 1000)
        self._values = np.full(wanted, np.inf)
        self._records = np.full(wanted, np.inf)
        self._iterations = self._idle = self._strikes = 0
        self._fresh_error = np.inf
        self._lowest_error = np.inf
        self._best = basis.space.empty(wanted)
        self._best_norm, self._best_bounds = np.inf, np.full(wanted, np.inf)
        #: The fraction of the allowed error to aim at, lowered when fresh products disagree.
        self.aim = 1.0
        self.at_rounding = False

    @property
    def hopeless(self) -> bool:
        return self._strikes >= 2

    @property
    def _gain(self) -> float:
        """The factor by which a residual must shrink: noise alone sets small records."""
        return 0.5 if self.at_rounding else 0.9

    def is_stalled(self, ritz: Ritz, residuals: Residuals) -> bool:
        """Take note of an iterate, and tell whether the basis should be computed afresh."""
        wanted = slice(self._wanted)
        values, errors = ritz.values[wanted], residuals.errors[wanted]
        conditions, unmet = residuals.conditions[wanted], ~residuals.converged[wanted]
        self._keep_if_best(values, errors * conditions, residuals.norms[wanted].mean())

        fell = values + HIGHEST_FLOOR * self._eps * conditions < self._values
        self.at_rounding = bool((errors[unmet] <= HIGHEST_FLOOR * self._eps).all())
        improved = fell | (errors < self._gain * self._records)
        self._values[fell], self._records[improved] = values[fell], errors[improved]
        self._iterations += 1
        self._idle = 0 if (improved & unmet).any() or fell.any() else self._idle + 1
        if fell.any():
            self._strikes, self._fresh_error = 0, np.inf

        # Slow runs have long plateaus, so patience grows with the length of the run.
        patience = 3 + self._iterations // 10 if self.at_rounding else 15 + self._iterations // 3
        self._lowest_error = min(self._lowest_error, errors.mean())
        # Below rounding the recurrence may go on shrinking while true residuals do not.
        too_good = unmet.any() and errors[unmet].max() < min(self._eps, self._fresh_error / 10)
        return bool(
            self._idle > patience
            or too_good
            or residuals.drifting[wanted].any()
            or errors.mean() > self._tolerated_growth * self._lowest_error
        )

    def note_refresh(self, residuals: Residuals, stalled: bool) -> None:
        """Fresh products did not meet the tolerance: count it against the run if nothing is won."""
        wanted = slice(self._wanted)
        unmet = residuals.errors[wanted][~residuals.converged[wanted]]
        self.at_rounding = bool((unmet <= HIGHEST_FLOOR * self._eps).all())
        if (self.at_rounding or self._idle > 2) and unmet.max() > self._gain * self._fresh_error:
            self._strikes += 1
        self._fresh_error = min(self._fresh_error, unmet.max())
        self._records, self._lowest_error = residuals.errors[wanted].copy(), np.inf
        self._idle = 0
        # The recurrence's residuals were too good to be true, and must not outrank real ones.
        self._best_norm = np.inf
        if not stalled:
            self.aim /= 2

    def _keep_if_best(self, values: Array, uncertainties: Array, norm: float) -> None:
        # A small residual is worthless once lower values show it to be of the wrong eigenpair.
        if norm <= self._best_norm or (values < self._best_bounds).any():
            _blocks.rescale(self._best, self._basis.vectors[:, : self._wanted])
            self._best_norm, self._best_bounds = norm, values - uncertainties

    def restore_best(self) -> None:
        if np.isfinite(self._best_norm):
            _blocks.rescale(self._basis.vectors[:, : self._wanted], self._best)
