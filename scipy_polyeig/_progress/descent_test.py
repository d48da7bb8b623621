"""Noticing a preconditioner that is worse than none: singular, indefinite, or for another end."""

import numpy as np

from .._problem.canonical import Problem
from .._types import Array
from .stopping import Iterate

# M is given up after this many steps in a row that gain less than this share of a plain step:
# a good M has single poor steps, but no such run of them.
_STEPS, _SHARE = 8, 0.1


class DescentTest:
    """A plain steepest-descent step lowers a value by at least ``error^2 * condition``."""

    def __init__(self) -> None:
        self._goal = np.inf
        self._misses = 0

    def finds_useless(self, problem: Problem, iterate: Iterate, wanted: int, active: Array) -> bool:
        ritz, residuals = iterate.ritz, iterate.residuals
        values, conditions = ritz.values[:wanted], residuals.conditions[:wanted]
        unmet = active[active < wanted]
        promise = _SHARE * (residuals.errors[:wanted] ** 2 * conditions)[unmet].max(initial=0)
        measurable = (
            ritz.proper[:wanted].all()
            and promise > problem.eps * conditions.sum()
            and (problem.norms >= problem.probe.norms).all()  # else huge rows void the promise
        )
        self._misses = self._misses + 1 if measurable and values.sum() > self._goal else 0
        self._goal = values.sum() - promise if measurable else np.inf
        return self._misses >= _STEPS
