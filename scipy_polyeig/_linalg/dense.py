"""Dense matrices, multiplied by narrow blocks at the speed of one pass over their entries."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._rounding import AT_WORST
from .._types import Array, DType, epsilon, float_type, is_single
from . import backend, blocks
from .threads import thread_count

# BLAS copies the matrix into panels first, which pays only for blocks wider than this, in reals.
_WIDEST = 32
# From this many bytes on, the matrix leaves a core's own cache, and one triangle is faster.
_LEAST_HALVED = 2_000_000


@dataclass(frozen=True, eq=False)
class Dense:
    """The counterpart of `Csr`. `values` may be the user's own array: read only."""

    values: Array
    is_dense = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def in_precision(self, dtype: DType) -> Dense:
        """In the precision of `dtype`, and contiguous. A real matrix stays real."""
        own = float_type(single=is_single(dtype), is_complex=self.values.dtype.kind == "c")
        flags = self.values.flags
        is_ready = own == self.values.dtype and flags.forc and flags.aligned
        return self if is_ready else Dense(self.values.astype(own))

    def __matmul__(self, block: Array) -> Array:
        """For a block in the precision of the matrix."""
        matrix = self.values
        x = np.ascontiguousarray(block if matrix.dtype.kind == "c" else blocks.real_view(block))
        if backend.compiled and x.shape[1] == 1 and matrix.dtype.kind != "c":
            return _times_column(matrix, x)
        if not backend.compiled or blocks.real_view(block).shape[1] > _WIDEST:
            with np.errstate(all="ignore"):  # an overflow is reported where it is noticed
                product = matrix @ x
        else:
            product = np.empty((len(matrix), x.shape[1]), x.dtype)
            blocks.combine(product, matrix, x)
        return product.view(block.dtype)


def _times_column(matrix: Array, column: Array) -> Array:
    product = np.empty((len(matrix), 1), column.dtype)
    if matrix.flags.c_contiguous:
        backend.kernels.row_dots(product, matrix, column, thread_count(matrix.size))
    else:
        blocks.combine(product, matrix, column)
    return product


class HalfProduct:
    """Multiplies single columns by one triangle, once a first product has shown that it may."""

    def __init__(self, matrix: Dense) -> None:
        self._whole, values = matrix, matrix.values
        self._triangle = values if values.flags.c_contiguous else values.T
        self._is_symmetric: bool | None = None
        if not backend.compiled or values.dtype.kind == "c" or values.nbytes < _LEAST_HALVED:
            self._is_symmetric = False

    def __call__(self, block: Array) -> Array:
        if self._is_symmetric is False or block.shape[1] > 1 or block.dtype.kind == "c":
            return self._whole @ block
        product = np.empty(block.shape)
        backend.kernels.symmetric_dots(
            product, self._triangle, block, thread_count(self._triangle.size)
        )
        if self._is_symmetric is None:
            whole = self._whole @ block
            rounding = AT_WORST * epsilon(block.dtype) * np.abs(whole).mean()
            self._is_symmetric = bool(np.abs(product - whole).max() <= rounding)
            return whole
        with np.errstate(over="ignore"):
            return product.astype(block.dtype, copy=False)
