"""Scaling for matrix-free coefficients, whose rows are measured by products with random vectors.

As in `equilibration`, row j gets the weight ``sum_i size^(m-i) r_i[j]``. Here ``r_i[j]`` is the
root mean square of row j of a few products. A light row shows little but its links to heavy ones,
so the products are repeated in the new units, as in Ruiz's method, until the rows are even.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._linalg.space import Space, reciprocal
from .._operators.operator import ScaledOperator
from .._rounding import ORDINARY_CONTRAST
from .._types import Array
from .probe import probe_operators
from .problem import Problem, end_weights
from .scaling import DiagonalScaling

# Products with so many vectors place nearly every row within a factor of three.
_SAMPLES = 4
# Two random vectors seldom make one of n rows look lighter than this share, over the root of n.
_BY_CHANCE = 0.1
# Each sweep halves the exponent of the contrast, so these are enough to even out 1e30 twice over.
_MOST_SWEEPS = 12
# The weights of even rows lie within this factor of their median.
_EVEN = 16
# The size of the eigenvalues is that of the diagonal's roots, this far from the wanted end.
_TYPICAL = 0.1
# Rows of one size have a positive diagonal if their products point the way of the samples, with
# this mean cosine. A single one has a negative diagonal below the second.
_ALIGNED, _OPPOSED = 0.2, -0.95
# Rows that are this many times larger than others put their rounding near the default tolerance.
_HUGE = 1e5
# A row with no other large entry than its diagonal has a cosine this near to 1.
_DECOUPLED = 1e-6
# Sizes are told apart only by their exponents, in this many classes over the whole range.
_CLASSES, _BITS_PER_CLASS = 1100, 2


class _Rows(NamedTuple):
    """Each is (terms, rows), in the units of the sweep."""

    sizes: Array
    #: Least-squares estimates, which are exact in a row that has no other entry.
    diagonals: Array


def scaled_by_products(problem: Problem) -> Problem:
    """`problem` with even rows, if they differ by more than those of ordinary matrices do."""
    if not _seems_uneven(problem):
        return problem
    space, factors, least_size = problem.space, np.ones(problem.space.rows), 0.0
    for sweep in range(_MOST_SWEEPS):
        rows = _sampled(problem, factors)
        if not sweep and not _is_uneven(problem, rows):
            return problem
        typical, wanted = _value_sizes(problem, rows)
        size = max(typical, least_size)
        powers = end_weights(size, len(problem.operators))
        weights = np.einsum("i,ij", powers, rows.sizes)
        weights = np.where(weights > 0, weights, space.extremes(weights)[1])
        last, factors = factors, factors / np.sqrt(weights)
        if _are_even(space, weights):  # only now do the rows show their own diagonals
            if wanted <= _EVEN * size:
                break
            least_size = wanted
    if not _differ(space, factors**2):  # the huge rows hold wanted values
        return problem
    diagonals = rows.diagonals * (factors / last) ** 2
    operators = [
        operator.scaled(factors, space.dtype)
        if operator.is_explicit
        else ScaledOperator(operator, factors, diagonal)
        for operator, diagonal in zip(problem.operators, diagonals)
    ]
    # All but the diagonal of the constant term is negligible in such a row.
    others = weights - powers[-1] * np.abs(rows.diagonals[-1])
    is_penalty = others < problem.eps**0.5 * weights
    is_penalty &= problem.tolerated_contrast * powers[0] * rows.sizes[0] < weights
    scaling = DiagonalScaling(space, factors, is_penalty)
    return replace(
        problem,
        operators=operators,
        probed=probe_operators(space, operators),
        scaling=scaling,
        has_light_rows=_differ(space, (rows.sizes[0] / weights)[~is_penalty]),
    )


def _seems_uneven(problem: Problem) -> bool:
    """From the probe alone, which costs no product."""
    if problem.probe.norms[-1] > _HUGE * problem.probe.light_rows[-1]:
        return True
    if problem.is_standard:
        return False
    space, masses = problem.space, _masses(problem, problem.probe.row_sizes)
    least, most = space.extremes(masses[masses > 0])
    is_light = least < _BY_CHANCE / np.sqrt(space.n) * problem.probe.typical_rows[0]
    return bool(is_light or most > ORDINARY_CONTRAST * problem.probe.light_rows[0])


def _is_uneven(problem: Problem, rows: _Rows) -> bool:
    return _differ(problem.space, _masses(problem, rows.sizes)) or _has_penalties(problem, rows)


def _masses(problem: Problem, sizes: Array) -> Array:
    """The rows of the first term, which show the units. One that is zero goes by its last term."""
    typical = problem.probe.typical_rows
    return np.where(sizes[0] > 0, sizes[0], sizes[-1] * typical[0] * reciprocal(typical[-1]))


def _has_penalties(problem: Problem, rows: _Rows) -> bool:
    """Whether huge diagonal entries stand apart from the ordinary rows, however many they are.

    Rows that fall off steadily, like those of a compact operator, are its spectrum itself. And no
    scaling evens out huge entries that link two unknowns.
    """
    space, sizes = problem.space, rows.sizes[-1]
    counts = _histogram(space, sizes[sizes > 0])
    light = _quantile(counts, _TYPICAL)
    places = light + np.flatnonzero(counts[light:])
    present = np.array([_size_of(place) for place in places.tolist()])
    before_gaps = present[:-1][present[1:] > ORDINARY_CONTRAST * present[:-1]]
    is_decoupled = np.abs(rows.diagonals[-1]) > (1 - _DECOUPLED) * sizes
    heaviest = space.extremes(sizes[is_decoupled])[1]
    return bool(len(before_gaps) and heaviest > _HUGE * before_gaps[0])


def _differ(space: Space, masses: Array) -> bool:
    """Rows without any mass hold no mode."""
    least, most = space.extremes(masses[masses > 0])
    return most > ORDINARY_CONTRAST * least


def _are_even(space: Space, weights: Array) -> bool:
    """As far as a few samples can tell. By chance, they make the lightest of many rows lighter."""
    median = _size_of(_quantile(_histogram(space, weights), 0.5))
    least, most = space.extremes(weights)
    return most < _EVEN * median and median * space.n ** (-1 / _SAMPLES) < _EVEN * least


def _sampled(problem: Problem, factors: Array) -> _Rows:
    """Entries near 1 in size, for an even sample, but not equal, which would often cancel."""
    space, shape = problem.space, (problem.space.rows, _SAMPLES)
    samples = space.rng.choice([-1.0, 1.0], shape) * space.rng.uniform(0.5, 1.5, shape)
    peak = space.extremes(factors)[1]
    given = (samples * (factors / peak)[:, None]).astype(space.dtype)
    image, squares = np.empty_like(given), np.einsum("ij,ij->i", samples, samples)
    rows = _Rows(*np.empty((2, len(problem.operators), space.rows)))
    for i, operator in enumerate(problem.operators):
        operator.apply_in_parts(image, given, 1)
        scaled = image * (peak * factors)[:, None]
        rows.sizes[i] = np.hypot.reduce(np.abs(scaled), axis=1) / np.sqrt(squares)
        rows.diagonals[i] = np.einsum("ij,ij->i", scaled.real, samples) / squares
    return rows


def _value_sizes(problem: Problem, rows: _Rows) -> tuple[float, float]:
    """Two sizes for the wanted eigenvalues, from each row's ratio of its last term to its first.

    They are a typical small one, and the largest that is not seen to lie at the other end.
    """
    first, last, degree = rows.sizes[0], rows.sizes[-1], len(rows.sizes) - 1
    has_both = (first > 0) & (last > 0)
    ratios = (last[has_both] / first[has_both]) ** (1 / degree)
    cosines = (-problem.signs[-1] * rows.diagonals[-1] * reciprocal(last))[has_both]
    counts, alignments, opposed = (
        _histogram(problem.space, ratios, weights)
        for weights in (None, cosines, 1.0 * (cosines < _OPPOSED))
    )
    may_be_wanted = np.flatnonzero((alignments < _ALIGNED * counts) | (opposed > 0))
    return _size_of(_quantile(counts, _TYPICAL)), _size_of(int(may_be_wanted.max(initial=0)))


def _histogram(space: Space, sizes: Array, weights: Array | None = None) -> Array:
    """Over all ranks, by classes of the exponent."""
    classes = np.frexp(sizes)[1] // _BITS_PER_CLASS + _CLASSES // 2
    return space.ranks.sum(1.0 * np.bincount(classes, weights, _CLASSES))


def _quantile(counts: Array, share: float) -> int:
    """The class that has this share of the rows before it."""
    if not counts.any():
        return _CLASSES // 2
    return int(np.searchsorted(counts.cumsum(), share * counts.sum()))


def _size_of(place: int) -> float:
    return 2.0 ** (_BITS_PER_CLASS * (place - _CLASSES // 2))
