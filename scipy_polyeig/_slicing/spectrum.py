"""A pencil or quadratic with known entries, as the matrices ``S(t) = +-F(t)`` that count.

S is positive definite at mu, and gains a negative eigenvalue for each eigenvalue of the problem
between mu and t. A semidefinite B needs no such point: there mu is minus infinity.
"""

from dataclasses import replace
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from .._factors.inertia import HermitianTerms, Inertia
from .._linalg import blocks
from .._linalg.ranks import Ranks
from .._linalg.vector_space import Space
from .._operators.conversion import as_operator, hermitian_part
from .._operators.operator import Operator, entries_of
from .._problem.canonical import Problem
from .._transforms.pencil import ShiftInvert, shift_invert
from .._transforms.quadratic import doubled, quadratic_shift_invert
from .._transforms.solving import solving_factor
from .._types import DOUBLE_EPS, Array, working_type
from .orientation import orientation

# A point whose count is in doubt moves this many times farther at each attempt. The later half of
# them may treat a small matrix as dense.
RETREAT, _ATTEMPTS = 100, 8


class Cut(NamedTuple):
    t: float
    #: The ranks of two cuts differ by the number of eigenvalues between them.
    rank: int


class Shift(NamedTuple):
    cut: Cut
    inertia: Inertia


class Spectrum:
    def __init__(self, problem: Problem, operators: list[Operator], hint: float | None) -> None:
        """The `operators` are those of `problem` in the user's units."""
        self.problem, self.guess, self.solves = problem, hint or 0.0, 0
        self.space = replace(problem.space, dtype=working_type(problem.space.dtype, float))
        problem.observe_entries()
        self.operators = operators
        if problem.probe.is_inexact:
            self.operators = [hermitian_part(operator) for operator in operators]
        self.terms = HermitianTerms([entries_of(op, self.space.n) for op in self.operators])
        #: `signs` are those of the operators in S.
        self.signs, self.mu, inertia, self._has_no_infinity = orientation(
            problem, self.operators, self.terms, self.guess
        )
        #: The only factors that are kept.
        self.latest = inertia and Shift(Cut(self.mu, 0), inertia)
        if inertia:
            self._definite = as_operator(self.terms.sum(self._weights(self.mu)), "F(mu)", Ranks())

    @property
    def has_positive_mass(self) -> bool:
        """Whether this is a pencil whose B is positive semidefinite."""
        return self.mu == -inf and self.signs[0] < 0

    def blur(self, t: float) -> float:
        """How far rounding may move an eigenvalue there."""
        return self.problem.blur_at(t) or self.problem.rounding

    def rounding(self, t: float) -> float:
        """One unit of that in the solves, which are always in double precision."""
        return self.blur(t) * DOUBLE_EPS / self.problem.slack

    def cut(self, t: float, move: float, *, may_be_definite: bool) -> Cut:
        """At `t`, or else as little past it, in the direction of `move`, as gives a sure count."""
        for attempt in range(_ATTEMPTS):
            moved = t + (attempt and move * RETREAT ** (attempt - 1))
            if cut := self.exact_cut(moved, may_be_definite, 2 * attempt >= _ATTEMPTS):
                return cut
        raise ValueError(
            f"No count of the eigenvalues can be trusted at or near {t:.6g}: the matrices are "
            "singular to rounding there. If they share a null vector, remove the unknowns that "
            "appear in none of them."
        )

    def exact_cut(self, t: float, may_be_definite: bool, may_densify: bool = False) -> Cut | None:
        """None if the count is in doubt."""
        if self.latest and self.latest.cut.t == t:
            return self.latest.cut
        self.latest = None
        inertia = self.terms.inertia(
            self._weights(t),
            may_be_definite=may_be_definite,
            may_densify=may_densify,
        )
        if not (inertia and inertia.is_certain):
            return None
        self.latest = Shift(Cut(t, inertia.negative * (1 if t > self.mu else -1)), inertia)
        return self.latest.cut

    @cached_property
    def far(self) -> float:
        """The size from which rounding cannot tell an eigenvalue from an infinite one."""
        masses, *others = (part @ np.ones(self.space.n) for part in self.terms.magnitudes)
        ratios = [(sums[masses > 0] / masses[masses > 0]).max(initial=0) for sums in others]
        scale = max(ratio ** (1 / power) for power, ratio in enumerate(ratios, 1)) or 1.0
        return float(scale / (self.problem.slack))

    def last_cut(self, end: int) -> Cut:
        """Beyond all the finite eigenvalues at this end."""
        n = self.space.n
        if not self.problem.is_pencil:
            return Cut(end * inf, end * n)
        if self._has_no_infinity:
            return Cut(end * inf, n * (end > 0))
        far = end * self.far
        for attempt in range(2):
            if cut := self.exact_cut(far / RETREAT**attempt, may_be_definite=True):
                return cut
        return self.cut(far / RETREAT**2, far / RETREAT**_ATTEMPTS, may_be_definite=False)

    def likely_copies(self, cut: Cut, value: float) -> float:
        """Of a `value` that is all but at the latest `cut`, by the trace of a random sample.

        There ``(t - value) inv(S(t)) S'(t)`` is the projection on its eigenvectors.
        """
        if not self.latest or self.latest.cut != cut or abs(value) >= self.far:
            return 0.0
        rows, inertia = self.row_factors(cut.t), self.latest.inertia
        random = np.sign(self.space.random(1).real).astype(self.space.dtype)
        slope = self.terms.sum(self.signs * self.problem.slopes(np.array([cut.t]))[:, 0])
        image = solving_factor(inertia.solve, self.space, inertia.dtype)(slope @ (random * rows))
        return float((cut.t - value) * blocks.dots(random, image / rows)[0])

    def inverse(self, shift: Shift) -> ShiftInvert:
        space, operators, t, inertia = self.space, self.operators, shift.cut.t, shift.inertia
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
        size = max(abs(t), min(self.blur(0.0) / self.problem.slack, self.problem.value_unit))
        return 1 / self.terms.sizes(self._weights(size))[:, None]

    def _weights(self, t: float) -> Array:
        return self.signs * self.problem.powers(np.array([t]))[:, 0]

    def _count_solves(self, columns: int) -> None:
        self.solves += columns
