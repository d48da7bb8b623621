"""Where the M of a run comes from."""

from functools import cached_property

from .._operators.user_preconditioner import UserPreconditioner
from .._problem.canonical import Problem
from .._problem.shifted_inverse import recognised
from .._progress.stopping import Iterate
from .._transforms.pencil import ShiftInvert
from .._types import Array


class Supply:
    """The user's own M, if there is one. It knows nothing of how the problem was scaled."""

    name = "given"

    def __init__(self, problem: Problem, m: UserPreconditioner | None, hint: float | None) -> None:
        self._problem, self.m, self._hint = problem, m, hint
        self._units = problem.units

    @cached_property
    def inverse(self) -> ShiftInvert | None:
        """M as a transformation, if it is an exact inverse."""
        return recognised(self._problem, self.m, self._hint) if self.m else None

    @property
    def products(self) -> int:
        return self.m.operator.products if self.m else 0

    def improves(self, iterate: Iterate) -> bool:
        """Before each update. Tells whether a new M has become worth its price."""
        return False

    def apply(self, block: Array, values: Array) -> None:
        """Overwrite residuals (rows, active), given their Ritz values in the user's terms."""
        assert self.m
        if self._units:
            block[...] = self._units.divided(block)
        self.m(block, values)
        if self._units:
            block[...] = self._units.divided(block)
