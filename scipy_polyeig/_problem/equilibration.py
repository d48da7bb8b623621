"""Scaling rows and columns alike, so that the units of the unknowns do not matter.

Row j gets the weight ``sum_i |A_i[j, j]| size^(m-i)``, which is what rounding sees of it in
``F(lam)`` at eigenvalues of that size. The size comes from the roots of the diagonal's scalar
polynomials, which no change of units moves. So the scaled problem is the same in any units.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._linalg.space import Space
from .._operators.operator import Operator, SparseOperator
from .._types import Array
from .._which import Interval
from .probe import probe_operators
from .problem import Problem, end_weights
from .sampled_rows import scaled_by_products
from .scaling import DiagonalScaling

# Weights within this factor of each other are not worth a copy of the matrices.
_EVEN = 16
# Scaled rows of a constant term that sum to more show eigenvalues larger than the size.
_LARGEST_ROW_SUM = 16
# Each correction at least halves the exponent of that excess.
_MOST_CORRECTIONS = 6
# A row whose other entries sum to less than this share of its diagonal is all but decoupled.
_WEAK_COUPLING = 0.1
# Up to this share of the rows are outliers.
_FEW = 0.1
# Roots are located among these points, since their order of magnitude is enough.
_POWERS = 2.0 ** np.arange(-500, 501)
_POINTS = np.concatenate([-_POWERS[::-1], [0.0], _POWERS])
# Scaled entries may take up this share of the range of exponents.
_RANGE_SHARE = 0.4


def equilibrated(problem: Problem, wanted: int | Interval) -> Problem:
    """`problem` in units that suit so many of its first values, or a range."""
    if not all(problem.space.ranks.gather(problem.has_entries)):
        return scaled_by_products(problem)
    problem = _scaled(problem, wanted)
    return replace(problem, lightest_masses=_lightest_masses(problem))


def _scaled(problem: Problem, wanted: int | Interval) -> Problem:
    space, (leading, *others) = problem.space, problem.operators
    # Even diagonals give even weights at any size, and most problems have them.
    limit = problem.tolerated_contrast if leading.is_identity else _EVEN
    is_even = all(_spread(space, np.abs(op.diagonal)) <= limit for op in problem.operators)
    is_lumped = is_positive_diagonal(problem)
    if is_even and (leading.is_identity or not is_lumped):
        return problem
    diagonal = _Diagonal(problem)
    weights, size = diagonal.weights(wanted)
    # An identity in front saves far more than some imbalance costs: only it has an exact filter.
    imbalance = _spread(space, weights / leading.diagonal) if is_lumped else np.inf
    if leading.is_identity and imbalance <= problem.tolerated_contrast:
        return problem
    if imbalance <= _EVEN:
        factors, penalty_rows = leading.diagonal**-0.5, np.zeros(space.rows, bool)
        first = Operator(leading.name)
    elif _spread(space, weights) <= _EVEN:
        return problem
    else:
        factors, penalty_rows = weights**-0.5, diagonal.penalty_rows(weights, size)
        first = leading.scaled(factors, space.dtype)
    operators = [first, *(operator.scaled(factors, space.dtype) for operator in others)]
    probe, scaling = (
        probe_operators(space, operators),
        DiagonalScaling(space, factors, penalty_rows),
    )
    return replace(problem, operators=operators, probed=probe, scaling=scaling)


def is_positive_diagonal(problem: Problem) -> bool:
    """Whether the leading coefficient is known to be a positive diagonal matrix."""
    leading = problem.operators[0]
    is_own_part = leading.is_explicit and (leading.diagonal > 0).all() and leading.is_diagonal
    return all(problem.space.ranks.gather(bool(is_own_part)))


def _spread(space: Space, sizes: Array) -> float:
    least, most = space.extremes(sizes)
    return most / least if least > 0 else np.inf if most > 0 else 1.0


def _rising_roots(entries: Array) -> Array:
    """Where each of these scalar quadratics rises through zero, or else turns."""
    with np.errstate(all="ignore"):
        half, last = entries[1] / (2 * entries[0]), entries[2] / entries[0]
        scale = np.maximum(np.abs(half), np.sqrt(np.abs(last)))
        radius = scale * np.sqrt(np.fmax((half / scale) ** 2 - last / scale / scale, 0))
        step = np.sign(entries[0]) * radius
        return np.where(step * half > 0, -last / (half + step), step - half)


class _Diagonal:
    """The scalar polynomials ``G(t)[j, j]``."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._space = problem, problem.space
        entries = [np.broadcast_to(op.diagonal, problem.space.rows) for op in problem.operators]
        #: (terms, rows)
        self._entries = problem.signs[:, None] * np.array(entries)
        self._sizes = np.abs(self._entries)

    def weights(self, wanted: int | Interval) -> tuple[Array, float]:
        """The weight of each row, and the size of the eigenvalues for which it holds."""
        problem, degree = self._problem, len(self._entries) - 1
        # An empty row has the root 0, which tells nothing about the others.
        rows = self._sizes[-1] > 0
        most = self._ceiling(wanted, rows)
        last = 1 if isinstance(wanted, Interval) else wanted
        size = min(max(self._root_size(1, rows), self._root_size(last, rows)), most)
        # The scaled masses are as large as its reciprocal. Beside underflow, only the norm counts.
        least = float(np.finfo(self._space.dtype).tiny) ** (_RANGE_SHARE / degree)
        if 0 < size < least:
            size = max(least, self._root_size(self._space.n, rows))
        weights = self._weights_at(size)
        if _spread(self._space, weights) <= _EVEN:
            return weights, size
        for _ in range(_MOST_CORRECTIONS):
            sums = self._scaled_row_sums(weights, size, first_term=degree)
            excess = self._space.extremes(sums)[1]
            if excess <= _LARGEST_ROW_SUM or not size:
                break
            size *= excess ** (1 / degree)
            weights = self._weights_at(size)
        # A few light rows must not turn all others into penalties. Only where they carry real
        # masses may they set the size, within the tolerated contrast.
        rows = rows & ~self._is_decoupled(weights, size)
        if coupled := self._count(rows):
            typical = self._root_size(ceil(_FEW * coupled), rows)
            contrast = 1.0 if problem.operators[0].is_identity else problem.tolerated_contrast
            size = max(size, min(typical / contrast ** (1 / degree), most))
        return self._weights_at(size), size

    def _ceiling(self, wanted: int | Interval, rows: Array) -> float:
        """On the size, where the first roots mislead: they may all be penalties.

        A row with links but no diagonal has the root 0, and eigenvalues as large as those links.
        A range may lie far inside the first roots.
        """
        space, masses, degree = self._space, self._sizes[0], len(self._entries) - 1
        is_range = isinstance(wanted, Interval)
        is_hollow = ~rows & (masses > 0)
        if not (is_range or (self._count(is_hollow) and not self._root_counter(rows)(0.0))):
            return np.inf
        factors = np.where(masses > 0, masses**-0.5, 0)
        radii = (factors * self._problem.operators[-1].absolute_product(factors)) ** (1 / degree)
        size = max(space.extremes(radii[is_hollow])[1], 0)
        if isinstance(wanted, Interval):
            ends = [abs(end) for end in wanted if np.isfinite(end)]
            size = max(size, *ends, space.extremes(radii[radii > 0])[0])
        return size or np.inf

    def penalty_rows(self, weights: Array, size: float) -> Array:
        """Rows that hold their own unknown near zero, at any eigenvalue of this size."""
        without_mass = self._sizes[0] * self._powers(size)[0] * self._problem.tolerated_contrast
        return self._is_decoupled(weights, size) & (without_mass < weights)

    def _powers(self, size: float) -> Array:
        return end_weights(size, len(self._entries))

    def _weights_at(self, size: float) -> Array:
        weights = np.einsum("i,ij", self._powers(size), self._sizes)
        if self._space.extremes(weights)[0] > 0:
            return weights
        for fallback in self._sizes[::-1]:  # for rows whose terms all vanish at this size
            weights = np.where(weights > 0, weights, fallback)
        return np.where(weights > 0, weights, max(self._space.extremes(weights)[1], 0) or 1.0)

    def _scaled_row_sums(self, weights: Array, size: float, first_term: int = 0) -> Array:
        factors = weights**-0.5
        terms = list(zip(self._powers(size), self._problem.operators))[first_term:]
        return factors * sum(power * op.absolute_product(factors) for power, op in terms)

    def _is_decoupled(self, weights: Array, size: float) -> Array:
        return self._scaled_row_sums(weights, size) < 1 + _WEAK_COUPLING

    def _root_size(self, place: int, rows: Array) -> float:
        """The magnitude of the root in this place from the wanted end, or of the last there is."""
        low, high = self._problem.interval
        points, roots_below = np.clip(_POINTS, low, high), self._root_counter(rows)
        place = min(place, roots_below(points[-1]))
        if not place:
            return max((abs(end) for end in (low, high) if np.isfinite(end)), default=0.0)
        index = bisect_left(points, place, key=roots_below)
        return float(np.abs(points[max(index - 1, 0) : index + 1]).max())

    def _root_counter(self, rows: Array) -> Callable[[float], int]:
        """How many of these rows' polynomials have passed a root of the wanted kind, at any t."""
        problem, entries = self._problem, self._entries
        if problem.is_pencil:
            with np.errstate(all="ignore"):
                roots = np.where(rows & (entries[0] > 0), -entries[1] / entries[0], np.inf)
        elif problem.kind == "quadratic":
            roots = np.where(rows, _rising_roots(entries), np.inf)
        else:
            weights = partial(end_weights, count=len(entries))
            return lambda t: self._count(rows & (np.einsum("i,ij", weights(t), entries) > 0))
        return lambda t: self._count(roots < t)

    def _count(self, mask: Array) -> int:
        return sum(self._space.ranks.gather(int(np.count_nonzero(mask))))


def _lightest_masses(problem: Problem) -> Array:
    """(terms,): each coefficient's size on the lightest part that can move by itself.

    An eigenvector that is mixed into a Ritz vector shows in the residual in proportion to its mass.
    A part is a connected component of the constant term. A few light rows within one, such as
    slivers in a mesh, cannot hold a wanted eigenvector, and nor can penalty rows.
    """
    space, lightest = problem.space, np.zeros(len(problem.operators))
    for i, operator in enumerate(problem.operators[:-1]):
        masses = np.abs(operator.diagonal)
        if not any(space.ranks.gather(bool(masses.any()))):
            masses = operator.absolute_row_sums.copy()
        if problem.scaling and not operator.is_identity:
            masses[problem.scaling.penalty_rows] = 0
        least, most = space.extremes(masses[masses > 0])
        if most > problem.tolerated_contrast * least:
            heaviest = np.zeros(space.rows)
            np.maximum.at(heaviest, _parts(problem.operators[-1], space.rows), masses)
            least = space.extremes(heaviest[heaviest > 0])[0]
        lightest[i] = least if most > 0 else 0.0
    return lightest


def _parts(operator: Operator, rows: int) -> Array:
    """A label for each row. Where links are not at hand, each row counts as a part."""
    if not isinstance(operator, SparseOperator) or not rows:
        return np.arange(rows)
    return connected_components(operator.matrix.scipy != 0, directed=False)[1]
