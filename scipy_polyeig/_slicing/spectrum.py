"""A pencil or quadratic with known entries, as the matrices ``S(t) = +-F(t)`` that count.

S is positive definite at mu, and gains a negative eigenvalue for each eigenvalue of the problem
between mu and t. A semidefinite B needs no such point: there mu is minus infinity.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import inf, isfinite
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._linalg import blocks
from .._linalg.csr import Csr
from .._linalg.inertia import HermitianTerms, Inertia
from .._linalg.ranks import Ranks
from .._linalg.space import Space
from .._operators.conversion import as_operator, hermitian_part
from .._operators.operator import Operator, entries_of
from .._problem.gap import (
    bisect,
    leading_not_definite,
    negative_range,
    not_definite,
    not_hyperbolic,
)
from .._problem.problem import Problem
from .._problem.shift_invert import (
    ShiftInvert,
    doubled,
    quadratic_shift_invert,
    shift_invert,
    solving_factor,
)
from .._rounding import IN_A_VALUE, LEAST_ROW
from .._types import DOUBLE_EPS, Array, working_type
from .zero_modes import zero_modes_of

# A point whose count is in doubt moves this many times farther at each attempt. The later half of
# them may treat a small matrix as dense.
RETREAT, _ATTEMPTS = 100, 8
_HALF_OF_SINGLE = 2**12
# An open gap has two edges, so one that shows so many is closed, to rounding.
_MOST_EDGES = 4


class Shift(NamedTuple):
    t: float
    #: The ranks of two shifts differ by the number of eigenvalues between them.
    rank: int


class Factored(NamedTuple):
    shift: Shift
    inertia: Inertia


class Spectrum:
    def __init__(self, problem: Problem, hint: float | None) -> None:
        """Of a canonical problem, though it works in the user's units."""
        self.problem, self.guess, self.solves = problem, hint or 0.0, 0
        self.space = replace(problem.space, dtype=working_type(problem.space.dtype, float))
        problem.observe_entries()
        self.operators = problem.unscaled.operators
        if problem.probe.is_inexact:
            self.operators = [hermitian_part(operator) for operator in self.operators]
        self.terms = HermitianTerms([entries_of(op, self.space.n) for op in self.operators])
        found = _orientation(problem, self.operators, self.terms, self.guess, _MOST_EDGES)
        #: Whether the gap is a single point, which a change as small as rounding has opened.
        self.is_on_edge = not found
        found = found or self._opened_gap()
        #: `signs` are those of the operators in S.
        self.signs, self.mu, inertia, self._has_no_infinity = found
        #: The only factors that are kept.
        self.latest = inertia and Factored(Shift(self.mu, 0), inertia)
        self.zero_modes = inertia and zero_modes_of(self.space, inertia)
        if inertia:
            self._definite = as_operator(self.terms.sum(self._weights(self.mu)), "F(mu)", Ranks())

    def _opened_gap(self) -> "Orientation":
        """Zero modes, such as Goldstone's or a free rotor's, leave S semidefinite at best."""
        *others, last = self.operators
        problem, n, matrices = self.problem, self.space.n, self.terms.matrices
        sizes = Csr.from_diagonal(
            problem.rounding * self.terms.sizes(np.eye(len(matrices))[-1]) ** 2
        ).scipy
        for sign in (1, -1) if problem.is_pencil else (-1,):
            raised = matrices[-1] + sign * (sizes if sp.issparse(matrices[-1]) else sizes.toarray())
            self.operators = [*others, as_operator(raised, last.name, Ranks())]
            self.terms = HermitianTerms([entries_of(op, n) for op in self.operators])
            if found := _orientation(problem, self.operators, self.terms, self.guess, inf):
                return found
        raise not_definite() if problem.is_pencil else not_hyperbolic()

    @property
    def zero_modes_within(self) -> float:
        """How far from mu rounding may move the eigenvalues that close the gap."""
        return self.problem.slack**0.5 * self.problem.value_unit

    def has_zero_modes_on(self, end: float) -> bool:
        return self.is_on_edge and abs(end - self.mu) <= self.zero_modes_within

    def without_zero_modes(self, inverse: ShiftInvert, block: Array, values: Array) -> Array:
        """For vectors of the recurrence, which may be spoilt."""
        if not self.zero_modes:
            return block
        vectors, rows = inverse.unlifted(block), self.row_factors(inverse.shift)
        weights = self.signs[:, None] * self.problem.powers(values)
        self.zero_modes.take_out(vectors, self.terms.matrices, weights, rows)
        return blocks.copy(inverse.lifted(vectors, values))

    @property
    def has_positive_mass(self) -> bool:
        """Whether this is a pencil whose B is positive semidefinite."""
        return self.mu == -inf and self.signs[0] < 0

    def error_bound(self, t: float) -> float:
        """How far rounding may move an eigenvalue there."""
        return self.problem.error_bound_at(t) or self.problem.rounding

    def end_error(self, end: float) -> float:
        """How far from this end of a range rounding may have moved an eigenvalue that lay on it."""
        if not isfinite(end):
            return 0.0
        if self.has_zero_modes_on(end):
            return self.zero_modes_within
        if not self._has_exact_entries:
            return self.problem.end_error(end) or self.problem.rounding
        return self.rounding(end) * IN_A_VALUE + self.problem.eps * abs(end)

    @cached_property
    def _has_exact_entries(self) -> bool:
        """In single precision: whether none uses half of its digits, as a rounded one would."""
        if self.problem.eps == DOUBLE_EPS:
            return False
        entries = [m.data if sp.issparse(m) else m for m in self.terms.matrices]
        mantissas = [np.frexp(part)[0] for each in entries for part in (each.real, each.imag)]
        return all((mantissa * _HALF_OF_SINGLE % 1 == 0).all() for mantissa in mantissas)

    def rounding(self, t: float) -> float:
        """One unit of that in the solves, which are always in double precision."""
        return self.error_bound(t) * DOUBLE_EPS / self.problem.slack

    def shift(self, t: float, move: float, *, may_be_definite: bool) -> Shift:
        """At `t`, or else as little past it, in the direction of `move`, as gives a sure count."""
        for attempt in range(_ATTEMPTS):
            moved = t + (attempt and move * RETREAT ** (attempt - 1))
            if shift := self.exact_shift(moved, may_be_definite, 2 * attempt >= _ATTEMPTS):
                return shift
        raise ValueError(
            f"No count of the eigenvalues can be trusted at or near {t:.6g}: the matrices are "
            "singular to rounding there. If they share a null vector, remove the unknowns that "
            "appear in none of them."
        )

    def exact_shift(
        self, t: float, may_be_definite: bool, may_densify: bool = False
    ) -> Shift | None:
        """None if the count is in doubt."""
        if self.latest and self.latest.shift.t == t:
            return self.latest.shift
        self.latest = None
        inertia = self.terms.inertia(
            self._weights(t),
            may_be_definite=may_be_definite,
            may_densify=may_densify,
        )
        if not (inertia and inertia.is_certain):
            return None
        self.latest = Factored(Shift(t, inertia.negative * (1 if t > self.mu else -1)), inertia)
        return self.latest.shift

    @cached_property
    def far(self) -> float:
        """The size from which rounding cannot tell an eigenvalue from an infinite one."""
        masses, *others = (part @ np.ones(self.space.n) for part in self.terms.magnitudes)
        has_mass = masses > LEAST_ROW * masses.max()
        ratios = [(sums[has_mass] / masses[has_mass]).max(initial=0) for sums in others]
        scale = max(ratio ** (1 / power) for power, ratio in enumerate(ratios, 1)) or 1.0
        return float(scale / (self.problem.slack))

    def last_shift(self, end: int) -> Shift:
        """Beyond all the finite eigenvalues at this end."""
        n = self.space.n
        if not self.problem.is_pencil:
            return Shift(end * inf, end * n)
        if self._has_no_infinity:
            return Shift(end * inf, n * (end > 0))
        far = end * self.far
        for attempt in range(2):
            if shift := self.exact_shift(far / RETREAT**attempt, may_be_definite=True):
                return shift
        return self.shift(far / RETREAT**2, far / RETREAT**_ATTEMPTS, may_be_definite=False)

    def likely_copies(self, shift: Shift, value: float) -> float:
        """Of a `value` that is all but at the latest `shift`, by the trace of a random sample."""
        if not self.latest or self.latest.shift != shift or abs(value) >= self.far:
            return 0.0
        random = np.sign(self.space.random(1).real).astype(self.space.dtype)
        return float(blocks.dots(random, self._projection(value)(random))[0])

    def scatter(self, shift: Shift, value: float) -> float:
        """How far those copies typically lie from `value`. A projection keeps true ones."""
        project = self._projection(value)
        twice = project(project(self.space.random(1)))
        change = self.space.norms(project(twice) - twice) / self.space.norms(twice)
        return float(change[0]) * abs(shift.t - value)

    def _projection(self, value: float) -> Callable[[Array], Array]:
        """On its eigenvectors, in balanced rows: ``(t - value) inv(S) S'`` at the latest t."""
        assert self.latest
        (t, _), inertia = self.latest
        rows, solve = self.row_factors(t), solving_factor(inertia.solve, self.space, inertia.dtype)
        slope = self.terms.sum(self.signs * self.problem.slopes(np.array([t]))[:, 0])
        return lambda column: (t - value) * solve(slope @ (column * rows)) / rows

    def inverse(self, factored: Factored) -> ShiftInvert:
        space, operators, t, inertia = (
            self.space,
            self.operators,
            factored.shift.t,
            factored.inertia,
        )
        solve = solving_factor(inertia.solve, space, inertia.dtype, self._count_solves)
        if not self.problem.is_pencil:
            return quadratic_shift_invert(space, solve, t, operators, self._definite, self.mu)
        definite = None if self.mu == -inf else self._definite
        return shift_invert(
            space, solve, t, operators[0], mass_sign=-self.signs[0], definite=definite
        )

    @property
    def lanczos_space(self) -> Space:
        return self.space if self.problem.is_pencil else doubled(self.space)

    def row_factors(self, t: float) -> Array:
        """(n, 1): what balances the rows near `t`, those with a mass and nothing else included."""
        size = max(abs(t), min(self.error_bound(0.0) / self.problem.slack, self.problem.value_unit))
        return 1 / self.terms.sizes(self._weights(size))[:, None]

    def _weights(self, t: float) -> Array:
        return self.signs * self.problem.powers(np.array([t]))[:, 0]

    def _count_solves(self, columns: int) -> None:
        self.solves += columns


class Orientation(NamedTuple):
    #: The factors of the operators in S, which is positive definite at mu.
    signs: Array
    #: Minus infinity, and no factors, if a pencil's B is semidefinite.
    mu: float
    inertia: Inertia | None
    has_definite_mass: bool


def _orientation(
    problem: Problem,
    operators: list[Operator],
    terms: HermitianTerms,
    guess: float,
    most_edges: float,
) -> Orientation | None:
    """Prove, by factorisations, that a pencil is definite or a quadratic hyperbolic."""
    sign = -1.0 if (operators[0].diagonal < 0).any() else 1.0
    is_definite = _is_positive(operators[0], terms, sign, -problem.slack)
    is_semidefinite = is_definite or _is_positive(operators[0], terms, sign, problem.slack)
    if problem.is_pencil and is_semidefinite:
        return Orientation(np.array([-sign, sign]), -inf, None, is_definite)
    if not (problem.is_pencil or (is_semidefinite and sign > 0)):
        raise leading_not_definite()
    for signs in np.array([[-1.0, 1.0], [1.0, -1.0]] if problem.is_pencil else [[-1.0] * 3]):
        if found := _GapSearch(problem, operators, terms, signs).run(guess, most_edges):
            return Orientation(signs, float(found[0]), found[1], is_definite)
    return None


def _is_positive(mass: Operator, terms: HermitianTerms, sign: float, nudge: float) -> bool:
    """Whether the first term times `sign` is definite, once raised by this share of each row."""
    least = (sign * mass.diagonal).min()
    if mass.is_diagonal or least < 0 or (least == 0 and nudge < 0):
        return bool(least > 0 if nudge < 0 else least >= 0)
    weights = sign * np.eye(len(terms.matrices))[0]
    inertia = terms.inertia(weights, nudge, may_be_definite=True, may_densify=False)
    return bool(inertia and not inertia.negative)


class _GapSearch:
    def __init__(
        self, problem: Problem, operators: list[Operator], terms: HermitianTerms, signs: Array
    ) -> None:
        self._problem, self._terms, self._signs = problem, terms, signs
        entries = np.array([np.broadcast_to(op.diagonal, terms.n) for op in operators])
        self._diagonals = -signs[:, None] * entries
        #: Points in the gap, after their distances from its edge. One that is very near makes a
        #: poor inner product, so a second is sought.
        self._found: list[tuple[float, float, Inertia]] = []

    def run(self, guess: float, most_edges: float) -> tuple[float, Inertia] | None:
        low, high = negative_range(self._diagonals)
        first = guess if low < guess < high else None
        unit = self._problem.value_unit
        bisect(self._examine, first, self._diagonals, lambda: unit, unit / 2, most_edges)
        return max(self._found, key=lambda found: found[0])[1:] if self._found else None

    def _examine(self, t: float) -> tuple[Inertia | None, Array]:
        problem = self._problem
        weights = self._signs * problem.powers(np.array([t]))[:, 0]
        # On an edge of the gap, only a matrix that is lowered a little shows which edge that is.
        for nudge in (0.0, -(problem.eps**0.5)):
            inertia = self._terms.inertia(weights, nudge, may_be_definite=True, may_densify=False)
            if inertia and inertia.negative:
                return None, self._forms(inertia.falling)
            if inertia and inertia.is_certain:
                return self._if_central(t, inertia)
        return None, self._diagonals

    def _if_central(self, t: float, inertia: Inertia) -> tuple[Inertia | None, Array]:
        problem, sizes = self._problem, inertia.sizes[:, None]
        softest = problem.space.random(1).real.astype(inertia.dtype) / sizes
        for _ in range(2):
            softest = inertia.solve(softest * sizes**2)
        forms = self._forms(softest)
        low, high = negative_range(forms)
        near, far = sorted([t - low, high - t])
        self._found.append((near, t, inertia))
        is_central = near > problem.eps**0.25 * min(far, problem.value_unit)
        return inertia if is_central or len(self._found) > 1 else None, forms

    def _forms(self, column: Array) -> Array:
        """Those of -S, on `column` and on the unit vectors."""
        column = column / np.abs(column).max()
        own = [(column.conj() * (matrix @ column)).real.sum() for matrix in self._terms.matrices]
        return np.column_stack([self._diagonals, -self._signs * own])
