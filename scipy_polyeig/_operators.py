"""One form for all the kinds of operator that users pass."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from . import _blocks
from ._csr import Csr
from ._halo import Partitioned
from ._ranks import Ranks
from ._types import Array, DType, OperatorLike, float_type, is_single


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

    def __call__(self, block: Array) -> Array:
        """The product, which may be `block` itself or a buffer that the next call overwrites."""
        self.products += block.shape[1]
        return self._product(block)

    def apply_into(self, out: Array, block: Array) -> None:
        _blocks.rescale(out, self(block))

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
    def __init__(self, name: str, matrix: Any) -> None:
        super().__init__(name)
        self.size, self.dtype = _square_size(matrix.shape, name), matrix.dtype
        self.matrix = self._working = Csr.from_sparse(matrix, name)
        require_finite(self.matrix.values, name)
        self.is_identity = self.matrix.is_identity()

    def apply_into(self, out: Array, block: Array) -> None:
        self.products += block.shape[1]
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

    def __init__(self, name: str, source: Partitioned) -> None:
        super().__init__(name, source._own_columns)
        self.halo = source._halo
        self.is_identity = False

    def _multiply(self, out: Array, block: Array) -> None:
        super()._multiply(out, block)
        self.halo.add(out, block)


class DenseOperator(Operator):
    is_identity = False

    def __init__(self, name: str, matrix: Any) -> None:
        super().__init__(name)
        self.matrix = self._working = numeric_array(matrix, name)
        self.size, self.dtype = _square_size(self.matrix.shape, name), self.matrix.dtype

    def _product(self, block: Array) -> Array:
        is_complex = self.matrix.dtype.kind == "c"
        dtype = float_type(single=is_single(block.dtype), is_complex=is_complex)
        working = self._working
        if working.dtype != dtype or not working.flags.forc:
            working = self._working = self.matrix.astype(dtype)
        block = np.ascontiguousarray(block)
        with np.errstate(all="ignore"):  # an overflow is reported where it is noticed
            product = working @ (block if is_complex else _blocks.real_view(block))
        return product.view(block.dtype)

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.diagonal().real.astype(np.float64)

    @cached_property
    def absolute_row_sums(self) -> Array:
        return np.array([np.abs(row * 1.0).sum(dtype=np.float64) for row in self.matrix])


class OpaqueOperator(Operator):
    """The user's own code, whose every answer is checked."""

    is_identity = False
    is_explicit = False

    def __init__(self, name: str, source: OperatorLike, ranks: Ranks) -> None:
        super().__init__(name)
        self._source, self._ranks = source, ranks
        self._function: Callable[..., Any]
        if isinstance(source, LinearOperator) and ranks.size == 1:
            self._function = self._first_call
        elif callable(source):
            self._function = source
        elif hasattr(source, "__matmul__"):
            self._function = source.__matmul__
        else:
            self._function = self._column_by_column
        shape, dtype = getattr(source, "shape", None), getattr(source, "dtype", None)
        if shape is not None:
            # A distributed operator may state the global number of columns.
            self.size = _square_size(shape, name) if ranks.size == 1 else int(shape[0])
        if isinstance(dtype, np.dtype) and dtype.kind in "fc":
            self.dtype = dtype

    def apply_into(self, out: Array, block: Array) -> None:
        # A copy, because the basis must survive an operator that works in place.
        super().apply_into(out, _blocks.copy(block))

    def first_product(self, block: Array) -> Array:
        self.products += block.shape[1]
        return self.checked(block.copy())

    def _product(self, block: Array) -> Array:
        product = self.checked(block)
        if product.dtype.kind == "c" and block.dtype.kind != "c":
            product = product.real  # the first product showed the operator to be real
        return _blocks.as_block(product, block.dtype)

    def checked(self, block: Array, *more: Array) -> Array:
        """The raw product with `block`; zeros on a rank whose failure waits to be shared."""
        try:
            return self._validate(self._function(block, *more), block)
        except Exception as error:
            self._ranks.fail(error)
            return np.zeros_like(block)

    def _first_call(self, block: Array) -> Any:
        """SciPy hands a matvec columns of shape (n, 1), which code for vectors may not survive."""
        self._function = self._source
        try:
            return self._source(block)
        except (ValueError, MemoryError):
            if self._accepts(block[:, :1]) or not self._accepts(block[:, 0]):
                raise
        self._function = self._column_by_column
        return self._function(block)

    def _accepts(self, vector: Array) -> bool:
        try:  # the public matvec warns about columns from SciPy 1.18 on
            return np.size(self._source._matvec(vector.copy())) == len(vector)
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
        # Overflow inside the Chebyshev recurrence is not the operator's fault.
        if not _blocks.is_finite(product) and np.abs(block).max() < 1e4:
            raise ValueError(
                f"{self.name} returned NaN or Inf for finite input. Check it for overflow, "
                "division by zero or a singular factorisation."
            )
        return product


def as_operator(source: OperatorLike, name: str, ranks: Ranks) -> Operator:
    """`source` as an `Operator`; `None` is the identity."""
    if source is None:
        return Operator(name)
    explicit: Operator
    if isinstance(source, Partitioned):
        if source._halo.ranks != ranks.size:
            raise ValueError(
                f"{name} is spread over several ranks: pass their communicator as comm."
            )
        explicit = PartitionedOperator(name, source)
    elif sp.issparse(source):
        explicit = SparseOperator(name, source)
    elif isinstance(source, np.ndarray | list | tuple):
        explicit = DenseOperator(name, source)
    elif callable(source) or hasattr(source, "__matmul__") or hasattr(source, "matvec"):
        return OpaqueOperator(name, source, ranks)
    else:
        raise TypeError(
            f"{name} must be an array, a sparse matrix, a LinearOperator or a callable on blocks; "
            f"got {type(source).__name__}."
        )
    if ranks.size > 1:
        # What one rank sees in its own entries must not steer it away from the others.
        explicit.is_identity = explicit.is_explicit = False
    return explicit


def explicit_operator(source: OperatorLike, name: str, user: str) -> SparseOperator | DenseOperator:
    operator = as_operator(source, name, Ranks())
    if not isinstance(operator, SparseOperator | DenseOperator):
        raise TypeError(
            f"{user} needs the entries of {name}: pass an explicit array or sparse matrix, "
            f"not a {type(source).__name__}."
        )
    return operator


def numeric_array(source: Any, name: str) -> Array:
    """`source` as a plain array of finite numbers, without a copy where possible."""
    try:
        array = np.asarray(source.toarray() if sp.issparse(source) else source)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but its dtype is {array.dtype}.")
    require_finite(array, name)
    return array


def require_finite(array: Array, name: str) -> None:
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or Inf. All its entries must be finite.")


def _square_size(shape: tuple[int, ...], name: str) -> int:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a square matrix, but its shape is {tuple(shape)}.")
    return int(shape[0])
