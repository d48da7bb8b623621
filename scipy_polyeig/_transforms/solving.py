"""A factorisation as one factor of a map."""

from collections.abc import Callable

import numpy as np

from .._factors.factorization import Solve
from .._factors.substitution import Substitution
from .._krylov.maps import Factor
from .._linalg import blocks
from .._linalg.vector_space import Space
from .._types import Array, DType


def solving_factor(
    solve: Solve, space: Space, dtype: DType, count: Callable[[int], None] | None = None
) -> Factor:
    """`solve` takes blocks of this `dtype`, and `count` is told of them."""

    def function(block: Array) -> Array:
        if count:
            count(block.shape[1])
        own = block if dtype.kind == "c" else blocks.real_view(block)
        with np.errstate(over="ignore"):  # the recurrence looks at the result
            return np.ascontiguousarray(solve(own.astype(dtype, copy=False)), own.dtype).view(
                block.dtype
            )

    if not isinstance(solve, Substitution):
        return Factor(function)
    return Factor(
        function,
        2 * solve.entries + 4 * space.n,
        solve.arrays if dtype == space.dtype else None,
        count,
    )
