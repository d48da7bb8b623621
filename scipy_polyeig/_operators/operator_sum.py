"""A fixed linear combination of operators, made ready for many fused steps."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._linalg import backend, blocks
from .._linalg.csr import Csr
from .._linalg.space import Space, reciprocal
from .._types import Array, DType, float_type
from .operator import Operator, PartitionedOperator, SparseOperator, csr_of

# Rows of this many bytes fill the kernel's registers and spare the cache.
_BEST_ROW_BYTES = 128
# Real numbers of single precision in one of the kernel's vectors.
_LANES = 8


class OperatorSum:
    """``S = D^-1 sum_i w_i A_i``, for a positive diagonal D, through the operators' products."""

    def __init__(self, space: Space, operators: list[Operator]) -> None:
        self.space, self._operators = space, operators
        self.dtype: DType = space.dtype
        self.scaling: Array | None = None
        #: What a step costs, if that is known.
        self.entries_per_row = np.inf
        #: The most columns to take through many steps together.
        self.best_width = space.n

    def set(self, weights: Array, scaling: Array | None) -> None:
        """Choose the `w_i` and the diagonal of D, so that S has a norm of about 1."""
        self.scaling = scaling
        self._terms: list[tuple[Operator, float, Callable[..., None]]] = []
        for operator, weight in zip(self._operators, weights):
            if scaling is not None:
                rows = Csr.from_diagonal(weight / scaling).in_precision(self.dtype)
                self._terms.append((operator, 1.0, rows.step))
            elif not operator.is_identity:
                self._terms.append((operator, weight, blocks.blend))
        identities = [w for operator, w in zip(self._operators, weights) if operator.is_identity]
        self._offset = sum(identities) if scaling is None else 0.0

    def random(self) -> Array:
        """A column that favours no eigenvector of S, whatever the scaling."""
        column = self.space.random(1)
        return column if self.scaling is None else column / np.sqrt(self.scaling)[:, None]

    def padded(self, columns: int) -> int:
        """The width in which to hold `columns` columns."""
        return columns

    def in_own_precision(
        self, function: Callable[[Array], tuple[Array, float]], block: Array
    ) -> Array:
        """Apply a linear function that wants padded unit columns, and returns (result, divisor)."""
        rows, count = block.shape
        sizes = np.sqrt(blocks.dots(block, block))
        given = blocks.empty(rows, self.padded(count), self.dtype)
        given[:, count:] = 0
        blocks.rescale(given[:, :count], block, reciprocal(sizes))
        result, divisor = function(given)
        out = np.empty(block.shape, block.dtype)
        blocks.rescale(out, result[:, :count])
        blocks.rescale(out, out, sizes / divisor)
        return out

    def count(self, columns: int) -> None:
        """Book products that did not pass through the operators."""

    def step(
        self,
        out: Array,
        y: Array,
        alpha: float,
        beta: float = 0.0,
        keep: float = 0.0,
        source: tuple[Array, Array] | None = None,
    ) -> None:
        """``out = alpha S y + beta y + keep out + weights r``, with `source` as for `Csr.step`."""
        (operator, weight, add), *others = self._terms
        plus = (beta + alpha * self._offset, y)
        add(out, operator(y), alpha * weight, keep=keep, plus=plus, source=source)
        for operator, weight, add in others:
            add(out, operator(y), alpha * weight, keep=1.0)


class SparseSum(OperatorSum):
    """The same as one sparse matrix in single precision, which is enough in a preconditioner."""

    def __init__(self, space: Space, operators: list[Operator]) -> None:
        super().__init__(space, operators)
        self.dtype = float_type(single=True, is_complex=space.dtype.kind == "c")
        matrices = [csr_of(operator, space.rows) for operator in operators]
        self._pattern, self._places = _common_pattern(matrices)
        self._values = [matrix.values for matrix in matrices]
        self.entries_per_row = sum(space.ranks.gather(len(self._pattern.values))) / space.n
        # Between ranks, narrow slabs would multiply the messages.
        if space.ranks.size == 1:
            self.best_width = _BEST_ROW_BYTES // self.dtype.itemsize

    def set(self, weights: Array, scaling: Array | None) -> None:
        self.scaling = scaling
        # Summed in double precision, since a shift may cancel most of the diagonal.
        total = np.zeros(len(self._pattern.values), np.result_type(np.float64, *self._values))
        for weight, values, places in zip(weights, self._values, self._places):
            total[places] += np.multiply(weight, values, dtype=total.dtype)
        matrix = self._pattern.with_values(total)
        matrix = matrix if scaling is None else matrix.rows_scaled(1 / scaling)
        self._matrix = matrix.in_precision(self.dtype)
        self._halos = [
            (operator.halo, weight)
            for operator, weight in zip(self._operators, weights)
            if isinstance(operator, PartitionedOperator) and self.space.ranks.size > 1
        ]

    def padded(self, columns: int) -> int:
        """A ragged rest would cost a second pass over the matrix."""
        return whole_registers(columns, self.dtype.kind == "c") if backend.compiled else columns

    def count(self, columns: int) -> None:
        for operator in self._operators:
            operator.count(0 if operator.is_identity else columns)

    def step(
        self,
        out: Array,
        y: Array,
        alpha: float,
        beta: float = 0.0,
        keep: float = 0.0,
        source: tuple[Array, Array] | None = None,
    ) -> None:
        self._matrix.step(out, y, alpha, keep=keep, plus=(beta, y), source=source)
        for halo, weight in self._halos:
            halo.add(out, y, alpha * weight)


def whole_registers(columns: int, is_complex: bool) -> int:
    """The least width from `columns` on that the sparse kernel covers without a ragged rest."""
    lanes = _LANES // 2 if is_complex else _LANES
    return -(-columns // lanes) * lanes if columns > lanes else 1 << (columns - 1).bit_length()


def sum_of(space: Space, operators: list[Operator]) -> OperatorSum:
    sparse = all(op.is_identity or isinstance(op, SparseOperator) for op in operators)
    return (SparseSum if all(space.ranks.gather(sparse)) else OperatorSum)(space, operators)


def _common_pattern(matrices: list[Csr]) -> tuple[Csr, list[Array | slice]]:
    """A pattern that holds all of `matrices`, and where the entries of each lie in it."""

    def marks(matrix: Csr) -> sp.csr_array:
        return matrix.with_values(np.ones(len(matrix.values), np.int8)).scipy

    pattern = max(matrices, key=lambda matrix: len(matrix.values))
    places: list[Array | slice] = []
    for matrix in matrices:
        if matrix.has_pattern_of(pattern):
            places.append(slice(None))
            continue
        union = marks(pattern) + 2 * marks(matrix)
        if union.nnz > len(pattern.values):
            wider = Csr(union.indptr, union.indices, union.data, pattern.columns)
            pattern, (_, *places) = _common_pattern([wider, *matrices])
            break
        places.append(np.flatnonzero(union.data > 1))
    return pattern, places
