"""Solving with B, where that is at hand or worth its price."""

import numpy as np

from .._automatic.prices import Prices
from .._factors.factorization import cholesky, dense_cholesky
from .._krylov.maps import Factor
from .._krylov.ranking import Ranking
from .._linalg.csr import Csr
from .._operators.operator import DenseOperator, SparseOperator
from .._runs.sizes import LEAST_ROWS_PER_PAIR
from .._transforms.solving import solving_factor
from .._types import working_type
from .pencil import Pencil


def mass_inverse(pencil: Pencil, ranking: Ranking) -> Factor | None:
    """None if it is not, or if B is singular."""
    space, B = pencil.space, pencil.B
    # An inverse of B costs the small values digits, which a search of the whole space keeps.
    if ranking.sides and space.n < LEAST_ROWS_PER_PAIR * pencil.k:
        return None
    if pencil.B_inverse:
        return pencil.B_inverse.as_factor(space)
    if not B.is_explicit or not (B.diagonal > 0).all():
        return None
    if B.is_diagonal:
        return SparseOperator("Minv", Csr.from_diagonal(1 / B.diagonal)).as_factor(space)
    dtype = working_type(B.dtype, np.float64)
    if isinstance(B, DenseOperator):
        solve = dense_cholesky(B.entries.astype(dtype))
    elif isinstance(B, SparseOperator) and _pays(pencil, ranking):
        solve = cholesky(B.matrix.in_precision(dtype).scipy)
    else:
        solve = None
    return solving_factor(solve, space, dtype) if solve else None


def _pays(pencil: Pencil, ranking: Ranking) -> bool:
    """Towards zero, a factorisation of a definite A does far more good than one of B."""
    A = pencil.A
    if ranking.sides and A.is_explicit:
        low, high = ranking.sides
        if (low and (A.diagonal > 0).all()) or (high and (A.diagonal < 0).all()):
            return False
    prices = pencil.prices if pencil.is_sparse else Prices.of(pencil.space, [pencil.B], pencil.k)
    return prices.factorizes_first
