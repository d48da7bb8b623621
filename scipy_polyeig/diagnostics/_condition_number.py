"""The condition number of a preconditioned semidefinite operator on its range, by Lanczos."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal

from .._errors import ConvergenceWarning
from .._lanczos.maps import Factor, HermitianMap
from .._lanczos.recurrence import Recurrence
from .._linalg.space import Space
from .._operators.chebyshev import STEPS_FOR_BOUNDS
from .._rounding import AT_WORST
from .._types import DOUBLE_EPS, Array

# Lanczos needs about sqrt(kappa) steps, so this settles a kappa of 1e7 or so.
_MOST_STEPS = 20_000
# kappa is settled at this relative residual; or at a rough one, once it has stopped changing.
_ACCURACY, _ROUGH_ACCURACY, _UNCHANGED = 1e-6, 1e-3, 1e-7
# Values within the first factor of the least are its copies; the next must be beyond the second.
_COPIES, _APART = 10, 100


def effective_condition(
    singular: Callable[[Array], Array], preconditioner: Callable[[Array], Array], space: Space
) -> float:
    """The greatest over the least nonzero eigenvalue of ``preconditioner @ singular``."""
    start = space.random(1)
    sign = np.sign(space.dots(start, preconditioner(start.copy()))[0])
    # That product is Hermitian in the inner product of M, so it never needs the inverse of M.
    metric = Factor(lambda block: sign * preconditioner(block))
    recurrence = Recurrence(space, HermitianMap((Factor(singular),), metric, is_inverse=True))
    recurrence.begin(start, is_stored=False)
    diagonal, kappa = np.zeros(0), np.inf
    while len(diagonal) < _MOST_STEPS:
        # An estimate costs more than a step, so they grow ever rarer.
        diagonal = np.append(diagonal, recurrence.walk(max(STEPS_FOR_BOUNDS, len(diagonal) // 4)))
        if recurrence.is_indefinite or not len(diagonal):
            raise ValueError("M is not definite, which the rate assumes. Pass a definite M.")
        last, (kappa, error) = kappa, _estimate(diagonal, np.array(recurrence.lengths))
        is_steady = error < _ROUGH_ACCURACY and abs(kappa / last - 1) < _UNCHANGED
        if recurrence.is_invariant or error < _ACCURACY or is_steady:
            break
    else:
        message = f"kappa is not settled after {_MOST_STEPS} Lanczos steps; it may be larger."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if np.isnan(kappa):
        raise ValueError(
            "F(eigenvalue) is not both singular and semidefinite, so `eigenvalue` is not the first "
            "eigenvalue at an end. Pass that one, to as many digits as you have."
        )
    return float(kappa)


def _estimate(diagonal: Array, beside: Array) -> tuple[float, float]:
    """kappa, or NaN if no null space stands apart, and the relative residual behind that."""
    diagonal = diagonal * np.sign(diagonal.sum())
    values = eigvalsh_tridiagonal(diagonal, beside[:-1])

    def residual(index: int) -> float:
        vector = eigh_tridiagonal(diagonal, beside[:-1], select="i", select_range=(index, index))[1]
        return beside[-1] * abs(vector[-1, 0])

    # The null space shows as the least value and its copies, at the error of the eigenvalue.
    null = max(abs(values[0]), AT_WORST * DOUBLE_EPS * values[-1])
    first = int(np.searchsorted(values, _COPIES * null))
    if first == len(values) or values[first] < _APART * null:
        return np.nan, residual(0) / (null or 1.0)
    error = max(residual(index) / values[index] for index in (first, len(values) - 1))
    return values[-1] / values[first], error
