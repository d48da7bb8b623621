"""Dense matrices, multiplied by narrow blocks at the speed of one pass over their entries."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._rounding import AT_WORST
from .._types import Array, DType, epsilon, float_type, is_single
from . import backend, blocks
from .threads import thread_count

# BLAS copies the matrix into panels first, which pays only for blocks wider than this, in reals.
_WIDEST = 32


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

    @cached_property
    def upper_half(self) -> Array | None:
        """For the kernel that reads one triangle, if a product shows that to be as good as both."""
        values = self.values
        if not backend.compiled or values.dtype.kind == "c":
            return None
        rows = values if values.flags.c_contiguous else values.T
        waves = np.sin(np.arange(1.0, len(rows) + 1) ** 2)
        column = (waves + np.sign(waves)).astype(rows.dtype).reshape(-1, 1)  # none is small
        # The kernel reads both triangles near the diagonal, so only the transpose shows all.
        whole, half = _times_column(rows.T, column), np.empty(column.shape)
        backend.kernels.symmetric_dots(half, rows, column, thread_count(rows.size))
        rounding = AT_WORST * epsilon(rows.dtype) * np.abs(whole).mean(dtype=float)
        return rows if np.abs(half - whole).max() <= rounding < np.inf else None


def _times_column(matrix: Array, column: Array) -> Array:
    product = np.empty((len(matrix), 1), column.dtype)
    if matrix.flags.c_contiguous:
        backend.kernels.row_dots(product, matrix, column, thread_count(matrix.size))
    else:
        blocks.combine(product, matrix, column)
    return product
