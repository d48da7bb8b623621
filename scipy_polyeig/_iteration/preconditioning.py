"""What stands between a residual and its search direction: M, the filter, or nothing."""

from collections.abc import Callable

import numpy as np

from .._acceleration.accelerator import Accelerator
from .._acceleration.observed_rate import ObservedRate
from .._problem.units import Units
from .._subspace.basis import Basis
from .._subspace.ritz import Ritz
from .._types import Array
from .descent_test import DescentTest
from .stopping import Iterate

#: Overwrites residuals (rows, active), given their Ritz values (active,) in the user's terms.
Preconditioner = Callable[[Array, Array], None]
#: Looks at an iterate, and may return a preconditioner to go on with.
Review = Callable[[Iterate], Preconditioner | None]


def in_users_units(preconditioner: Preconditioner, units: Units | None) -> Preconditioner:
    """For one that knows nothing of the scaling."""
    if not units:
        return preconditioner

    def scaled(block: Array, values: Array) -> None:
        block[...] = units.divided(block)
        preconditioner(block, values)
        block[...] = units.divided(block)

    return scaled


class Preconditioning:
    def __init__(
        self,
        preconditioner: Preconditioner | None,
        make_accelerator: Callable[[], Accelerator] | None,
        review: Review | None,
    ) -> None:
        self._preconditioner, self._make_accelerator = preconditioner, make_accelerator
        self._accelerator = make_accelerator() if make_accelerator and not preconditioner else None
        self._descent_test, self._review = DescentTest(), review

    @property
    def uses_m(self) -> bool:
        return self._preconditioner is not None

    @property
    def may_filter(self) -> bool:
        return self._accelerator is not None

    @property
    def is_plain(self) -> bool:
        """Whether residuals are left as they are."""
        return not self.uses_m and (self._accelerator is None or self._accelerator.is_plain)

    @property
    def is_strong(self) -> bool:
        return self._accelerator is not None and self._accelerator.is_strong

    def drop_m(self) -> bool:
        """Go on with acceleration in place of M, if that is allowed, and tell whether it was."""
        if not (self._preconditioner and self._make_accelerator):
            return False
        self._preconditioner, self._accelerator = None, self._make_accelerator()
        return True

    def judge_m(self, basis: Basis, iterate: Iterate, wanted: int, active: Array) -> None:
        """Drop a useless M, before an update that will improve the `active` pairs."""
        if self.uses_m and self._descent_test.finds_useless(basis.problem, iterate, wanted, active):
            self.drop_m()

    def takes_better_m(self, iterate: Iterate) -> bool:
        better = self._review(iterate) if self._review else None
        if better:
            self._preconditioner, self._accelerator = better, None
            self._descent_test = DescentTest()
        return better is not None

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
        if self._preconditioner:
            values = np.where(ritz.proper, ritz.values, ritz.shift)[active]
            self._preconditioner(block, basis.problem.direction * values)
        elif self._accelerator:
            self._accelerator.apply(block, active)
