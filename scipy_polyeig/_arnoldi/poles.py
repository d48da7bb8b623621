"""Where the polynomial is factorised: at sigma, or beside it if an eigenvalue is too near.

Solves are accurate only beside their largest part, which is that of the value nearest to the pole.
So the farthest wanted value must not be too many times as far as that one.
"""

from collections import Counter

import numpy as np
import scipy.sparse as sp

from .._linalg import cholmod
from .._linalg.csr import Csr
from .._linalg.factorize import Solve, cholesky, dense_lu, lu
from .._operators.operator import DenseOperator, csr_of, entries_of
from .._problem.gap import evaluate
from .._problem.shift_invert import solving_factor
from .._rounding import AT_WORST, IN_A_STEP, IN_A_SUM
from .._types import DOUBLE_EPS, Array
from .polynomial import Polynomial, lengths, singular_polynomial, times
from .qz import tropical_roots
from .toar import ShiftedInverse

# If P(sigma) is singular, the pole moves by this share of a typical eigenvalue: about where the
# lowest modes of a structure lie. Only a singular polynomial fails at two arbitrary points too.
_FIRST_MOVE, _RIGHT, _LEFT = 1e-4, 0.618, -2.718
_MOST_MOVES = 4
# A pole that is farther from sigma than this share of the wanted values may favour others.
_NEAR = 0.25
# Factors with this backward error cost TOAR nothing that it could have reached.
_MOST_ERROR = 1e-12


class Poles:
    def __init__(self, P: Polynomial, sigma: complex, counts: Counter[str]) -> None:
        """The solves are booked in `counts`."""
        self._P, self._sigma, self._pole, self._counts, self._moves = P, sigma, sigma, counts, 0
        self._unit = max(P.value_unit, abs(sigma))
        # The condition of the inverted companion form grows with this power of the spread.
        self._most_spread = (P.goal / DOUBLE_EPS) ** (1 / max(P.degree, 2))

    def first(self) -> ShiftedInverse:
        largest = max(float(tropical_roots(self._P.row_sizes)[-1]), self._unit)
        for move in (0, _FIRST_MOVE * self._unit, _RIGHT * self._unit, _LEFT * largest):
            inverse = self._at(self._sigma + move)
            if inverse and not _is_singular(self._P, inverse):
                return inverse
            del inverse
        raise singular_polynomial("it is so, to rounding, at sigma and at three other points")

    def is_ill_placed(self, values: Array, converged: Array) -> bool:
        """Given the wanted Ritz values, nearest to sigma first."""
        values = self._finite(values)
        if self._moves >= _MOST_MOVES or not len(values):
            return False
        distances, radius = np.abs(values - self._pole), abs(values[-1] - self._sigma)
        if distances.max() > self._most_spread * distances.min():
            return True
        offset = abs(self._pole - self._sigma)
        all_lie_at_sigma = converged.all() and radius < _NEAR**3 * offset
        return bool(offset > _NEAR * radius and not all_lie_at_sigma)

    def better(self, values: Array) -> ShiftedInverse:
        """To the right, where a stable system has no values, and never twice to the same point."""
        radius = np.abs(self._finite(values) - self._sigma).max()
        move = min(_NEAR / 2, self._most_spread**-0.5) * radius * (1 - self._moves / 7)
        self._moves, last = self._moves + 1, self._pole
        inverse = self._at(self._sigma + move) or self._at(last)
        assert inverse
        return inverse

    def _finite(self, values: Array) -> Array:
        """A value that all but lies on the pole makes the others look infinite."""
        is_swamped = np.abs(values - self._pole).min() < self._P.rtol * self._unit
        guess = self._sigma + _FIRST_MOVE**0.5 * self._unit
        return (
            np.where(np.isinf(values), guess, values) if is_swamped else values[np.isfinite(values)]
        )

    def _at(self, pole: complex) -> ShiftedInverse | None:
        self._pole, space = pole, self._P.space
        solve, dtype = _factorized(self._P, pole)
        if not solve:
            return None
        factor = solving_factor(solve, space, dtype, lambda count: self._counts.update(M=count))
        return ShiftedInverse(factor.function, pole)


def require_regular(P: Polynomial) -> None:
    """For a small polynomial."""
    Poles(P, 0.0, Counter()).first()


def is_inverse(P: Polynomial, inverse: ShiftedInverse) -> bool:
    """Whether the user's M is as good as a factorisation."""
    column = P.space.random(1)
    image = _times_at(P, inverse.pole, column)
    residual = _times_at(P, inverse.pole, inverse.solve(image)) - image
    is_exact = (
        lengths(residual)[0] <= AT_WORST * P.eps * _size_at(P, inverse.pole) * lengths(column)[0]
    )
    return bool(is_exact) and not _is_singular(P, inverse)


def _is_singular(P: Polynomial, inverse: ShiftedInverse) -> bool:
    """A random column has a part of about 1/4 along the least singular vector."""
    growth = lengths(inverse.solve(P.space.random(1)))[0] * _size_at(P, inverse.pole)
    return not IN_A_STEP * IN_A_SUM * DOUBLE_EPS * growth < 1


def _size_at(P: Polynomial, pole: complex) -> float:
    return float(np.polyval(P.row_sizes[::-1], abs(pole)))


def _times_at(P: Polynomial, pole: complex, block: Array) -> Array:
    return evaluate([times(A, block) for A in P.operators][::-1], pole)


def _factorized(P: Polynomial, pole: complex) -> tuple[Solve | None, np.dtype]:
    """Of ``P(pole)``, which is real if it can be."""
    n, terms = P.space.n, [(pole**j, A) for j, A in enumerate(P.operators) if pole or not j]
    if any(isinstance(A, DenseOperator) for _, A in terms):
        arrays = [(weight, entries_of(A, n)) for weight, A in terms]
        parts = [np.array([w + 0.0]) * (A.toarray() if sp.issparse(A) else A) for w, A in arrays]
        array = sum(parts[1:], parts[0])
        return dense_lu(array), array.dtype
    matrix, *others = (csr_of(A, n).in_precision(np.dtype(float)) for _, A in terms)
    for (weight, _), other in zip(terms[1:], others):
        matrix = matrix.plus(weight, other)
    if n >= cholmod.LEAST_SIZE and _may_be_definite(matrix):
        solve = cholesky(matrix.scipy) if cholmod.library() else None
        return solve or lu(matrix, _MOST_ERROR, is_hermitian=True), matrix.values.dtype
    return lu(matrix, _MOST_ERROR), matrix.values.dtype


def _may_be_definite(matrix: Csr) -> bool:
    """Whether it has a positive diagonal, and is Hermitian to the rounding of each row."""
    if not (matrix.diagonal.real > 0).all():
        return False
    waves = 2 + np.cos(np.arange(matrix.columns) ** 2.0)
    asymmetry = np.abs(matrix.scipy @ waves - (waves @ matrix.scipy).conj())
    return bool((asymmetry <= IN_A_SUM * DOUBLE_EPS * (matrix.absolute().scipy @ waves)).all())
