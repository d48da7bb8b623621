"""Sums and products of matrices that would cost too much to form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

from .._checks import square_size
from .._linalg import blocks
from .._linalg.csr import Csr
from .._linalg.dense import Dense
from .._types import Array, DType
from .operator import Operator


@dataclass(frozen=True, eq=False)
class _Pair:
    left: Node
    right: Node

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    @property
    def is_dense(self) -> bool:
        return self.left.is_dense or self.right.is_dense


class Sum(_Pair):
    def in_precision(self, dtype: DType) -> Sum:
        return Sum(self.left.in_precision(dtype), self.right.in_precision(dtype))

    def __matmul__(self, block: Array) -> Array:
        total = self.left @ block
        blocks.blend(total, self.right @ block, keep=1.0)
        return total


class Product(_Pair):
    def in_precision(self, dtype: DType) -> Product:
        return Product(self.left.in_precision(dtype), self.right.in_precision(dtype))

    def __matmul__(self, block: Array) -> Array:
        return self.left @ (self.right @ block)


Node: TypeAlias = Csr | Dense | Sum | Product


class CompositeOperator(Operator):
    """Its products run on the kernels, but its entries are as unknown as an opaque operator's."""

    is_identity = False
    is_explicit = False

    def __init__(self, name: str, formula: Node, dtype: DType) -> None:
        super().__init__(name)
        self.size, self.dtype = square_size(formula.shape, name), dtype
        self.is_dense, self._formula = formula.is_dense, formula
        self._working: dict[DType, Node] = {}

    def uncounted(self, block: Array) -> Array:
        if block.dtype not in self._working:
            self._working[block.dtype] = self._formula.in_precision(block.dtype)
        return self._working[block.dtype] @ block
