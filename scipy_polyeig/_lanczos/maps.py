"""The maps that the recurrence takes. Costs count the entries of a sparse product."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._linalg import blocks
from .._types import Array

# For each row, the passes of one step over its columns.
_STEP_TRAFFIC = 10
# The least that a function costs: to be called, and for each row.
_CALL, _MATRIX_FREE_ROW = 15_000, 100


class Factor(NamedTuple):
    """A linear map."""

    #: Takes a contiguous block, which it may overwrite, and returns one of the same type.
    function: Callable[[Array], Array]
    #: For one column, if that is known.
    cost: float | None = None
    #: A shorter way for the C step: a sparse matrix, its factors, a symmetric array, or a function
    #: on vectors with another that checks and converts any answer that is not as it should be.
    shortcut: tuple[Any, ...] | None = None
    #: Books the columns that have bypassed `function` in that way.
    book: Callable[[int], None] | None = None

    def __call__(self, block: Array) -> Array:
        return self.function(blocks.copy(block))

    def for_c(self) -> tuple[Any, ...]:
        """The C step runs under the user's settings for arithmetic, which are not for our code."""
        return self.shortcut or (self._quietly, np.ascontiguousarray)

    def _quietly(self, vector: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.function(vector[:, None])


class HermitianMap(NamedTuple):
    """T, which applies its factors in turn, and is Hermitian in the inner product of `metric`."""

    factors: tuple[Factor, ...]
    metric: Factor | None = None
    #: Whether T is ``inv(A - shift B) B``.
    is_inverse: bool = False
    #: Whether B may have a null space.
    is_semidefinite: bool = False
    #: Whether the factors of an inverse include its B. Otherwise that is the metric.
    includes_b: bool = False

    @property
    def begins_with_metric(self) -> bool:
        return self.is_inverse and not self.includes_b

    def as_semidefinite(self) -> "HermitianMap":
        """For a metric that may be blind to some rows."""
        return self._replace(is_semidefinite=bool(self.metric))

    def __call__(self, block: Array, pushed: Array) -> Array:
        """`pushed` is the metric times `block`."""
        image = pushed if self.begins_with_metric else block
        for factor in self.factors:
            image = factor(image)
        return image

    @property
    def parts(self) -> tuple[Factor, ...]:
        return (*self.factors, self.metric) if self.metric else self.factors

    @property
    def is_priced(self) -> bool:
        return all(part.cost for part in self.parts)

    def step_cost(self, n: int) -> float:
        matrix_free = _CALL + _MATRIX_FREE_ROW * n
        return _STEP_TRAFFIC * n + sum(part.cost or matrix_free for part in self.parts)
