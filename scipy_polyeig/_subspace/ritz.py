"""The answer of the projected problem."""

from dataclasses import dataclass

import numpy as np

from .._problem.canonical import Problem
from .._types import Array


@dataclass(frozen=True, eq=False)
class Ritz:
    """Ritz pairs of the canonical problem, best first.

    A pair is *improper* while the search space holds too few eigenvalues of the wanted kind. Its
    value is then the far end of the interval, and its weights lead towards becoming proper.
    """

    #: (pairs,), ascending.
    values: Array
    #: (size or fewer, pairs): unit columns, in the coordinates of the basis.
    vectors: Array
    #: (terms, pairs): the residual of pair j is ``sum_i weights[i, j] G_i x_j``.
    weights: Array
    #: (pairs,), of bool.
    proper: Array
    #: (terms, pairs): ``forms[i, j] = x_j^H G_i x_j``.
    forms: Array
    #: A point left of the values, where the projected G is negative definite.
    shift: float

    def first(self, count: int) -> "Ritz":
        parts = self.values, self.vectors, self.weights, self.proper, self.forms
        values, vectors, weights, proper, forms = (part[..., :count] for part in parts)
        return Ritz(values, vectors, weights, proper, forms, self.shift)


def slopes_of(problem: Problem, ritz: Ritz) -> Array:
    """``|x^H G'(t) x|`` for each pair."""
    factors = problem.slopes(np.where(ritz.proper, ritz.values, 0))
    return np.abs((factors * ritz.forms).sum(axis=0))
