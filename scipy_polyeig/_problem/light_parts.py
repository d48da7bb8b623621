"""The mass of a problem's lightest part, whose eigenvectors are the easiest to overlook.

An eigenvector that is mixed into a Ritz vector shows in the residual in proportion to its mass.
"""

import numpy as np

from .._types import Array
from .canonical import Problem

# Two random vectors seldom make one of n rows look lighter than this share, over the root of n.
_BY_CHANCE = 0.1


def lightest_masses(problem: Problem) -> Array:
    """(terms,): each coefficient's size on its lightest row. Penalty rows hold no eigenvector."""
    space, lightest = problem.space, np.zeros(len(problem.operators))
    for i, operator in enumerate(problem.operators[:-1]):
        masses = np.abs(operator.diagonal)
        if not any(space.ranks.gather(bool(masses.any()))):
            masses = operator.absolute_row_sums.copy()
        if problem.units and not operator.is_identity:
            masses[problem.units.penalty_rows] = 0
        least, most = space.extremes(masses[masses > 0])
        lightest[i] = least if most > 0 else 0.0
    return lightest


def has_hidden_light_part(problem: Problem) -> bool:
    """Whether rows that could not be scaled have far less mass than chance would explain."""
    if problem.is_balanced or problem.is_standard:
        return False
    space, probe = problem.space, problem.probe
    least = [space.extremes(sizes[sizes > 0])[0] for sizes in probe.row_sizes[:-1]]
    return bool((least < _BY_CHANCE / np.sqrt(space.n) * probe.typical_rows[:-1]).any())
