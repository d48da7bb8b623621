"""The mass of a problem's lightest part, whose eigenvectors are the easiest to overlook.

An eigenvector that is mixed into a Ritz vector shows in the residual in proportion to its mass.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._operators.operator import Operator, SparseOperator
from .._types import Array
from .canonical import Problem


def lightest_masses(problem: Problem) -> Array:
    """(terms,): each coefficient's size on the lightest part that can move by itself.

    That is a connected component of the constant term. A few light rows within one, such as
    slivers in a mesh, cannot hold a wanted eigenvector, and nor can penalty rows.
    """
    space, lightest = problem.space, np.zeros(len(problem.operators))
    for i, operator in enumerate(problem.operators[:-1]):
        masses = np.abs(operator.diagonal)
        if not any(space.ranks.gather(bool(masses.any()))):
            masses = operator.absolute_row_sums.copy()
        if problem.units and not operator.is_identity:
            masses[problem.units.penalty_rows] = 0
        least, most = space.extremes(masses[masses > 0])
        if most > problem.tolerated_contrast * least:
            heaviest = np.zeros(space.rows)
            np.maximum.at(heaviest, _parts(problem.operators[-1], space.rows), masses)
            least = space.extremes(heaviest[heaviest > 0])[0]
        lightest[i] = least if most > 0 else 0.0
    return lightest


def _parts(operator: Operator, rows: int) -> Array:
    """A label for each row. Where links are not at hand, each row counts as a part."""
    if not isinstance(operator, SparseOperator) or not rows:
        return np.arange(rows)
    return connected_components(operator.matrix.scipy != 0, directed=False)[1]
