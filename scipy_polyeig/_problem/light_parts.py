"""The mass of a problem's lightest part, whose eigenvectors are the easiest to overlook.

An eigenvector that is mixed into a Ritz vector shows in the residual in proportion to its mass.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._operators.operator import Operator, SparseOperator
from .._types import Array
from .canonical import Problem

# Two random vectors seldom make one of n rows look lighter than this share, over the root of n.
_BY_CHANCE = 0.1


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


def has_hidden_light_part(problem: Problem) -> bool:
    """Whether rows that could not be scaled have far less mass than chance would explain."""
    if problem.is_balanced or problem.is_standard:
        return False
    space, probe = problem.space, problem.probe
    least = [space.extremes(sizes[sizes > 0])[0] for sizes in probe.row_sizes[:-1]]
    return bool((least < _BY_CHANCE / np.sqrt(space.n) * probe.typical_rows[:-1]).any())


def _parts(operator: Operator, rows: int) -> Array:
    """A label for each row. Where links are not at hand, each row counts as a part."""
    if not isinstance(operator, SparseOperator) or not rows:
        return np.arange(rows)
    return connected_components(operator.matrix.scipy != 0, directed=False)[1]
