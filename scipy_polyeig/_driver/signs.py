"""What a few products tell about the signs in a spectrum."""

import numpy as np

from .._lanczos.maps import Factor, HermitianMap
from .._lanczos.missed import RISK, direction_beyond
from .._lanczos.recurrence import Recurrence
from .._linalg.space import Space, reciprocal
from .._operators.chebyshev import STEPS_FOR_BOUNDS, STEPS_FOR_RARE_SIGNS, spectral_bounds
from .._operators.operator import DeflatedOperator, Operator
from .._operators.operator_sum import OperatorSum
from .._pairs import Pairs
from .._problem.problem import Problem
from .._rounding import IN_A_STEP, IN_A_VALUE
from .._types import DOUBLE_EPS, Array, epsilon


def signs_beside(pencil: Problem, centre: float) -> Array:
    """A `rough_spectrum` of ``A - centre B``."""
    terms = [(1.0, pencil.A), (-centre, pencil.B)]
    return rough_spectrum(pencil.space, terms, STEPS_FOR_BOUNDS, row_sizes(terms, pencil.space.n))


def rough_spectrum(
    space: Space, terms: list[tuple[float, Operator]], steps: int, scaling: Array | None
) -> Array:
    """Distinct Ritz values of ``inv(scaling) sum(weight * operator)``, up to a positive factor.

    So at least as many of its eigenvalues are negative, or positive. Rounding errors are set to 0.
    """
    weights, operators = zip(*terms)
    if all(operator.is_identity for operator in operators):
        return np.array([sum(weights)])
    total = OperatorSum(space, list(operators))
    total.set(np.array(weights), scaling)
    bounds = spectral_bounds(total, total.random().astype(space.dtype), steps)
    # Without reorthogonalisation, spurious values appear with no share, and end as exact copies.
    values = bounds.values[bounds.shares > RISK / space.n]
    noise = epsilon(space.dtype) ** 0.5 * np.abs(values).max()
    values = values[np.diff(values, prepend=-np.inf) > noise]
    return values * (np.abs(values) > noise)


def row_sizes(terms: list[tuple[float, Operator]], n: int) -> Array | None:
    """A scaling that puts all rows on a par, if their entries are known."""
    if not all(operator.is_explicit for _, operator in terms):
        return None
    sizes = np.zeros(n)
    for weight, operator in terms:
        sizes += abs(weight) * operator.absolute_row_sums
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def has_nothing_beyond(pencil: Problem, edge: float, end: int, found: Pairs, inner: float) -> bool:
    """Whether `found` has all the eigenvalues between `edge` and this end.

    With those moved to `inner`, ``A - edge B`` then has none between zero and that end.
    """
    space, B = pencil.space, pencil.B
    A = DeflatedOperator(space, pencil.A, B, found.vectors, inner)
    sizes = None if B.is_identity else row_sizes([(edge, B), (1.0, pencil.A)], space.n)
    scales = np.ones((1, 1)) if sizes is None else (sizes.min() / sizes)[:, None] ** 0.5
    scales = scales.astype(space.dtype.char.lower())

    def apply(column: Array) -> Array:
        column = scales * column
        return scales * (-float(edge) * B(column.copy()) + A(column.copy()))

    recurrence = Recurrence(space, HermitianMap((Factor(apply),)))
    return direction_beyond(recurrence, {end: 0.0}, STEPS_FOR_RARE_SIGNS) is None


def error_bound(pencil: Problem, centre: float) -> float:
    """How far rounding in the products may move an eigenvalue near `centre`."""
    eps = pencil.probe.eps
    # In single precision, so many units would put values on sigma that plainly are not.
    units = IN_A_VALUE if eps == DOUBLE_EPS else IN_A_STEP
    return units * rounding_unit(pencil, centre) * eps / epsilon(pencil.space.dtype)


def rounding_unit(pencil: Problem, centre: float) -> float:
    """One unit of that, in the precision of the run."""
    scale = pencil.probe.light_rows[1] * reciprocal(pencil.probe.norms[0])
    return epsilon(pencil.space.dtype) * (float(scale) + abs(centre))
