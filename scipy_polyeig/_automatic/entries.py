"""The entries of a problem, as the matrices that a preconditioner is built from."""

from typing import Any

import numpy as np

from .._linalg.csr import Csr
from .._operators.operator import Operator, SparseOperator, csr_of
from .._problem.canonical import Problem, end_weights
from .._types import Array

# A row of a Laplacian has the absolute sum of 2 diagonal entries, and one of a solid or a plate 3
# or more. Its signed sum is at most this share of that.
_HEAVIEST_ROW, _VANISHING = 2.5, 0.01


def has_sparse_entries(problem: Problem) -> bool:
    """Whether this process holds them all, with indices that the libraries take."""
    return problem.space.ranks.size == 1 and all(
        operator.matrix.indices.dtype == np.int32
        if isinstance(operator, SparseOperator)
        else operator.is_identity
        for operator in problem.operators
    )


def graph_of(operators: list[Operator], rows: int) -> Any:
    """A real matrix with the pattern of them all, but for the diagonal."""
    first, *others = [op.matrix for op in operators if isinstance(op, SparseOperator)] or [
        Csr.from_diagonal(np.ones(rows))
    ]
    others = [matrix for matrix in others if not matrix.has_pattern_of(first)]
    return _sum([matrix.absolute().scipy for matrix in (first, *others)])


def may_be_definite(problem: Problem, t: float) -> bool:
    """Whether the interval and the diagonal allow `t` to lie before all the wanted values."""
    low, high = problem.interval
    terms = _diagonal_terms(problem, t)
    if problem.kind == "quadratic" and problem.signs[0] < 0:
        # At an outer end, G is definite beyond the opposite one too, but there it falls.
        slopes = problem.slopes(np.array([t]))[:, 0] * problem.signs
        if np.min(sum(slope * op.diagonal for slope, op in zip(slopes, problem.operators))) < 0:
            return False
    return low <= t < high and bool((terms.sum(axis=0) >= 0).all())


def shifted(problem: Problem, t: float) -> Any:
    """``-G(t)`` in double precision, up to a factor, and raised by its rounding errors.

    So it is definite even if `t` is the first eigenvalue, as zero is for a free structure. Where
    more terms round, it is raised by less, so that its eigenvectors still pass the stopping test.
    """
    sizes = np.abs(_diagonal_terms(problem, t)).sum(axis=0)
    sizes[sizes == 0] = sizes[sizes > 0].min(initial=sizes.max() or 1.0)
    matrices = [csr_of(operator, problem.space.rows) for operator in problem.operators]
    parts = [
        matrix.with_values(weight * matrix.in_precision(sizes.dtype).values).scipy
        for weight, matrix in zip(_weights(problem, t), matrices)
        if weight
    ]
    raised = problem.rounding / (len(problem.operators) - 1) * sizes
    return _sum([*parts, Csr.from_diagonal(raised).scipy])


def constant_vector(problem: Problem) -> Array:
    """(rows,): one that is constant in the user's units."""
    ones = np.ones((problem.space.rows, 1))
    return (problem.units.divided(ones) if problem.units else ones)[:, 0].real.astype(np.float64)


def is_like_a_laplacian(problem: Problem, matrix: Any) -> bool:
    """Multigrid needs to know the smooth vectors, and only here is a constant all there is."""
    constant = constant_vector(problem)
    sizes = abs(matrix) @ constant
    is_light = sizes <= _HEAVIEST_ROW * matrix.diagonal().real * constant
    return bool((is_light & (np.abs(matrix @ constant) <= _VANISHING * sizes)).mean() > 0.5)


def _weights(problem: Problem, t: float) -> Array:
    return -problem.signs * end_weights(t, len(problem.operators))


def _diagonal_terms(problem: Problem, t: float) -> Array:
    """(terms, rows)."""
    diagonals = [np.broadcast_to(op.diagonal, problem.space.rows) for op in problem.operators]
    return _weights(problem, t)[:, None] * np.array(diagonals)


def _sum(matrices: list[Any]) -> Any:
    return sum(matrices[1:], matrices[0])
