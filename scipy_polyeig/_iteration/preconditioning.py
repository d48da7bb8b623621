"""What stands between a residual and its search direction: M, the filter, or nothing."""

from collections.abc import Callable

import numpy as np

from .._acceleration.accelerator import Accelerator
from .._acceleration.observed_rate import ObservedRate
from .._progress.descent_test import DescentTest
from .._progress.stopping import Iterate
from .._subspace.basis import Basis
from .._subspace.ritz import Ritz
from .._types import Array
from .supply import Supply


class Preconditioning:
    def __init__(self, supply: Supply, make_accelerator: Callable[[], Accelerator] | None) -> None:
        self.supply, self._make_accelerator = supply, make_accelerator
        self.uses_m = supply.m is not None
        self._accelerator = make_accelerator() if make_accelerator and not self.uses_m else None
        self._descent_test = DescentTest()

    @property
    def may_filter(self) -> bool:
        return self._accelerator is not None

    @property
    def is_strong(self) -> bool:
        return self._accelerator is not None and self._accelerator.is_strong

    def drop_m(self) -> bool:
        """Go on with acceleration in place of M, if that is allowed, and tell whether it was."""
        if not (self.uses_m and self._make_accelerator):
            return False
        self.uses_m, self._accelerator = False, self._make_accelerator()
        return True

    def judge_m(self, basis: Basis, iterate: Iterate, wanted: int, active: Array) -> None:
        """Drop a useless M, before an update that will improve the `active` pairs."""
        if self.uses_m and self._descent_test.finds_useless(basis.problem, iterate, wanted, active):
            self.drop_m()

    def takes_better_m(self, iterate: Iterate) -> bool:
        if is_better := self.supply.improves(iterate):
            self.uses_m, self._accelerator, self._descent_test = True, None, DescentTest()
        return is_better

    def adapt(
        self, basis: Basis, iterate: Iterate, wanted: int, active: Array, rate: ObservedRate
    ) -> None:
        """Before an update that may work on any of the `active` pairs."""
        if self._accelerator:
            self._accelerator.adapt(basis, iterate.ritz, active[active < wanted], active, rate)

    def follow(self, basis: Basis, ritz: Ritz) -> None:
        """Take note of newer Ritz pairs within an update."""
        if self._accelerator:
            self._accelerator.follow(basis, ritz)

    def apply(self, block: Array, basis: Basis, ritz: Ritz, active: Array) -> None:
        """Overwrite the unit residuals (rows, active)."""
        if self.uses_m:
            values = np.where(ritz.proper, ritz.values, ritz.shift)[active]
            self.supply.apply(block, basis.problem.direction * values)
        elif self._accelerator:
            self._accelerator.apply(block, active)
