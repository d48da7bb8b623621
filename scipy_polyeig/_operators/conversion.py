"""Telling which kind of operator the user has passed."""

import numpy as np
import scipy.sparse as sp

from .._linalg.ranks import Ranks
from .._types import OperatorLike
from .halo import Partitioned
from .opaque import OpaqueOperator
from .operator import DenseOperator, Operator, PartitionedOperator, SparseOperator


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
