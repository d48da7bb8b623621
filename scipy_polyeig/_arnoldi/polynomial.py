"""``P(lam) = A0 + lam A1 + ... + lam^p Ap`` in balanced units, and the test of its residuals."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg import blocks
from .._linalg.csr import Csr
from .._linalg.dense import Dense
from .._linalg.space import Space, reciprocal
from .._operators.operator import DenseOperator, Operator, SparseOperator, csr_of
from .._pairs import Pairs
from .._rounding import IN_A_STEP, IN_A_VALUE, ORDINARY_CONTRAST, is_in_range
from .._types import DOUBLE_EPS, Array
from .qz import powers, tropical_roots

# Each sweep halves the exponent of the imbalance, until rows and columns are within this factor.
_SWEEPS, _EVEN = 8, 16


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Ours is ``diag(rows) P diag(columns)``, for the user's P."""

    #: In double precision, and real if the search can be.
    space: Space
    operators: list[Operator]
    #: The unit of rounding in the products.
    eps: float
    #: (terms,): the 1-norms of the user's coefficients, or lower bounds on their 2-norms.
    norms: Array
    #: (terms,): the sizes of a typical row of each of ours, and of the largest.
    row_sizes: Array
    peaks: Array
    rows: Array | None = None
    columns: Array | None = None

    @staticmethod
    def of(space: Space, operators: list[Operator], eps: float, size: float) -> "Polynomial":
        """Balanced for eigenvalues of this size."""
        if not all(operator.is_explicit for operator in operators):
            return Polynomial._probed(space, operators, eps, size)
        ones = np.ones(space.n)
        magnitudes = [_Magnitudes(operator, space.n) for operator in operators]
        row_sums, column_sums = (
            [A.across(ones) for A in magnitudes],
            [A.down(ones) for A in magnitudes],
        )
        given = Polynomial(space, operators, eps, np.max(column_sums, axis=1), *_sizes(row_sums))
        weights = max(size, given.value_unit) ** np.arange(len(operators))
        sums = np.einsum("i,ij", weights, row_sums), np.einsum("i,ij", weights, column_sums)
        if not all(each.all() for each in sums):
            raise singular_polynomial("a row or a column is zero in all the coefficients")
        if all(_is_even(each, ORDINARY_CONTRAST) for each in sums):
            return given
        rows, columns = _balancing(list(zip(weights, magnitudes)), *sums)
        return given._scaled(rows, columns, [rows * A.across(columns) for A in magnitudes])

    @staticmethod
    def _probed(space: Space, operators: list[Operator], eps: float, size: float) -> "Polynomial":
        """A random product shows the sizes of the rows too roughly to scale any but penalties."""
        probe = space.random(1)
        probe += np.sign(probe)
        sums = [np.abs(times(operator, probe))[:, 0] for operator in operators]
        norms = lengths(np.transpose(sums)) / lengths(probe)
        given = Polynomial(space, operators, eps, norms, *_sizes(sums))
        weights = max(size, given.value_unit) ** np.arange(len(operators))
        excess = np.einsum("i,ij", weights, sums) * reciprocal(weights @ given.row_sizes)
        if not (is_penalty := excess > ORDINARY_CONTRAST**2).any():
            return given
        factors = _power_of_2(np.where(is_penalty, excess, 1) ** -0.5)
        return given._scaled(factors, factors, [factors**2 * each for each in sums])

    def _scaled(self, rows: Array, columns: Array, row_sums: list[Array]) -> "Polynomial":
        operators = [_scaled(operator, rows, columns) for operator in self.operators]
        sizes = _sizes(row_sums)
        return Polynomial(self.space, operators, self.eps, self.norms, *sizes, rows, columns)

    @property
    def degree(self) -> int:
        return len(self.operators) - 1

    @property
    def has_entries(self) -> bool:
        return all(operator.is_explicit for operator in self.operators)

    @cached_property
    def value_unit(self) -> float:
        """The size of a typical eigenvalue, or of the smaller kind if the damping is heavy."""
        return float(tropical_roots(self.row_sizes)[0])

    @property
    def rtol(self) -> float:
        """The terms of a residual must cancel to this share of their size."""
        return self.eps**0.5

    @property
    def goal(self) -> float:
        """For the residuals of the inverted companion form, which are smaller by so much."""
        return max(self.rtol / IN_A_VALUE, self.eps * IN_A_VALUE)

    def from_user(self, vectors: Array) -> Array:
        return vectors if self.columns is None else vectors / self.columns[:, None]

    def sum_of_products(self, parts: Iterable[Array]) -> Array:
        """``A1 parts[0] + A2 parts[1] + ...``."""
        total, *others = map(times, self.operators[1:], parts)
        for other in others:
            total += other
        return total

    def measure(
        self, values: Array, vectors: Array, tol: float, images: Iterable[Array] | None = None
    ) -> tuple[Pairs, Array]:
        """The pairs in the user's terms, and our residuals. Any `images` are spoilt.

        The pairs' uncertainties are the shares of their terms that have not cancelled.
        """
        factors = powers(values, len(self.operators))
        residuals, terms = np.zeros(vectors.shape, complex), np.zeros(len(values))
        for image, row in zip(images or (times(A, vectors) for A in self.operators), factors):
            image *= row
            terms += lengths(image)
            residuals += image
        errors = lengths(residuals)
        terms[np.isinf(values)] = self.row_sizes[-1]  # a single term has none to cancel
        shown = vectors if self.columns is None else vectors * self.columns[:, None]
        units = reciprocal(lengths(shown))
        norms = units * (errors if self.rows is None else lengths(residuals / self.rows[:, None]))
        if tol:
            converged = norms <= tol
        else:
            converged = errors <= self.rtol * terms
            if len(rest := np.flatnonzero(~converged)):
                converged[rest] = self._is_rounding(errors[rest], vectors, factors[:, rest], rest)
        return Pairs(values, shown * units, norms, converged, errors * reciprocal(terms)), residuals

    def _is_rounding(self, errors: Array, vectors: Array, factors: Array, places: Array) -> Array:
        """Heavy rows excuse only what they hold of a vector, which random signs bring out."""
        unit = self.eps * (IN_A_VALUE if self.eps == DOUBLE_EPS else IN_A_STEP)
        sizes, length = np.abs(factors), lengths(vectors)[places]
        floors = unit * length * (self.row_sizes @ sizes)
        in_doubt = (floors < errors) & (
            errors < unit * length * ((self.row_sizes + self.peaks) @ sizes)
        )
        if in_doubt.any():
            scrambled = np.abs(vectors[:, places[in_doubt]]) * np.sign(self.space.random(1))
            for operator, size in zip(self.operators, sizes[:, in_doubt]):
                floors[in_doubt] += unit * lengths(size * times(operator, scrambled))
        return errors <= floors

    def backward_errors(self, pairs: Pairs) -> Array:
        sizes = np.abs(powers(pairs.values, len(self.operators)))
        return pairs.norms * reciprocal(self.norms @ sizes)

    def as_arrays(self) -> list[Array]:
        identity = self.space.identity
        return [
            np.asarray(A.entries, self.space.dtype)
            if isinstance(A, DenseOperator)
            else times(A, identity())
            for A in self.operators
        ]

    def unbalanced(self, array: Array) -> Array:
        """The user's coefficient, for one of ours."""
        rows, columns = self.rows, self.columns
        return array if rows is None or columns is None else array / rows[:, None] / columns

    def with_entries(self, size: float) -> "Polynomial":
        """For one that is small, with an operator's entries read off its products."""
        if self.has_entries:
            return self
        dense = zip(self.operators, map(self.unbalanced, self.as_arrays()))
        operators: list[Operator] = [DenseOperator(A.name, array) for A, array in dense]
        return Polynomial.of(self.space, operators, self.eps, size)

    def inverse_from(self, M: Callable[..., Array]) -> Callable[..., Array]:
        """Ours, from one of the user's."""
        rows, columns = self.rows, self.columns
        if rows is None or columns is None:
            return M
        return lambda block, *more: M(block / rows[:, None], *more) / columns[:, None]


def times(operator: Operator, block: Array) -> Array:
    """A new block. Real code gets the real and imaginary parts apart, as it may insist on."""
    block = blocks.as_block(block, block.dtype)
    image = np.empty(block.shape, block.dtype)
    if operator.is_matrix_free and operator.dtype is not None and operator.dtype.kind != "c":
        operator.apply_into(blocks.real_view(image), blocks.real_view(block))
    else:
        operator.apply_into(image, block)
    return image


def lengths(block: Array) -> Array:
    """Those of the columns, even where their squares are out of range."""
    block = blocks.as_block(block, block.dtype)
    found = np.sqrt(blocks.dots(block, block))
    if all(is_in_range(length, block.dtype) for length in found.tolist()):
        return found
    peaks = np.abs(block).max(axis=0)
    return peaks * np.linalg.norm(block * reciprocal(peaks), axis=0)


def singular_polynomial(cause: str) -> ValueError:
    return ValueError(
        f"The polynomial is singular for every lam: {cause}. Remove the unknowns that appear in no "
        "equation, and the equations that are empty or follow from the others."
    )


class _Magnitudes:
    """``abs(A)``. SciPy's matrices would take longer to build than a small solve does."""

    def __init__(self, operator: Operator, n: int) -> None:
        self._matrix: Csr | Dense
        if isinstance(operator, DenseOperator):
            self._matrix = Dense(np.abs(operator.entries * 1.0).astype(float, copy=False))
            self.diagonal = self._matrix.values.diagonal()
        else:
            given = csr_of(operator, n)
            self._matrix, self.diagonal = (
                given.absolute().in_precision(np.dtype(float)),
                abs(given.diagonal),
            )

    def across(self, columns: Array) -> Array:
        """The sums of the rows, with these weights on the columns."""
        return (self._matrix @ columns[:, None])[:, 0]

    def down(self, rows: Array) -> Array:
        A = self._matrix
        if isinstance(A, Dense):
            return np.einsum("i,ij", rows, A.values)
        return np.bincount(A.indices, A.values * rows.repeat(np.diff(A.indptr)), len(rows))


def _sizes(sums: list[Array]) -> tuple[Array, Array]:
    """For each term, the median of the rows that are not empty, and the largest.

    A few dashpots, however strong, do not make the damping heavy.
    """
    rows = [each[each > 0] for each in sums]
    medians = np.array([np.partition(r, len(r) // 2)[len(r) // 2] if len(r) else 0.0 for r in rows])
    if medians[0] and medians[-1]:
        is_rare = np.array([2 * len(each) < len(sums[0]) for each in rows])
        shares = np.arange(len(sums)) / (len(sums) - 1)
        even = medians[0] ** (1 - shares) * medians[-1] ** shares
        medians = np.where(is_rare, np.minimum(medians, even), medians)
    return medians, np.max(sums, axis=1)


def _power_of_2(factors: Array) -> Array:
    """Within a factor 2, so that no digit changes."""
    return np.ldexp(0.5, np.frexp(factors)[1])


def _is_even(sums: Array, contrast: float) -> bool:
    return sums.max() <= contrast * sums.min() and is_in_range(sums.max(), sums.dtype)


def _balancing(
    terms: list[tuple[float, _Magnitudes]], row_sums: Array, column_sums: Array
) -> tuple[Array, Array]:
    """Powers of 2 that bring the sums of the rows and columns near 1, by Ruiz's sweeps.

    They begin from whichever undoes most: a change of the unknowns' and equations' units together,
    or of either alone. The first keeps any symmetry.
    """

    def across(columns: Array) -> Array:
        return np.einsum("ij->j", [weight * A.across(columns) for weight, A in terms])

    def down(rows: Array) -> Array:
        return np.einsum("ij->j", [weight * A.down(rows) for weight, A in terms])

    def potential(start: tuple[Array, Array]) -> float:
        """Balanced columns are those that make this largest."""
        return float(np.log(start[1]).sum() - np.log(across(start[1])).sum())

    diagonal = np.einsum("ij->j", [weight * A.diagonal for weight, A in terms])
    rows = columns = np.where(diagonal > DOUBLE_EPS * row_sums, diagonal, row_sums) ** -0.5
    if not (np.abs(row_sums - column_sums) < column_sums / 2).all():
        ones = np.ones(len(rows))
        starts = [(rows, columns), (1 / row_sums, ones), (ones, 1 / column_sums)]
        rows, columns = max(starts, key=potential)
    for _ in range(_SWEEPS):
        sums = rows * across(columns), columns * down(rows)
        if all(_is_even(each, _EVEN) for each in sums):
            break
        rows, columns = rows / np.sqrt(sums[0]), columns / np.sqrt(sums[1])
    return _power_of_2(rows), _power_of_2(columns)


def _scaled(operator: Operator, rows: Array, columns: Array) -> Operator:
    if isinstance(operator, DenseOperator):
        return DenseOperator(operator.name, rows[:, None] * operator.entries * columns)
    if operator.is_explicit:
        return SparseOperator(operator.name, csr_of(operator, len(rows)).scaled(rows, columns))
    return _ScaledProducts(operator, rows, columns)


class _ScaledProducts(Operator):
    is_identity = is_explicit = False

    def __init__(self, operator: Operator, rows: Array, columns: Array) -> None:
        super().__init__(operator.name)
        self._operator, self._rows, self._columns = operator, rows[:, None], columns[:, None]
        self.products = operator.products

    def uncounted(self, block: Array) -> Array:
        return self._rows * times(self._operator, self._columns * block)
