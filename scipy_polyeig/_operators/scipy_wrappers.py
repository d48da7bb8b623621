"""Seeing through the LinearOperators that SciPy itself makes from matrices.

Only objects of exactly SciPy's own classes are opened. A subclass, or an object whose methods have
been replaced, may compute anything, so it and whatever holds it stay matrix-free.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._checks import require_finite, square_size
from .._linalg import blocks
from .._linalg.csr import Csr
from .._linalg.dense import Dense
from .._types import Array, DType, working_type
from .operator import Operator

# Sparse factors are multiplied out if that takes at most this many operations for each of their
# entries. The result can hold no more, and its products are fused where theirs would not be.
_MOST_FILL = 4
# A higher power is left to SciPy, which holds no list of its factors.
_HIGHEST_POWER = 16
# SciPy keeps these classes private. One that it renames is merely matrix-free again.
_KINDS = {
    "MatrixLinearOperator": "matrix",
    "_AdjointMatrixOperator": "matrix",
    "IdentityOperator": "identity",
    "_SumLinearOperator": "sum",
    "_ProductLinearOperator": "product",
    "_ScaledLinearOperator": "multiple",
    "_PowerLinearOperator": "power",
    "_TransposedLinearOperator": "transpose",
    "_AdjointLinearOperator": "adjoint",
}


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
    """Its products run on the kernels, but its entries are as unknown as a matrix-free one's."""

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


def is_transparent(source: Any) -> bool:
    """Whether `source` is made of nothing but SciPy's wrappers and plain matrices."""
    kind = _KINDS.get(type(source).__name__)
    if kind is None or not _is_scipys(source) or len(source.shape) != 2:
        return False
    if any(callable(getattr(type(source), name, None)) for name in vars(source)):
        return False
    if kind == "matrix":
        matrix = source.A
        is_plain = type(matrix) is np.ndarray or (sp.issparse(matrix) and _is_scipys(matrix))
        return is_plain and matrix.dtype.kind in "biufc"
    if kind == "identity":
        return bool(source.shape[0] == source.shape[1])
    if kind in ("multiple", "power"):
        part, number = source.args
        is_usable = kind == "multiple" or 0 < number <= _HIGHEST_POWER
        return is_usable and np.asarray(number).dtype.kind in "biufc" and is_transparent(part)
    return all(map(is_transparent, source.args))


def unwrapped(source: LinearOperator, name: str) -> Node:
    """A transparent operator as one matrix, if that is cheap to form, or else as a formula."""

    def node(source: LinearOperator, transposed: bool, conjugated: bool) -> Node:
        kind = _KINDS[type(source).__name__]
        if kind == "identity":
            return Csr.from_diagonal(np.ones(source.shape[0]))
        if kind == "matrix":
            return _leaf(source.A, name, transposed, conjugated)
        if kind in ("transpose", "adjoint"):
            return node(source.args[0], not transposed, conjugated != (kind == "adjoint"))
        first, other = node(source.args[0], transposed, conjugated), source.args[1]
        if kind == "multiple":
            require_finite(np.asarray(other), name)
            return _multiple(first, np.conj(other) if conjugated else other)
        if kind == "power":
            return reduce(_product, [first] * other)
        second = node(other, transposed, conjugated)
        if kind == "sum":
            return _sum(first, second)
        return _product(second, first) if transposed else _product(first, second)

    return node(source, False, False)


def _is_scipys(source: Any) -> bool:
    return type(source).__module__.startswith("scipy.sparse.")


def _leaf(matrix: Any, name: str, transposed: bool, conjugated: bool) -> Csr | Dense:
    if sp.issparse(matrix):
        own = Csr.from_sparse(matrix, name)
        own = Csr.from_sparse(own.scipy.T, name) if transposed else own
        require_finite(own.values, name)
        return own.with_values(own.values.conj()) if conjugated else own
    require_finite(matrix, name)
    matrix = matrix.T if transposed else matrix
    return Dense(matrix.conj() if conjugated else matrix)


def _multiple(part: Node, number: Any) -> Node:
    factor = np.asarray(number, working_type(np.asarray(number).dtype, np.float64))
    if isinstance(part, Csr):
        return part.with_values(_widened(part.values) * factor)
    return Product(Csr.from_diagonal(np.full(part.shape[0], factor)), part)


def _sum(left: Node, right: Node) -> Node:
    if isinstance(left, Csr) and isinstance(right, Csr):
        return Csr.from_sparse(_in_double(left) + _in_double(right), "a sum")
    return Sum(left, right)


def _product(left: Node, right: Node) -> Node:
    if isinstance(left, Csr) and isinstance(right, Csr):
        operations = np.diff(right.indptr)[left.indices].sum(dtype=np.int64)
        if operations <= _MOST_FILL * (len(left.values) + len(right.values)):
            return Csr.from_sparse(_in_double(left) @ _in_double(right), "a product")
    return Product(left, right)


def _in_double(matrix: Csr) -> Any:
    """SciPy would apply single-precision parts to a double-precision block without rounding."""
    return matrix.with_values(_widened(matrix.values)).scipy


def _widened(values: Array) -> Array:
    return values.astype(working_type(values.dtype, np.float64), copy=False)
