"""Telling which kind of operator the user has passed."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._linalg.csr import Csr
from .._linalg.dense import Dense
from .._linalg.ranks import Ranks
from .._types import OperatorLike, working_type
from .halo import Partitioned
from .matrix_free import Manner, MatrixFreeOperator
from .operator import DenseOperator, Operator, PartitionedOperator, SparseOperator
from .scipy_wrappers import CompositeOperator, is_transparent, unwrapped


def as_operator(source: OperatorLike, name: str, ranks: Ranks, manner: Manner = "own") -> Operator:
    """`source` as an `Operator`; `None` is the identity."""
    if source is None:
        return Operator(name)
    if isinstance(source, Operator):
        return source
    if isinstance(source, Partitioned):
        own_columns, halo = source.partition
        if halo.ranks != ranks.size:
            raise ValueError(
                f"{name} is spread over several ranks: pass their communicator as comm."
            )
        return PartitionedOperator(name, own_columns, halo)
    if hasattr(source, "to_scipy_sparse"):  # from pydata's sparse
        source = source.to_scipy_sparse()
    if sp.issparse(source):
        # What one rank sees in its own entries must not steer it away from the others.
        return SparseOperator(name, source, detect_identity=ranks.size == 1)
    if ranks.size == 1 and is_transparent(source):
        return _opened(source, name)
    multiplies = callable(source) or hasattr(source, "__matmul__") or hasattr(source, "matvec")
    if isinstance(source, np.ndarray | list | tuple) or (
        hasattr(source, "__array__") and not multiplies
    ):
        return DenseOperator(name, source)
    if multiplies:
        return MatrixFreeOperator(name, source, ranks, manner)
    raise TypeError(
        f"{name} must be an array, a sparse matrix, a LinearOperator or a callable on blocks; "
        f"got {type(source).__name__}."
    )


def _opened(source: LinearOperator, name: str) -> Operator:
    formula, dtype = unwrapped(source, name), working_type(source.dtype)
    if isinstance(formula, Csr):
        operator = SparseOperator(name, formula, detect_identity=True)
        operator.dtype = dtype  # a sum is formed in double precision, whatever its parts
        return operator
    if isinstance(formula, Dense):
        return DenseOperator(name, formula.values)
    return CompositeOperator(name, formula, dtype)


def hermitian_part(operator: Operator) -> Operator:
    if not isinstance(operator, SparseOperator | DenseOperator):
        return operator
    return as_operator((operator.entries + operator.entries.conj().T) / 2, operator.name, Ranks())


def explicit_operator(source: OperatorLike, name: str, user: str) -> SparseOperator | DenseOperator:
    return require_entries(source, as_operator(source, name, Ranks()), user)


def require_entries(
    source: OperatorLike, operator: Operator, user: str
) -> SparseOperator | DenseOperator:
    if isinstance(source, LinearOperator) or not isinstance(
        operator, SparseOperator | DenseOperator
    ):
        raise TypeError(
            f"{user} needs the entries of {operator.name}: pass an array or a sparse matrix, "
            f"not a {type(source).__name__}."
        )
    return operator
