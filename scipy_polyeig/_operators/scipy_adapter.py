"""A LinearOperator made from a function on blocks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._linalg import blocks
from .._types import Array, DType, working_type


class BlockOperator(LinearOperator):  # type: ignore[misc]
    """Hermitian. The function gets blocks that the kernels can read: real ones if it is real."""

    def __init__(self, function: Callable[[Array], Array], size: int, dtype: DType) -> None:
        super().__init__(dtype, (size, size))
        self._function = function

    def _matmat(self, X: Array) -> Array:
        if X.ndim > 2:  # a batch of blocks, which SciPy passes on from 1.18
            rows_first = np.moveaxis(X, -2, 0)
            product = self._matmat(rows_first.reshape(len(rows_first), -1))
            return np.moveaxis(product.reshape(rows_first.shape), 0, -2)
        block = blocks.as_block(np.asarray(X), working_type(X.dtype, self.dtype))
        if block.shape[1] == 0:
            return block
        if self.dtype.kind == "c":
            return self._function(block)
        result = self._function(blocks.real_view(block))
        return blocks.as_block(result, block.real.dtype).view(block.dtype)

    def _adjoint(self) -> "BlockOperator":
        return self


class DefiniteInverse(BlockOperator):
    """The solve with a Hermitian sparse matrix that a factorisation has shown to be definite."""

    def __init__(self, solve: Callable[[Array], Array], matrix: Any, width: int) -> None:
        """`width` is how many columns are best solved at once."""
        super().__init__(solve, matrix.shape[0], matrix.dtype)
        self.matrix, self.width = matrix, width

    @property
    def factors(self) -> Any:
        """What does the solving, unless that needs a change of sign."""
        return getattr(self._function, "factors", self._function)
