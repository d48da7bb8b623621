"""Renumbering unknowns that come in no useful order, so that a product finds its rows in cache."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._operators.operator import Operator, SparseOperator
from .._types import Array
from .probe import SAMPLE_SIZE
from .problem import Problem

# A block of fewer rows stays in cache in any order.
_LEAST_ROWS = 10_000
# In a random order, entries lie a third of the rows from the diagonal. Half of that is no better.
_SCATTERED = 1 / 6
# A graph with hubs has no good order, and is left alone unless its entries come this much closer.
_LEAST_GAIN = 4


def renumbered(problem: Problem) -> Problem:
    if problem.space.ranks.size > 1 or (order := _better_order(problem.operators)) is None:
        return problem
    operators = [_reordered(operator, order) for operator in problem.operators]
    probe = replace(problem.probe, samples=[sample[order] for sample in problem.probe.samples])
    return replace(problem, operators=operators, probed=probe, order=order)


def _better_order(operators: list[Operator]) -> Array | None:
    """The user's row for each of ours, or None. For operators that are whole on this rank."""
    others = [operator for operator in operators if not operator.is_identity]
    matrices = [operator.matrix for operator in others if type(operator) is SparseOperator]
    if not matrices or len(matrices) < len(others) or matrices[0].columns < _LEAST_ROWS:
        return None
    matrix = max(matrices, key=lambda matrix: len(matrix.values))
    entries = np.arange(0, len(matrix.values), len(matrix.values) // SAMPLE_SIZE + 1)
    rows = np.searchsorted(matrix.indptr, entries.astype(matrix.indptr.dtype), "right") - 1
    columns = matrix.indices[entries]
    distance = np.abs(rows - columns).sum()
    if distance <= _SCATTERED * matrix.columns * np.count_nonzero(rows != columns):
        return None
    order = reverse_cuthill_mckee(matrix.scipy, symmetric_mode=True)
    places = np.argsort(order)
    return order if _LEAST_GAIN * np.abs(places[rows] - places[columns]).sum() < distance else None


def _reordered(operator: Operator, order: Array) -> Operator:
    if operator.is_identity or not isinstance(operator, SparseOperator):
        return operator
    matrix = operator.matrix.scipy[order][:, order]
    matrix.sort_indices()
    result = SparseOperator(operator.name, matrix)
    result.dtype, result.products = operator.dtype, operator.products
    return result
