"""Operators that are the user's own code."""

from collections.abc import Callable
from functools import partial
from operator import matmul
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._checks import square_size
from .._linalg import blocks
from .._linalg.ranks import Ranks
from .._types import Array, OperatorLike, epsilon
from .operator import Operator

# Only a Chebyshev recurrence that has blown up passes larger entries, and may cause an overflow.
_MODEST_ENTRY = 1e4
# Rounding units by which a matvec and a matmat may differ. A false alarm only costs speed.
_ROUNDING = 1000


class OpaqueOperator(Operator):
    """The user's own code, whose every answer is checked."""

    is_identity = False
    is_explicit = False

    def __init__(self, name: str, source: OperatorLike, ranks: Ranks) -> None:
        super().__init__(name)
        self._source, self._ranks = source, ranks
        self._function: Callable[..., Any]
        if isinstance(source, LinearOperator) and ranks.size == 1:
            self._function = self._on_trial
        elif callable(source):
            self._function = source
        elif hasattr(source, "__matmul__"):
            self._function = partial(matmul, source)
        else:
            self._function = self._column_by_column
        shape, dtype = getattr(source, "shape", None), getattr(source, "dtype", None)
        if shape is not None:
            # A distributed operator may state the global number of columns.
            self.size = square_size(shape, name) if ranks.size == 1 else int(shape[0])
        if isinstance(dtype, np.dtype) and dtype.kind in "fc":
            self.dtype = dtype

    def apply_into(self, out: Array, block: Array) -> None:
        # A copy, because the basis must survive an operator that works in place.
        super().apply_into(out, blocks.copy(block))

    def first_product(self, block: Array) -> Array:
        return self.checked(block.copy())

    def __call__(self, block: Array) -> Array:
        product = self.checked(block)
        if product.dtype.kind == "c" and block.dtype.kind != "c":
            product = product.real  # the first product showed the operator to be real
        return blocks.as_block(product, block.dtype)

    def checked(self, block: Array, *more: Array, columns: int = 0) -> Array:
        """The raw product with `block`; zeros on a rank whose failure waits to be shared.

        It counts as `columns` products, if that differs from the width of `block`.
        """
        self.count(columns or block.shape[1])
        try:
            return self._validate(self._function(block, *more), block)
        except Exception as error:
            self._ranks.fail(error)
            return np.zeros_like(block)

    def _on_trial(self, block: Array) -> Any:
        """Find out whether SciPy's way of making a block product from a matvec is safe.

        It passes columns of shape (n, 1), which code for vectors may not survive. And it stacks
        the answers at the end, when a matvec that reuses its buffer has overwritten them.
        """
        try:
            product = self._source(block.copy())
        except (ValueError, MemoryError):
            if self._accepts(block[:, :1]) or not self._accepts(block[:, 0]):
                raise
        else:
            if block.shape[1] == 1:
                return product
            product = self._validate(product, block).copy()
            if not self._is_overwritten(product, block):
                self._function = self._source
                return product
        self._function = self._column_by_column
        return self._function(block)

    def _is_overwritten(self, product: Array, block: Array) -> bool:
        """The sign is a repeated column, unless the matvec is only one part of a sum."""
        parts = getattr(self._source, "args", None)
        is_composite = isinstance(parts, tuple) and any(
            isinstance(p, LinearOperator) for p in parts
        )
        if not is_composite and not np.array_equal(product[:, 0], product[:, -1]):
            return False
        self.count(1)
        alone = self._validate(self._source.matvec(block[:, 0].copy()), block[:, :1])[:, 0]
        rounding = _ROUNDING * max(epsilon(block.dtype), epsilon(alone.dtype)) * np.abs(alone).max()
        return bool(np.abs(alone - product[:, 0]).max() > rounding)

    def _accepts(self, vector: Array) -> bool:
        try:
            return np.size(self._source @ vector.copy()) == len(vector)
        except (ValueError, MemoryError):
            return False

    def _column_by_column(self, block: Array) -> Array:
        return np.column_stack([np.array(self._source.matvec(x)) for x in block.T.copy()])

    def _validate(self, answer: Any, block: Array) -> Array:
        product = np.asarray(answer.toarray() if sp.issparse(answer) else answer)
        if block.shape[1] == 1 and product.shape == block.shape[:1]:
            product = product[:, None]
        if product.shape != block.shape or product.dtype.kind not in "biufc":
            raise ValueError(
                f"{self.name} turned a block of shape {block.shape} into {product.dtype} of shape "
                f"{product.shape}. It must return numbers in the shape it is given; wrap code for "
                "single vectors in a LinearOperator."
            )
        if not blocks.is_finite(product) and np.abs(block).max() < _MODEST_ENTRY:
            raise ValueError(
                f"{self.name} returned NaN or Inf for finite input. Check it for overflow, "
                "division by zero or a singular factorisation."
            )
        return product
