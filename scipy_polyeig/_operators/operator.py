"""What the iteration asks of an operator, and the operators whose entries are known."""

from functools import cached_property
from typing import Any

import numpy as np

from .._checks import numeric_array, require_finite, square_size
from .._linalg import blocks
from .._linalg.csr import Csr
from .._types import Array, DType, float_type, is_single
from .halo import Halo


class Operator:
    """A square operator on blocks, which counts the columns it is given. This is the identity."""

    is_identity = True
    #: Whether `diagonal` and `absolute_row_sums` are known.
    is_explicit = True
    size: int | None = None
    dtype: DType | None = None

    def __init__(self, name: str) -> None:
        self.name = name
        self.products = 0

    @property
    def is_given(self) -> bool:
        """False for the identity that stands in for None."""
        return type(self) is not Operator

    def count(self, columns: int) -> None:
        self.products += columns

    def __call__(self, block: Array) -> Array:
        """The product, which may be `block` itself or a buffer that the next call overwrites."""
        self.count(block.shape[1])
        return self._product(block)

    def apply_into(self, out: Array, block: Array) -> None:
        blocks.rescale(out, self(block))

    def apply_in_parts(self, out: Array, block: Array, width: int) -> None:
        """`apply_into`, on at most `width` columns at a time."""
        for first in range(0, block.shape[1], width):
            self.apply_into(out[:, first : first + width], block[:, first : first + width])

    def _product(self, block: Array) -> Array:
        return block

    def first_product(self, block: Array) -> Array:
        """The product in whatever type the operator gives it, which reveals a callable's type."""
        return self(block)

    @cached_property
    def diagonal(self) -> Array:
        return np.ones(1)

    @cached_property
    def absolute_row_sums(self) -> Array:
        return np.ones(1)


class SparseOperator(Operator):
    def __init__(self, name: str, matrix: Any, *, is_share: bool = False) -> None:
        """The entries of one rank's share must not steer that rank away from the others."""
        super().__init__(name)
        self.is_explicit = not is_share
        self.size, self.dtype = square_size(matrix.shape, name), matrix.dtype
        self.matrix = self._working = Csr.from_sparse(matrix, name)
        require_finite(self.matrix.values, name)
        self.is_identity = not is_share and self.matrix.is_identity()

    def apply_into(self, out: Array, block: Array) -> None:
        self.count(block.shape[1])
        self._multiply(out, block)

    def _product(self, block: Array) -> Array:
        out = np.empty(block.shape, block.dtype)
        self._multiply(out, block)
        return out

    def _multiply(self, out: Array, block: Array) -> None:
        working = self._working
        if is_single(working.values.dtype) != is_single(block.dtype):
            working = self._working = self.matrix.in_precision(block.dtype)
        working.step(out, block)

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.scipy.diagonal().real.astype(np.float64)

    @cached_property
    def absolute_row_sums(self) -> Array:
        return self.matrix.absolute_row_sums()


class PartitionedOperator(SparseOperator):
    """This rank's diagonal block, and a halo for the rest of its rows."""

    def __init__(self, name: str, own_columns: Any, halo: Halo) -> None:
        super().__init__(name, own_columns, is_share=halo.ranks > 1)
        self.halo = halo
        self.is_identity = False

    def _multiply(self, out: Array, block: Array) -> None:
        super()._multiply(out, block)
        self.halo.add(out, block)


class DenseOperator(Operator):
    is_identity = False

    def __init__(self, name: str, matrix: Any, *, is_share: bool = False) -> None:
        super().__init__(name)
        self.is_explicit = not is_share
        self.matrix = self._working = numeric_array(matrix, name)
        self.size, self.dtype = square_size(self.matrix.shape, name), self.matrix.dtype

    def _product(self, block: Array) -> Array:
        is_complex = self.matrix.dtype.kind == "c"
        dtype = float_type(single=is_single(block.dtype), is_complex=is_complex)
        working = self._working
        if working.dtype != dtype or not working.flags.forc:
            working = self._working = self.matrix.astype(dtype)
        block = np.ascontiguousarray(block)
        with np.errstate(all="ignore"):  # an overflow is reported where it is noticed
            product = working @ (block if is_complex else blocks.real_view(block))
        return product.view(block.dtype)

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.diagonal().real.astype(np.float64)

    @cached_property
    def absolute_row_sums(self) -> Array:
        return np.array([np.abs(row * 1.0).sum(dtype=np.float64) for row in self.matrix])
