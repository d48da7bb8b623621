"""All eigenpairs of a small matrix polynomial, from its companion pencil.

QZ is backward stable for the pencil, but for the polynomial only at eigenvalues whose size suits
the unit in which lam is measured. One unit serves them all unless the damping is heavy. Then the
tropical roots give a unit for each group, and every pair is taken from a run that did it justice.

References: H.-Y. Fan, W.-W. Lin and P. Van Dooren, Normwise Scaling of Second Order Polynomial
Matrices. S. Hammarling, C. Munro and F. Tisseur, An Algorithm for the Complete Solution of
Quadratic Eigenvalue Problems.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from math import comb
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._linalg.space import reciprocal
from .._problem.gap import evaluate
from .._rounding import IN_A_SUM, IN_A_VALUE
from .._types import DOUBLE_EPS, Array
from .._which import Around

# Two runs agree that moduli differ if they do so by this factor.
_GAP = 1.001
# Values that lie between the tropical roots get so many units of their own.
_MORE_UNITS = 3


class Solution(NamedTuple):
    """By ascending modulus, with unit vectors and the backward errors."""

    values: Array
    vectors: Array
    errors: Array

    @property
    def rounding(self) -> float:
        """The backward error that a stable run may leave."""
        return max(IN_A_VALUE, len(self.values)) * DOUBLE_EPS

    def mended_by(self, other: "Solution") -> "Solution":
        """With the better pairs of another run, for each group of moduli that both set apart."""
        moduli = np.abs([self.values, other.values])
        cuts = 1 + np.flatnonzero(_GAP * moduli.max(axis=0)[:-1] < moduli.min(axis=0)[1:])
        is_better = np.zeros(len(self.values), bool)
        for first, last in pairwise([0, *cuts, len(is_better)]):
            own, others = self.errors[first:last].max(), other.errors[first:last].max()
            is_better[first:last] = own > max(self.rounding, others)
        return Solution(*(np.where(is_better, new, old) for new, old in zip(other, self)))


def all_pairs(coeffs: list[Array], wanted: Callable[[Array], Array] | None = None) -> Solution:
    """For ascending coefficients. `wanted` picks the places of the only values that matter."""
    norms, n = one_norms(coeffs), len(coeffs[0])
    if not norms[0] and len(coeffs) > 2:  # no relative error would do for these zeros
        zeros = np.zeros(n), np.eye(n), np.zeros(n)
        return Solution(*map(np.hstack, zip(zeros, all_pairs(coeffs[1:]))))
    roots = tropical_roots(norms)
    least = la.svdvals(coeffs[-1], check_finite=False)[-1] * reciprocal(norms[-1])
    is_singular = least <= IN_A_VALUE * DOUBLE_EPS
    infinite = _count_infinite(*_companion(coeffs, roots[-1])) if is_singular else 0
    unit = float(np.exp(np.log(roots).mean()))
    best = _solve(coeffs, unit, infinite, may_invert=least * IN_A_SUM > 1)
    units = list(np.unique(roots))
    for _ in range(len(units) + _MORE_UNITS):
        places = wanted(best.values) if wanted else np.arange(len(best.values))
        worst = places[best.errors[places].argmax()]
        size = abs(best.values[worst])
        if best.errors[worst] <= best.rounding or not (units or 0 < size < np.inf):
            break
        units.sort(key=lambda unit: -abs(np.log(size / unit)))
        best = best.mended_by(_solve(coeffs, units.pop() if units else size, infinite))
    return best


def nearest_pairs(coeffs: list[Array], which: Around, pole: complex | None) -> tuple[Array, Array]:
    """The values and vectors, from the polynomial in ``1 / (lam - pole)`` if there is a pole.

    Its errors are small beside the values near that point, however stiff the far modes are.
    """
    degrees = range(len(coeffs))
    if pole is not None:
        taylor = [
            evaluate([comb(i, j) * coeffs[i] for i in degrees[j:][::-1]], pole) for j in degrees
        ]
        with suppress(np.linalg.LinAlgError):
            inverted = np.hsplit(np.linalg.solve(taylor[0], np.hstack(taylor[:0:-1])), degrees[-1])

            def restored(values: Array) -> Array:
                return np.where(values == 0, np.inf, pole + 1 / values)

            monic = [*inverted, np.eye(len(coeffs[0]))]
            values, vectors, _ = all_pairs(monic, lambda values: which.best(restored(values)))
            return restored(values)[best := which.best(restored(values))], vectors[:, best]
    values, vectors, _ = all_pairs(coeffs, which.best)
    return values[best := which.best(values)], vectors[:, best]


def one_norms(coeffs: list[Array]) -> Array:
    return np.array([np.abs(A).sum(axis=0).max() for A in coeffs])


def tropical_roots(sizes: Array) -> Array:
    """Ascending and repeated: where the largest of the terms ``sizes[j] t^j`` gives way."""
    degrees, roots = np.flatnonzero(sizes), []
    while len(degrees) > 1:
        steps = degrees[1:] - degrees[0]
        crossings = sizes[degrees[0]] ** (1 / steps) / sizes[degrees[1:]] ** (1 / steps)
        first = crossings.argmin()
        roots += [crossings[first]] * steps[first]
        degrees = degrees[first + 1 :]
    return np.array(roots or [1.0])


def powers(values: Array, terms: int) -> Array:
    """(terms, values): the factors of the coefficients. At infinity only the last one counts."""
    is_infinite = np.isinf(values)
    factors = np.vander(np.where(is_infinite, 0, values), terms, increasing=True).T
    factors[:, is_infinite] = factors[::-1, is_infinite]
    return factors


def backward_errors(coeffs: list[Array], values: Array, vectors: Array) -> Array:
    """Of unit vectors."""
    factors = powers(values, len(coeffs))
    factors *= reciprocal(one_norms(coeffs) @ np.abs(factors))
    errors = np.linalg.norm(sum(A @ vectors * row for A, row in zip(coeffs, factors)), axis=0)
    return np.where(np.isnan(errors), np.inf, errors)


def _companion(coeffs: list[Array], unit: float) -> tuple[Array, Array]:
    """``A z = (lam / unit) B z``, where block j of z is ``(lam / unit)^j x``."""
    n, factors = len(coeffs[0]), unit ** np.arange(len(coeffs))
    factors *= reciprocal((factors * one_norms(coeffs)).max())
    size, dtype = n * (len(coeffs) - 1), np.result_type(*coeffs)
    A, B = np.eye(size, k=n, dtype=dtype), np.eye(size, dtype=dtype)
    A[-n:] = np.hstack([-factor * term for factor, term in zip(factors, coeffs[:-1])])
    B[-n:, -n:] = factors[-1] * coeffs[-1]
    return A, B


def _solve(coeffs: list[Array], unit: float, infinite: int, may_invert: bool = False) -> Solution:
    """A leading coefficient that is safely invertible leaves QR, which is several times as fast."""
    (A, B), n = _companion(coeffs, unit), len(coeffs[0])
    if may_invert:
        A[-n:] = np.linalg.solve(B[-n:, -n:], A[-n:])
    values, Z = la.eig(A, None if may_invert else B, overwrite_a=True, check_finite=False)
    values = np.where(np.isfinite(values), unit * values, np.inf)
    if A.dtype.kind != "c":  # QZ divides the two of a pair by different numbers
        upper = np.flatnonzero(values.imag > 0)
        upper = upper[upper < len(values) - 1]
        values[upper + 1] = values[upper].conj()
    order = np.argsort(np.abs(values), kind="stable")
    values, Z = values[order], Z[:, order].astype(complex)
    if infinite:  # rounding has made them merely huge
        null_space = _null_space(coeffs[-1])
        values[-infinite:] = np.inf
        Z[-n:, -infinite:] = null_space[:, np.arange(infinite) % null_space.shape[1]]
    candidates = Z.reshape(-1, n, len(values))
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    errors = np.array([backward_errors(coeffs, values, block) for block in candidates])
    best, every = errors.argmin(axis=0), np.arange(len(values))
    return Solution(values, candidates[best, :, every].T, errors[best, every])


def _null_space(matrix: Array) -> Array:
    _, sizes, rows = la.svd(matrix, lapack_driver="gesvd")
    nullity = int(np.count_nonzero(sizes <= IN_A_VALUE * DOUBLE_EPS * one_norms([matrix])[0]))
    return rows[-max(nullity, 1) :].conj().T


def _count_infinite(A: Array, B: Array) -> int:
    """By Van Dooren's staircase: rows that B lacks are constraints, which may uncover more."""
    size = len(B)
    while len(B):
        left, sizes, _ = la.svd(B, lapack_driver="gesvd")
        rank = np.count_nonzero(sizes > IN_A_VALUE * DOUBLE_EPS)
        if rank == len(B):
            break
        free = la.qr(A.conj().T @ left[:, rank:])[0][:, len(B) - rank :]
        A, B = (left[:, :rank].conj().T @ matrix @ free for matrix in (A, B))
    return size - len(B)
