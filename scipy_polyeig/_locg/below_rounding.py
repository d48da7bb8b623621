"""Noticing that single precision has resolved nothing.

A residual at the level of rounding passes the stopping test, or a zero could never converge. That
is sound beside larger values. But if the wanted values and their neighbours all lie at that level,
as the lowest of a long chain do, they may be wrong by any factor.
"""

import numpy as np

from .._linalg.space import reciprocal
from .._operators.chebyshev import spectral_bounds
from .._operators.operator_sum import OperatorSum
from .._problem.problem import Problem
from .._subspace.residual_test import THREE_DIGITS, Iterate
from .._types import DOUBLE_EPS

# A value errs by the square of its residual over the spread, so this share leaves three digits.
_RESOLVED = THREE_DIGITS**0.5
# So many Lanczos steps reach a zero that has a gap of 3e-4 of the norm beside it. Where the values
# trail off to zero, they end above rounding.
_STEPS_TO_A_ZERO = 400


def is_below_rounding(problem: Problem, iterate: Iterate, wanted: int) -> bool:
    """Whether rounding has excused residuals that are as large as all that they had to resolve."""
    ritz, residuals = iterate.ritz, iterate.residuals
    if problem.eps == DOUBLE_EPS or not (ritz.proper & iterate.nearly_met)[:wanted].all():
        return False
    is_excused = (residuals.errors > iterate.unexcused)[:wanted]
    blur = (residuals.errors * residuals.conditions)[:wanted][is_excused].max(initial=0)
    size, spread = np.abs(ritz.values[:wanted]).max(), iterate.spread[0] * residuals.conditions[0]
    return bool(blur > _RESOLVED * max(size, spread)) and not _has_isolated_zero(problem)


def _has_isolated_zero(problem: Problem) -> bool:
    """Then the values are its copies, as for a graph with more components than wanted pairs."""
    constant = OperatorSum(problem.space, problem.operators[-1:])
    constant.set(reciprocal(problem.norms[-1:]), None)
    values = np.abs(spectral_bounds(constant, problem.space.random(1), _STEPS_TO_A_ZERO).values)
    is_zero = values < problem.rounding * values.max()
    return bool(is_zero.any() and (_RESOLVED * values[~is_zero] > problem.rounding).all())
