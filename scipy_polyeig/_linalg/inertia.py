"""Counting the negative eigenvalues of a sum of Hermitian matrices, with a check on the count.

Rounding makes the factors those of ``S + E``. If iterative refinement contracts, then no matrix
between the two is singular, so both have the same inertia. The refinement multiplies by each term
of S apart, so that rounding in their sum is held against the count too.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._rounding import IN_A_VALUE
from .._types import DOUBLE_EPS, Array, DType, working_type
from . import blocks, cholmod
from .csr import Csr
from .dense import Dense
from .factorize import Solve, balancing_sizes, by_columns, cholesky, refined
from .ldl import Ldl, pairing, pivoted, unpivoted

# Each step of refinement must leave at most this share of the error, in all the trial columns.
_CONTRACTION, _STEPS, _TRIALS = 0.05, 3, 4
# The backward error of stable factors. Solves are refined down to it.
_STABLE = IN_A_VALUE * DOUBLE_EPS
# Among rows that sum to 1, a smaller diagonal entry makes a poor pivot.
_WEAK = 0.01
#: Up to this size, a matrix that cannot be factorised as it is may be treated as dense.
LARGEST_DENSE = 3000
#: Spectra are often symmetric, so a count is taken at this share of the way to the very middle.
OFF_CENTRE = 0.947


class Inertia(NamedTuple):
    negative: int
    #: Whether rounding cannot have changed that count.
    is_certain: bool
    #: A column on which the matrix is negative, if `negative` is not 0.
    falling: Array
    #: A backward stable solve, for blocks of this type.
    solve: Solve
    dtype: DType
    #: Divided by these on both sides, the absolute rows of the terms sum to about 1.
    sizes: Array


class HermitianTerms:
    def __init__(self, matrices: list[Any]) -> None:
        """Arrays or SciPy's CSR matrices, which are only read."""
        self.is_sparse, self.n = all(map(sp.issparse, matrices)), matrices[0].shape[0]
        self.matrices = [m.astype(working_type(m.dtype, float), copy=False) for m in matrices]
        #: Their absolute values.
        self.magnitudes = [abs(matrix) for matrix in self.matrices]

    def sum(self, weights: Array, nudges: Array | None = None) -> Any:
        """With `nudges` on its diagonal. It is real unless a complex term has a weight."""
        terms = [weight * matrix for weight, matrix in zip(weights, self.matrices) if weight]
        if nudges is not None or not terms:
            terms.append(Csr.from_diagonal(np.zeros(self.n) if nudges is None else nudges).scipy)
        if not self.is_sparse:
            terms = [term.toarray() if sp.issparse(term) else term for term in terms]
        return sum(terms[1:], terms[0])

    def sizes(self, weights: Array) -> Array:
        """As in `Inertia`."""
        factors, parts = np.abs(weights), self.magnitudes
        diagonal = np.einsum("i,ij", factors, [part.diagonal() for part in parts])
        return balancing_sizes(
            diagonal, lambda x: np.einsum("i,ij", factors, [p @ x for p in parts])
        )

    def inertia(
        self, weights: Array, nudge: float = 0.0, *, may_be_definite: bool, may_densify: bool
    ) -> Inertia | None:
        """Of the weighted sum, raised by this share of each row. None if that is singular."""
        sizes, found = self.sizes(weights), None
        nudges = nudge * sizes**2 if nudge else None
        matrix = self.sum(weights, nudges)
        parts = [(weight, part) for weight, part in zip(weights, self.matrices) if weight]
        parts += [] if nudges is None else [(1.0, Csr.from_diagonal(nudges).scipy)]
        attempts = self._attempts(matrix, sizes, may_be_definite, may_densify)
        with np.errstate(all="ignore"):  # the check fails on whatever has overflowed
            for factors in filter(None, attempts):
                trial = _Trial(matrix, sizes)
                is_certain = trial.contracts(factors.hermitian, parts)
                solve = trial.refined(factors.solve)
                found = Inertia(
                    factors.negative, is_certain, factors.falling, solve, matrix.dtype, sizes
                )
                # If stable factors leave doubt, the matrix is to blame.
                if is_certain or trial.backward_error(factors.hermitian) <= _STABLE:
                    break
        return found

    def _attempts(
        self, matrix: Any, sizes: Array, may_be_definite: bool, may_densify: bool
    ) -> Iterator[Ldl | None]:
        """From the cheapest to the most stable."""
        diagonal, scaling = matrix.diagonal().real / sizes**2, Csr.from_diagonal(1 / sizes).scipy
        if self.is_sparse:
            sign = np.sign(diagonal[0])
            if may_be_definite and cholmod.library() and (sign * diagonal > 0).all():
                yield _definite(matrix, sign)
            # Where the diagonal vanishes, SuperLU leaves it, and fills in without limit.
            if diagonal.all():
                yield unpivoted(matrix, self._order)
            if (is_weak := np.abs(diagonal) < _WEAK).any():
                T = scaling @ pairing(scaling @ matrix @ scaling, is_weak)
                turned = (T.conj().T @ matrix @ T).tocsr()
                factors = unpivoted(turned, None) if turned.diagonal().all() else None
                yield factors and factors.carried_back(T)
        if not self.is_sparse or (may_densify and self.n <= LARGEST_DENSE):
            dense = matrix.toarray() if self.is_sparse else matrix
            factors = pivoted(dense / sizes / sizes[:, None])
            yield factors and factors.carried_back(scaling)

    @cached_property
    def _order(self) -> Array | None:
        """CHOLMOD dissects a solid, whose factors then take SuperLU a third of the time."""
        if not cholmod.library():
            return None
        return cholmod.ordering(by_columns(sum(self.magnitudes[1:], self.magnitudes[0])))


def _definite(matrix: Any, sign: float) -> Ldl | None:
    if not (factors := cholesky(sign * matrix)):
        return None
    n, solve = matrix.shape[0], factors if sign > 0 else lambda block: -factors(block)
    return Ldl(n * int(sign < 0), solve, solve, np.ones((n, 1)))


class _Trial:
    """Random columns on which solves with a matrix show their errors."""

    def __init__(self, matrix: Any, sizes: Array) -> None:
        self._matrix, self._sizes = for_kernels(matrix), sizes[:, None]
        random = np.random.default_rng(0).standard_normal((len(sizes), _TRIALS))
        self._random = random.astype(matrix.dtype)

    def contracts(self, solve: Solve, parts: list[tuple[float, Any]]) -> bool:
        error = self._random / self._sizes
        for _ in range(_STEPS):
            before = self._length(error * self._sizes)
            image = sum((weight * (part @ error) for weight, part in parts), 0 * error)
            error = error - solve(image)
            if not self._length(error * self._sizes) <= _CONTRACTION * before:
                return False
        return True

    def backward_error(self, solve: Solve) -> float:
        block = self._random * self._sizes
        answer = solve(block)
        residual = (block - self._matrix @ np.ascontiguousarray(answer)) / self._sizes
        return self._length(residual) / self._length(answer * self._sizes)

    def refined(self, solve: Solve) -> Solve:
        for _ in range(_STEPS):
            if self.backward_error(solve) <= _STABLE:
                break
            solve = partial(refined, solve, self._matrix)
        return solve

    @staticmethod
    def _length(block: Array) -> float:
        block = np.ascontiguousarray(block)
        return np.sqrt(blocks.dots(block, block).sum())


def for_kernels(matrix: Any) -> Csr | Dense:
    if sp.issparse(matrix):
        return Csr(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])
    return Dense(matrix).in_precision(matrix.dtype)
