"""The condition number of a preconditioned semidefinite operator on its range, by Lanczos."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal

from .._errors import ConvergenceWarning
from .._types import Array

# Lanczos needs about sqrt(kappa) steps, so this settles a kappa of 1e7 or so.
_MOST_STEPS = 20_000
# kappa is settled at this relative residual; or at a rough one, once it has stopped changing.
_ACCURACY, _ROUGH_ACCURACY, _UNCHANGED = 1e-6, 1e-3, 1e-7
# Relative sizes that rounding explains: of a vector or an eigenvalue, and of a square below zero.
_ROUNDING, _ROUNDING_OF_SQUARE = 1e-13, 1e-12
# Values within the first factor of the least are its copies; the next must be beyond the second.
_COPIES, _APART = 10, 100
# An estimate costs more than a step, so they begin here and then grow ever rarer.
_FIRST_CHECK = 8


def effective_condition(
    singular: Callable[[Array], Array], preconditioner: Callable[[Array], Array], start: Array
) -> float:
    """The greatest over the least nonzero eigenvalue of ``preconditioner @ singular``."""
    # The recurrence of preconditioned CG, in which z = K r: it never needs the inverse of K.
    r, previous, z = start, 0 * start, preconditioner(start)
    sign = np.sign(np.vdot(r, z).real)
    beta, last = np.sqrt(abs(np.vdot(r, z))), np.inf
    diagonal: list[float] = []
    beside: list[float] = []
    next_check = _FIRST_CHECK
    for step in range(1, _MOST_STEPS + 1):
        r, z = r / beta, sign * z / beta
        image = singular(z)
        diagonal.append(np.vdot(z, image).real)
        r, previous = image - diagonal[-1] * r - beta * previous, r
        z = preconditioner(r)
        square, size = sign * np.vdot(r, z).real, abs(diagonal[-1]) + (beside or [0.0])[-1]
        if square < -_ROUNDING_OF_SQUARE * size**2:
            raise ValueError("M is not definite, which the rate assumes. Pass a definite M.")
        beta = np.sqrt(abs(square))
        beside.append(beta)
        exhausted = beta <= _ROUNDING * size
        if exhausted or step in (next_check, _MOST_STEPS):
            kappa, error = _estimate(np.array(diagonal), np.array(beside))
            is_steady = error < _ROUGH_ACCURACY and abs(kappa / last - 1) < _UNCHANGED
            if exhausted or error < _ACCURACY or is_steady:
                break
            last, next_check = kappa, step + max(4, step // 4)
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
    null = max(abs(values[0]), _ROUNDING * values[-1])
    first = int(np.searchsorted(values, _COPIES * null))
    if first == len(values) or values[first] < _APART * null:
        return np.nan, residual(0) / (null or 1.0)
    error = max(residual(index) / values[index] for index in (first, len(values) - 1))
    return values[-1] / values[first], error
