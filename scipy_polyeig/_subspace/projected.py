"""The small projected problem, for pencils and quadratics. Only this step knows the degree.

With ``-G(mu) = L L^H`` and ``theta = 1 / (t - mu)``, both become Hermitian eigenproblems, whose
largest `theta` are wanted. A negative `theta` belongs to an improper pair, and climbs through
zero as the search space improves.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import zgetrf, zgetrs

from .._errors import NotDefiniteError
from .._linalg.small import lowest_pairs, small_cholesky
from .._linalg.threads import on_one_blas_thread
from .._problem.gap import (
    evaluate,
    find_gap,
    forms_of,
    leading_not_definite,
    not_definite,
    not_hyperbolic,
)
from .._problem.problem import Problem
from .._rounding import AT_WORST, IN_A_FORM
from .._types import DOUBLE_EPS, Array

# A shift this many times too near or too far costs as many rounding units, and is moved.
_SHIFT_SLACK = 30
# One move nearly always places the shift, and a second mends a first that was far off.
_MOST_SOLVES = 3
# A gap is narrow at this share of the distance to a wanted value, which then loses as many digits.
_NARROW = DOUBLE_EPS**0.25


@dataclass(frozen=True, eq=False)
class Ritz:
    """Ritz pairs of the canonical problem, best first.

    A pair is *improper* while the search space holds too few eigenvalues of the wanted kind. Its
    value is then the far end of the interval, and its weights lead towards becoming proper.
    """

    #: (pairs,), ascending.
    values: Array
    #: (size or fewer, pairs): unit columns, in the coordinates of the basis.
    vectors: Array
    #: (terms, pairs): the residual of pair j is ``sum_i weights[i, j] G_i x_j``.
    weights: Array
    #: (pairs,), of bool.
    proper: Array
    #: (terms, pairs): ``forms[i, j] = x_j^H G_i x_j``.
    forms: Array
    #: A point left of the values, where the projected G is negative definite.
    shift: float
    #: The nearest Ritz value of the other type, across the gap, if there is one.
    gap_start: float = -np.inf

    def first(self, count: int) -> "Ritz":
        parts = self.values, self.vectors, self.weights, self.proper, self.forms
        values, vectors, weights, proper, forms = (part[..., :count] for part in parts)
        return Ritz(values, vectors, weights, proper, forms, self.shift, self.gap_start)


def slopes_of(problem: Problem, ritz: Ritz) -> Array:
    """``|x^H G'(t) x|`` for each pair."""
    factors = problem.slopes(np.where(ritz.proper, ritz.values, 0))
    return np.abs((factors * ritz.forms).sum(axis=0))


class Projected:
    """Solves one projected problem after another, carrying the shift along."""

    def __init__(self, problem: Problem, hint: float | None) -> None:
        self.problem = problem
        self.shift = None if hint is None else problem.direction * hint
        self.shift_was_good, self._wanted = True, 1
        #: The rounding error in each coefficient of the problem at hand.
        self.noise = np.zeros(len(problem.operators))

    @on_one_blas_thread
    def solve(self, grams: Array, peaks: Array, count: int, wanted: int) -> Ritz:
        """The best `count` pairs, or as many as there are, of which `wanted` must be accurate.

        The arrays are those of `Basis`.
        """
        coefficients = grams * self.problem.signs[:, None, None]
        self.noise, self._wanted = self.problem.eps * peaks, wanted
        ritz = self._with_good_shift(coefficients, min(count, grams.shape[1]))
        offsets = ritz.values[ritz.proper][:wanted] - ritz.shift
        is_narrow = len(offsets) and 0 <= offsets[0] < _NARROW * offsets[-1]
        near = np.count_nonzero(offsets < _NARROW * offsets[-1]) if is_narrow else 0
        return (
            self._beyond_narrow_gap(coefficients, ritz, int(near), len(offsets)) if near else ritz
        )

    def _with_good_shift(self, coefficients: Array, count: int) -> Ritz:
        for _ in range(_MOST_SOLVES):
            self.shift_was_good = True
            ritz = self._solve(coefficients, count)
            if self.shift_was_good:
                break
        return ritz

    def _beyond_narrow_gap(self, coefficients: Array, ritz: Ritz, near: int, wanted: int) -> Ritz:
        """A shift in a narrow gap serves only the first `near` pairs, such as zero modes.

        The others get half of their digits from a G that is lowered until its gap is wide, and the
        rest from a projection on the near null space of G itself, at their own values.
        """
        problem, shift, lowered = self.problem, self.shift, coefficients.copy()
        sizes = slopes_of(problem, ritz) * np.where(ritz.proper, ritz.values - ritz.shift, 0)
        lowered[-1] -= _NARROW**2 * sizes[near:wanted].max() * np.eye(coefficients.shape[1])
        far, self.shift = self._with_good_shift(lowered, len(ritz.values)), shift
        values, vectors, weights, proper = far.values, far.vectors, far.weights, far.proper
        values[:near], vectors[:, :near] = ritz.values[:near], ritz.vectors[:, :near]
        for j in near + np.flatnonzero(proper[near:wanted]):
            vector = vectors[:, j, None]
            values[j] = self._newton_step(coefficients, values[j, None], vector)
            least = _NARROW * sizes[j] + evaluate(self.noise, abs(values[j]))
            projection = _near_null_part(evaluate(coefficients, values[j]), vector, least)
            if (length := np.linalg.norm(projection)) > 1 - _NARROW:
                vector[...] = projection / length
                values[j] = self._newton_step(coefficients, values[j, None], vector)
        proper[:near] = True
        weights = np.where(proper, problem.powers(np.where(proper, values, 0)), weights)
        forms = forms_of(coefficients, vectors)
        return Ritz(values, vectors, weights, proper, forms, ritz.shift, ritz.gap_start)

    def _newton_step(self, coefficients: Array, value: Array, vector: Array) -> float:
        """Towards the Rayleigh quotient of one column."""
        problem, forms = self.problem, forms_of(coefficients, vector)
        height, slope = ((f(value) * forms).sum() for f in (problem.powers, problem.slopes))
        return float(value[0] - height / slope)

    def _find_gap(self, coefficients: Array) -> tuple[float, Array, Array] | None:
        """Smooth vectors give small entries, but with the errors of the products."""
        coarser = self.problem.eps * self.problem.cautious_norms
        return find_gap(coefficients, self.shift, self.noise, coarser)

    def _solve(self, coefficients: Array, count: int) -> Ritz:
        raise NotImplementedError

    def _move_shift(self, used: float, edge: float, room: float, scale: float) -> None:
        """Stand off from the eigenvalue `edge` by `scale`, but by at most the signed `room`.

        That is half of the gap, whose other edge costs as many digits if the shift is too near it.
        """
        distance = min(abs(room), scale)
        self.shift = edge + np.copysign(distance, room) if distance > 0 else used
        own, other = abs(edge - used), abs(edge + 2 * room - used)
        is_clear = distance < _SHIFT_SLACK * min(own, other)
        self.shift_was_good = not distance > 0 or (is_clear and own < _SHIFT_SLACK * distance)

    def _scale_of(self, ritz: Ritz, coefficients: Array) -> float:
        """The size of the wanted values, as far as that swamps none of them.

        Copies of zero have no size, but a shift must stay clear of their rounding errors.
        """
        problem, values = self.problem, ritz.values[ritz.proper][: self._wanted]
        slope = np.abs(problem.slopes(values[:1])[:, 0] @ ritz.forms[:, ritz.proper]).max()
        size = evaluate(np.abs(coefficients).max(axis=(1, 2)), abs(values[0]))
        if not slope:
            return max(abs(values[0]), values[-1] - values[0])
        norms = problem.norms if problem.is_balanced else problem.probe.light_rows
        clearance = DOUBLE_EPS**0.25 * evaluate(norms, abs(values[0])) / slope
        return max(min(max(abs(values[0]), values[-1] - values[0]), size / slope), clearance)

    def _proper_pairs(self, coefficients: Array, values: Array, vectors: Array, mu: float) -> Ritz:
        values = _snapped(values, mu, coefficients)
        vectors = vectors / np.linalg.norm(vectors, axis=0)
        weights, proper = self.problem.powers(values), np.ones(len(values), bool)
        return Ritz(values, vectors, weights, proper, forms_of(coefficients, vectors), mu)


class ProjectedStandard(Projected):
    def solve(self, grams: Array, peaks: Array, count: int, wanted: int) -> Ritz:
        """This one needs no shift."""
        matrix = grams[1] * -self.problem.signs[1]
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        entries = diagonal.real.tolist()
        origin = min(max(min(entries), 0.0), max(entries))  # left in, it would cost digits
        diagonal -= origin
        values, vectors = lowest_pairs(matrix, count)
        values += origin
        shift = values[0] - (max(-values[0], values[-1]) or 1.0)
        values = values[:count]
        rows = np.empty((3, len(values)))
        rows[0], rows[1], rows[2] = values, 1.0, -values
        return Ritz(values, vectors, rows[:2], rows[1] > 0, rows[1:], shift)


class ProjectedPencil(Projected):
    def _solve(self, coefficients: Array, count: int) -> Ritz:
        problem = self.problem
        if problem.kind == "lobpcg":
            self._refuse_indefinite(coefficients[0] * problem.signs[0])
        found = self._find_gap(coefficients)
        if found is None:
            raise self._no_gap(coefficients)
        mu, factor, (mass, _) = found
        negated, vectors = lowest_pairs(-mass, count, factor)
        gap_start = mu - 1 / negated[-1] if negated[-1] > 0 else -np.inf
        thetas = -negated[:count]
        vectors /= np.linalg.norm(vectors, axis=0)
        forms = forms_of(coefficients, vectors)
        # Where x^H B x is rounding, the eigenvalue is infinite.
        proper = (thetas > 0) & (forms[0] > problem.negligible_forms[0])
        values = np.full(count, np.inf)
        values[proper] = _snapped(mu + 1 / thetas[proper], mu, coefficients)
        weights = np.where(proper, problem.powers(values), [1 + mu * thetas, thetas])
        ritz = Ritz(values, vectors, weights, proper, forms, mu, gap_start)
        self.shift = mu
        if proper[0]:
            room = (gap_start - values[0]) / 2
            self._move_shift(mu, values[0], room, self._scale_of(ritz, coefficients))
        return ritz

    def _refuse_indefinite(self, mass: Array) -> None:
        if small_cholesky(mass + AT_WORST * self.noise[0] * np.eye(len(mass))) is None:
            raise NotDefiniteError(
                "B is not positive definite: x^H B x <= 0 for some x. lobpcg needs a positive "
                "definite B; lobpecg_pencil takes an indefinite one."
            )

    def _no_gap(self, coefficients: Array) -> NotDefiniteError:
        problem = self.problem
        if self._find_gap(-coefficients) is None:
            return not_definite()
        largest, eigentype = problem.direction < 0, problem.eigentype
        other = "negative" if eigentype == "positive" else "positive"
        sign = "positive" if problem.signs[1] < 0 else "negative"
        return NotDefiniteError(
            f"The {'largest' if largest else 'smallest'} eigenvalues of {eigentype} type are out "
            f"of reach: no real mu makes A - mu B {sign} definite. Either the pencil is not "
            "definite, or its gap is beside the other ends: "
            f"ask for largest={not largest} with eigentype={eigentype!r}, or for "
            f"largest={largest} with eigentype={other!r}."
        )


class ProjectedQuadratic(Projected):
    def _solve(self, coefficients: Array, count: int) -> Ritz:
        # At an outer end G is minus a hyperbolic quadratic, whose leftmost values are wanted.
        outer = self.problem.signs[0] < 0
        hyperbolic, leading, mu, constant = self._factorize(
            -coefficients if outer else coefficients
        )
        slope, size = 2 * mu * hyperbolic[0] + hyperbolic[1], len(leading)
        thetas, vectors = _linearized(constant, slope, leading, size * outer + count)
        chosen = slice(size * outer, size * outer + count)
        right, left = mu + 1 / thetas[[0, -1]]
        with np.errstate(divide="ignore"):
            offsets = 1 / thetas[chosen]
        ritz = self._proper_pairs(coefficients, mu + offsets, vectors[:, chosen], mu)
        if outer:
            self._move_shift(mu, left, (right - left) / 2, max(abs(left), left - ritz.values[0]))
            beyond = ritz.values[0] - max(abs(ritz.values[0]), -offsets[0])
            return replace(ritz, shift=beyond)
        self._move_shift(mu, right, (left - right) / 2, self._scale_of(ritz, coefficients))
        return replace(ritz, gap_start=left)

    def _factorize(self, hyperbolic: Array) -> tuple[Array, Array, float, Array]:
        """The coefficients, the factor of the first, a point in the gap, and the factor there."""
        leading = small_cholesky(hyperbolic[0])
        if leading is None and self.problem.scaling:  # scaling leaves penalty rows without mass
            hyperbolic = hyperbolic.copy()
            hyperbolic[0] += IN_A_FORM * self.noise[0] * np.eye(hyperbolic.shape[1])
            leading = small_cholesky(hyperbolic[0])
        if leading is None:
            raise leading_not_definite()
        found = self._find_gap(hyperbolic)
        if found is None:
            raise not_hyperbolic()
        return hyperbolic, leading, *found[:2]


def _near_null_part(matrix: Array, vector: Array, least: float) -> Array:
    """``inv(I + (matrix / least)^2) vector``, by factors that do not square the condition."""
    factors, pivots, _ = zgetrf(np.eye(len(matrix)) + 1j / least * matrix, overwrite_a=True)
    part = zgetrs(factors, pivots, zgetrs(factors, pivots, vector)[0], trans=2)[0]
    return part if vector.dtype.kind == "c" else part.real


def _snapped(values: Array, mu: float, coefficients: Array) -> Array:
    """Without a constant term 0 is an eigenvalue, and only an exact 0 meets a relative test."""
    if coefficients[-1].any():
        return values
    return np.where(abs(values) < DOUBLE_EPS**0.5 * abs(mu), 0.0, values)  # a double zero splits


def _linearized(first: Array, middle: Array, last: Array, count: int) -> tuple[Array, Array]:
    """The values of ``z^2 first first^H - z middle - last last^H``, descending; `count` vectors."""
    size = len(first)
    inverse = np.linalg.inv(first.conj().T)
    matrix = np.zeros((2 * size, 2 * size), inverse.dtype)
    matrix[:size, :size] = inverse.conj().T @ middle @ inverse
    matrix[size:, :size] = last.conj().T @ inverse  # only the lower triangle is read
    negated, vectors = lowest_pairs(-matrix, count)
    return -negated, inverse @ vectors[:size]
