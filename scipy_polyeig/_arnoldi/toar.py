"""Shift-invert Arnoldi on the companion form, in blocks and in a compact basis (TOAR).

An eigenvector of the companion form C has the parts ``(lam / unit)^j x``, for j below the degree.
Applying ``inv(C - pole)`` takes one solve with ``P(pole)``, whose answer is the only new direction
in all the parts. So they share one basis V of n-vectors, and C's long vectors are never formed.

Invariants, before each step:

- V and U are orthonormal. Part j of the Arnoldi basis Q is ``V U[j]``.
- ``inv(C - pole) Q[:, :size] = Q H``, and the other columns of Q are the next block.

A block of w columns finds at most w copies of an eigenvalue, and asks for more if it has found w.

References: D. Lu, Y. Su and Z. Bai, Stability Analysis of the Two-Level Orthogonal Arnoldi
Procedure. C. Campos and J. Roman, Parallel Krylov Solvers for the Polynomial Eigenvalue Problem in
SLEPc, for the restart.
"""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._linalg import blocks
from .._linalg.factorize import Solve
from .._linalg.orthonormal import extend_basis
from .._linalg.space import Space, reciprocal
from .._linalg.threads import serial_blas
from .._rounding import IN_A_VALUE
from .._stop import Reason
from .._types import DOUBLE_EPS, Array
from .._which import Around
from .polynomial import Polynomial

# Below this share of the largest, a Ritz value may be what rounding has made of an infinite one.
_FAR = 1e-3
# Parts of a wanted vector that differ by less are balanced.
_UNEVEN = 4


class ShiftedInverse(NamedTuple):
    #: With ``P(pole)``.
    solve: Solve
    pole: complex


class Ritz(NamedTuple):
    """The wanted pairs of H, nearest first."""

    values: Array
    coordinates: Array
    #: The residuals of the inverted companion form, over its eigenvalues.
    errors: Array


def columns_for(k: int, width: int) -> int:
    """The basis is restarted at this size, which most runs do not reach."""
    return 3 * k + 12 * width


def toar(
    Q: "CompactBasis",
    which: Around,
    goal: float,
    review: Callable[["CompactBasis", Ritz], Reason | None],
    *,
    is_warm: bool,
) -> tuple[Ritz, Reason]:
    """Until `review` has a reason to end. It is shown the pairs whenever they may be at `goal`."""
    columns = (2 - is_warm) * which.k + 8 * Q.width  # fewer hardly ever suffice
    if columns**2 > Q.rows and not is_warm:  # a look in vain would cost as much as many steps
        columns += which.k // 3
    while True:
        for _ in range(ceil(columns / max(Q.width, 1))):
            if Q.has_room:
                Q.step()
        ritz = Q.ritz_pairs(which)
        if reason := review(Q, ritz):
            return ritz, reason
        Q.balance_for(ritz.values)
        if not Q.has_room:
            Q.restart(which)
        # A step gains a digit at best, and less where many values are wanted.
        digits = np.log10(min(ritz.errors.max(), 1) / goal) if ritz.errors.max() > goal else 2
        columns = ceil(digits * max(Q.width, which.k**0.5 / 2))


class CompactBasis:
    def __init__(
        self, P: Polynomial, inverse: ShiftedInverse, unit: float, start: list[Array], k: int
    ) -> None:
        """`start` holds the parts of the first block."""
        self._P, self._inverse, self._unit, width = P, inverse, unit, start[0].shape[1]
        self.pole, self.first_width, columns = inverse.pole, width, columns_for(k, width) + width
        self._V = P.space.empty(columns + P.degree * width, by_columns=True)
        self._small = Space.serial(P.degree * self._V.shape[1], P.space.dtype)
        self._U = self._small.empty(columns, by_columns=True)
        self._H = np.zeros((columns, columns), P.space.dtype)
        coordinates = extend_basis(P.space, self._V, 0, np.hstack(start))
        self._rank, self._size, self._end = len(coordinates), 0, 0
        self._end = len(self._append(np.array(np.hsplit(coordinates, P.degree))))

    @property
    def width(self) -> int:
        """Zero once the space is invariant."""
        return self._end - self._size

    @property
    def rows(self) -> int:
        return len(self._V)

    @property
    def has_room(self) -> bool:
        return self.width > 0 and self._end + self.width <= len(self._H)

    def step(self) -> None:
        """Part j of the next block is ``pole^j y + u[j]``, where ``P(pole) y = -sum A_j u[j]``."""
        P, pole, size, end = self._P, self.pole / self._unit, self._size, self._end
        rank, width, degrees = self._rank, self.width, np.arange(P.degree)
        u = self._parts(self._U[:, size:end]).copy()  # from u[1] on
        for j in range(1, P.degree):
            u[j] += pole * u[j - 1]
        lifted = self._lifted(np.concatenate(-(self._unit ** (degrees + 1))[:, None, None] * u, 1))
        y = self._inverse.solve(
            P.sum_of_products(lifted[:, j * width :][:, :width] for j in degrees)
        )
        y = extend_basis(P.space, self._V, rank, y)
        parts = (pole**degrees)[:, None, None] * y
        parts[1:, :rank] += u[:-1]
        self._rank, column = len(y), self._append(parts)
        self._H[: len(column), size:end] = column
        self._size, self._end = end, len(column)

    def ritz_pairs(self, which: Around) -> Ritz:
        size, H = self._size, self._H
        with serial_blas:
            thetas, coordinates = la.eig(H[:size, :size], check_finite=False)
            best, sizes = which.best(self._eigenvalues(thetas)), np.abs(thetas)
            if sizes[best].min() < _FAR * sizes.max():
                conditions = np.linalg.norm(np.linalg.pinv(coordinates, 0), axis=1)
                is_noise = (
                    sizes < np.minimum(IN_A_VALUE * DOUBLE_EPS * conditions, _FAR) * sizes.max()
                )
                thetas[is_noise] = 0
        values = self._eigenvalues(thetas)
        best = which.best(values)
        residuals = np.linalg.norm(H[size : self._end, :size] @ coordinates[:, best], axis=0)
        errors = np.where(np.isinf(values[best]), 0, residuals * reciprocal(np.abs(thetas[best])))
        return Ritz(values[best], coordinates[:, best], errors)

    def vectors(self, ritz: Ritz) -> Array:
        """After one more inverse iteration, which H holds and which damps the rough errors."""
        Y, U = ritz.coordinates.astype(complex), self._U
        with serial_blas:
            mix = self._parts(U[:, : self._end] @ (self._H[: self._end, : self._size] @ Y))[0]
            if (is_infinite := np.isinf(ritz.values)).any():
                mix[:, is_infinite] = self._parts(U[:, : self._size] @ Y[:, is_infinite])[-1]
        return self._lifted(mix * reciprocal(np.linalg.norm(mix, axis=0)))

    def balance_for(self, values: Array) -> None:
        """Raise the unit to these values. With a smaller one, far modes pass for near ones."""
        ratio = np.abs(values[np.isfinite(values)]).max(initial=0) / self._unit
        if ratio < _UNEVEN:
            return
        size, end, factors = self._size, self._end, ratio ** -np.arange(self._P.degree, dtype=float)
        with serial_blas:
            parts = factors[:, None, None] * self._parts(self._U[:, :end])
            U, R = np.linalg.qr(parts.reshape(-1, end))
            self._U[:, :end] = self._stacked(U.reshape(parts.shape))
            self._H[:end, :size] = ratio * R @ self._H[:end, :size] @ np.linalg.inv(R[:size, :size])
        self._unit *= ratio

    def restart(self, which: Around) -> None:
        """Keep the Schur vectors of the nearer values, and as much of V as they need."""
        size, width, H, U = self._size, self.width, self._H, self._U
        with serial_blas:
            T, Z = self._ordered_schur(which.widened((which.k + size) // 2))
            kept, end = len(T), len(T) + width
            last_rows = H[size : self._end, :size] @ Z
            parts = self._parts(np.hstack([U[:, :size] @ Z, U[:, size : self._end]]))
            span = la.svd(np.hstack([*parts]), full_matrices=False, lapack_driver="gesvd")[0]
            span = span[:, : kept + self._P.degree * width]
            U[:, :end] = self._stacked(span.conj().T @ parts)
        blocks.combine(self._V[:, : span.shape[1]], self._V[:, : self._rank], span)
        H[...] = 0
        H[:kept, :kept], H[kept:end, :kept] = T, last_rows
        self._rank, self._size, self._end = span.shape[1], kept, end

    def _ordered_schur(self, which: Around) -> tuple[Array, Array]:
        """The leading part, which holds both values of a conjugate pair if it is real."""
        T, Z = la.schur(self._H[: self._size, : self._size], check_finite=False)
        (reorder,) = la.get_lapack_funcs(["trsen"], [T])
        is_kept = np.zeros(len(T), np.int32)
        parts = reorder(is_kept, T, Z, job="N")[2:-4]  # one complex array, or two real ones
        is_kept[which.best(self._eigenvalues(np.dot([1, 1j][: len(parts)], parts)))] = 1
        T, Z, *_, kept, _, _, _ = reorder(is_kept, T, Z, job="N")
        kept += bool(T[kept, kept - 1])  # values that were too close to be swapped may straddle
        return T[:kept, :kept], Z[:, :kept]

    def _eigenvalues(self, thetas: Array) -> Array:
        return np.where(thetas == 0, np.inf, self.pole + self._unit / thetas)

    def _append(self, parts: Array) -> Array:
        """To Q, and return their coordinates in it."""
        return extend_basis(self._small, self._U, self._end, self._stacked(parts))

    def _parts(self, columns: Array) -> Array:
        """(degree, rank, columns), from columns like those of U."""
        return columns.reshape(self._P.degree, self._V.shape[1], -1)[:, : self._rank]

    def _stacked(self, parts: Array) -> Array:
        stack = np.zeros((len(parts), self._V.shape[1], parts.shape[2]), self._U.dtype)
        stack[:, : parts.shape[1]] = parts
        return stack.reshape(len(self._U), -1)

    def _lifted(self, coordinates: Array) -> Array:
        return blocks.lifted(self._V[:, : self._rank], coordinates)
