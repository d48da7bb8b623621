"""The search for a point where a small pencil or quadratic is negative definite.

Matrices come as one array (terms, size, size), highest degree first. For any vector y, the scalar
polynomial ``y^H G(t) y`` is negative throughout the gap, so its roots bracket the gap. An empty
bracket proves that there is none.
"""

from collections.abc import Callable
from itertools import product
from typing import TypeVar

import numpy as np

from .._errors import NotDefiniteError
from .._linalg.small import small_cholesky
from .._rounding import AT_WORST, IN_A_FORM
from .._types import Array
from .coefficients import polyeig_call

# Each step at least halves the bracket or doubles the stride.
_MOST_STEPS = 200

Proof = TypeVar("Proof")


def evaluate(coefficients: Array | list[Array], t: complex) -> Array:
    """By Horner's rule, from the highest degree down."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * t + coefficient
    return total


def forms_of(coefficients: Array, vectors: Array) -> Array:
    """``y^H G_i y`` for each coefficient and column: (terms, columns)."""
    return (vectors.conj() * (coefficients @ vectors)).real.sum(axis=1)


def find_gap(
    coefficients: Array, guess: float | None, noise: Array, coarser: Array
) -> tuple[float, Array, Array] | None:
    """A point `t` in the gap, the Cholesky factor of ``-G(t)``, and G; None if there is no gap.

    `noise` is the rounding error of each coefficient, and `coarser` its upper bound. If that
    may be all that closes the gap, G is lowered by it, for negative `t` and then for positive.
    """
    if found := _search(coefficients, guess):
        return *found, coefficients
    identity, exponents = np.eye(coefficients.shape[1]), np.arange(len(noise))[::-1]
    amounts = IN_A_FORM * noise, IN_A_FORM * np.maximum(noise, coarser), AT_WORST * noise
    for amount, sign in product(amounts, (-1, 1)):
        lowered = coefficients - (amount * sign**exponents)[:, None, None] * identity
        if found := _search(lowered, guess):
            return *found, lowered
    return None


def _search(coefficients: Array, t: float | None) -> tuple[float, Array] | None:
    def examine(t: float) -> tuple[Array | None, Array]:
        matrix = evaluate(coefficients, t)
        factor = small_cholesky(-matrix)
        if factor is not None:
            return factor, diagonals
        # Graded rows would hide the offending direction in the rounding of the large ones.
        sizes = np.sqrt(evaluate(np.abs(diagonals), abs(t)))
        sizes[sizes == 0] = 1
        trials = np.linalg.eigh(matrix / np.outer(sizes, sizes))[1] / sizes[:, None]
        return None, forms_of(coefficients, trials / np.linalg.norm(trials, axis=0))

    diagonals = coefficients.diagonal(0, 1, 2).real
    return bisect(examine, t, diagonals, lambda: _natural_unit(coefficients))


def bisect(
    examine: Callable[[float], tuple[Proof | None, Array]],
    t: float | None,
    forms: Array,
    unit: Callable[[], float],
    stride: float = 0.0,
    most_edges: float = np.inf,
) -> tuple[float, Proof] | None:
    """From the guess `t`, or else from the `forms` (terms, any) of some vectors.

    `examine` gives a proof that G is negative definite at a point, or else the forms of vectors on
    which it is not. `unit` gives the size of the eigenvalues. Steps from an edge begin at twice
    the `stride`, or at the size of that edge. It gives up after so many points on an edge.
    """
    low, high = -np.inf, np.inf
    for _ in range(_MOST_STEPS):
        if t is not None:
            proof, forms = examine(t)
            if proof is not None:
                return t, proof
        left, right = negative_range(forms)
        low, high = max(low, left), min(high, right)
        if t is not None and low < t < high:  # on an edge, to rounding: cut at the nearer one
            low, high = (t, high) if t - low < high - t else (low, t)
            most_edges -= 1
        if not (low < high and most_edges):
            return None
        edge = high if np.isfinite(high) else low if np.isfinite(low) else 0.0
        stride = max(2 * stride, abs(edge)) or unit()
        t = edge - min(stride, (high - low) / 2) if np.isfinite(high) else edge + stride
    return None


def negative_range(forms: Array) -> tuple[float, float]:
    """Where all the scalar polynomials in the columns of `forms` are negative."""
    nowhere = np.inf, -np.inf
    if len(forms) == 2:
        b, c = forms
        if (c[b == 0] >= 0).any():
            return nowhere
        with np.errstate(over="ignore"):  # a root may well be infinite
            lows, highs = -c[b < 0] / b[b < 0], -c[b > 0] / b[b > 0]
    else:
        a, b, c = forms / np.abs(forms).max(axis=0)
        discriminants = b * b - 4 * a * c
        if (discriminants <= 0).any() or (a <= 0).any():
            return nowhere
        q = -(b + np.copysign(np.sqrt(discriminants), b)) / 2
        lows, highs = np.minimum(q / a, c / q), np.maximum(q / a, c / q)
    return lows.max(initial=-np.inf), highs.min(initial=np.inf)


def _natural_unit(coefficients: Array) -> float:
    sizes = np.abs(coefficients[-2:]).max(axis=(1, 2))
    return sizes[1] / sizes[0] if sizes.all() else 1.0


def not_definite() -> NotDefiniteError:
    return NotDefiniteError(
        "The pencil is not definite: A - mu B is indefinite for every real mu, so its eigenvalues "
        f"need not be real. Check the signs of A and B, or call {polyeig_call('pencil')}."
    )


def not_hyperbolic() -> NotDefiniteError:
    return NotDefiniteError(
        "The quadratic is not hyperbolic: no real mu makes mu^2 A + mu B + C negative definite, so "
        "its eigenvalues need not be real. Check the signs of B and C, or call "
        f"{polyeig_call('quadratic')}."
    )


def leading_not_definite() -> NotDefiniteError:
    return NotDefiniteError(
        "The leading coefficient A is not positive definite, so the quadratic is not hyperbolic. "
        "If A is negative definite, negate all three coefficients; if it is singular or "
        f"indefinite, use lobpecg_polynomial with an interval, or {polyeig_call('quadratic')}."
    )
