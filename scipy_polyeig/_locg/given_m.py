"""The user's M in the units of the iteration, with what is known of it."""

from functools import cached_property

import numpy as np

from .._linalg import blocks
from .._operators.user_preconditioner import UserPreconditioner
from .._problem.problem import Problem
from .._problem.shift_invert import ShiftInvert, recognised
from .._subspace.residual_test import Iterate
from .._types import Array
from .kind_of_m import KindOfM


class GivenM:
    """The user's own M, if there is one. It knows nothing of how the problem was scaled."""

    name = "given"

    def __init__(
        self,
        problem: Problem,
        m: UserPreconditioner | None,
        hint: float | None,
        start: Array | None = None,
    ) -> None:
        """`start` is a mixture of the user's X, if M may project."""
        self._problem, self.m, self._hint = problem, m, hint
        self._scaling = problem.scaling
        self.kind = KindOfM(problem, start)

    @cached_property
    def inverse(self) -> ShiftInvert | None:
        """M as a transformation, if it is an exact inverse."""
        return recognised(self._problem, self.m, self._hint) if self.m else None

    @property
    def is_definite(self) -> bool:
        """Whether that is known."""
        return not self.m or self.m.is_definite

    @property
    def needs_no_test(self) -> bool:
        """Whether it is known to be definite, and is in the units of the iteration."""
        return self.is_definite and self._scaling is None

    @property
    def products(self) -> int:
        return self.m.operator.products if self.m else 0

    def product(self, block: Array, value: float = 0.0, width: int = 1) -> Array:
        """``M block``, so many columns at a time. A varying M gets this `value` for each."""
        out = np.empty(block.shape, block.dtype)
        for first in range(0, block.shape[1], width):
            part = blocks.copy(block[:, first : first + width])
            factors, values = self._problem.space.unit_factors(part), np.full(part.shape[1], value)
            self.apply(part, part, factors, values)
            out[:, first : first + width] = part
        return out

    def improves(self, iterate: Iterate) -> bool:
        """Before each update. Tells whether a new M has become worth its cost."""
        return False

    def apply(self, out: Array, block: Array, factors: Array | None, values: Array) -> Array:
        """``out = M block factors``, for residuals with these Ritz values in the user's terms.

        Returns what `blocks.assign` measures against `block`.
        """
        assert self.m
        if not self._scaling:
            return self.m.apply_into(out, block, factors, values)
        divided = self._scaling.divided(block)
        self.m.apply_into(divided, divided, factors, values)
        return blocks.assign(out, self._scaling.divided(divided), block)
