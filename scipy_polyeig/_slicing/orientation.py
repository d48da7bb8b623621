"""Proving, by factorisations, that a pencil is definite or a quadratic hyperbolic."""

from math import inf
from typing import NamedTuple

import numpy as np

from .._factors.inertia import HermitianTerms, Inertia
from .._operators.operator import Operator
from .._problem.canonical import Problem
from .._subspace.definiteness_gap import bisect, negative_range
from .._subspace.projected import leading_not_definite, not_definite, not_hyperbolic
from .._types import Array


class Orientation(NamedTuple):
    #: The factors of the operators in S, which is positive definite at mu.
    signs: Array
    #: Minus infinity, and no factors, if a pencil's B is semidefinite.
    mu: float
    inertia: Inertia | None
    has_definite_mass: bool


def orientation(
    problem: Problem, operators: list[Operator], terms: HermitianTerms, guess: float
) -> Orientation:
    sign = -1.0 if (operators[0].diagonal < 0).any() else 1.0
    is_definite = _is_positive(operators[0], terms, sign, -problem.slack)
    is_semidefinite = is_definite or _is_positive(operators[0], terms, sign, problem.slack)
    if problem.is_pencil and is_semidefinite:
        return Orientation(np.array([-sign, sign]), -inf, None, is_definite)
    if not (problem.is_pencil or (is_semidefinite and sign > 0)):
        raise leading_not_definite()
    for signs in np.array([[-1.0, 1.0], [1.0, -1.0]] if problem.is_pencil else [[-1.0] * 3]):
        if found := _GapSearch(problem, operators, terms, signs).run(guess):
            return Orientation(signs, float(found[0]), found[1], is_definite)
    raise not_definite() if problem.is_pencil else not_hyperbolic()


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

    def run(self, guess: float) -> tuple[float, Inertia] | None:
        low, high = negative_range(self._diagonals)
        first = guess if low < guess < high else None
        unit = self._problem.value_unit
        bisect(self._examine, first, self._diagonals, lambda: unit, unit / 2)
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
