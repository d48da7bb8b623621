"""Deflating outliers, whose norm makes the residuals of the other wanted pairs look like rounding.

Those are found in a problem that lacks it, and whose norms and noise are measured anew. That also
frees the filter, which could otherwise hardly grow at the wanted values without drowning them.
"""

from dataclasses import replace

import numpy as np

from .._linalg import blocks
from .._linalg.space import reciprocal
from .._operators.operator import DeflatedOperator
from .._pairs import Pairs
from .._problem.probe import probe_operators
from .._problem.problem import Problem
from .._subspace.basis import Basis
from .._subspace.constraint import Constraint
from .._subspace.residual_test import Iterate
from .._types import Array

#: What is left must be this much smaller than the first value, and less noise than this.
SMALLER, _ALL_NOISE = 0.01, 0.1
# The others begin anew, which a run without M risks only after so many updates.
_SLOW_AFTER = 10
#: The power of eps that the backward errors of outliers should reach.
EXACT = 0.75


class Outliers:
    def __init__(self, wanted: int, *, is_possible: bool) -> None:
        self._wanted, self._is_possible = wanted, is_possible
        #: How many leading pairs are outliers, and the problem as it is beside them.
        self.found: tuple[int, Problem] | None = None
        #: So many must first become all but exact.
        self._awaited = 0

    def is_found(self, basis: Basis, iterate: Iterate, filterable_updates: int) -> bool:
        """This takes two products, once, and only if the values suggest it."""
        self._awaited = 0
        if not (self._is_possible and iterate.converged[0]):
            return False
        problem, sizes = basis.problem, np.abs(iterate.ritz.values[: self._wanted])
        converged = iterate.converged[: self._wanted]
        is_slow = filterable_updates >= _SLOW_AFTER and not (problem.is_balanced or converged.all())
        share = SMALLER if is_slow else problem.rounding / problem.eps**0.5
        count = int((share * sizes[0] > sizes).argmax())
        # Their errors stay behind, squared and times their own size.
        is_exact = converged[:count] & (iterate.residuals.errors[:count] <= problem.eps**EXACT)
        if not count or not (is_exact.all() or converged.all()):
            self._awaited = count * (not problem.probe.is_inexact)
            return False
        self._is_possible = False
        known = [basis.lift(iterate.ritz.vectors[:, :count], np.ones(count))]
        known += [basis.constraint.vectors] if basis.constraint else []
        sparse = basis.constraint.sparse if basis.constraint else None
        constraint = Constraint(problem, known, 1, sparse, by_columns=False)
        if rest := beside(problem, constraint, sizes[0], SMALLER):
            self.found = count, rest
        return self.found is not None

    def demanding(self, iterate: Iterate, eps: float) -> Iterate:
        """With goals that keep the steps at work on the pairs that are awaited."""
        if not self._awaited:
            return iterate
        allowed = iterate.allowed.copy()
        allowed[: self._awaited] = np.minimum(allowed[: self._awaited], eps**EXACT / 2)
        return replace(iterate, allowed=allowed)


def beside(problem: Problem, constraint: Constraint, size: float, share: float) -> Problem | None:
    """The problem that `constraint` leaves, if its values are below this share of `size`."""
    probe = probe_operators(problem.space, problem.operators, constraint.project)
    is_smaller = probe.norms[1] < share * size * probe.norms[0] and probe.asymmetry < _ALL_NOISE
    return replace(problem, probed=probe) if is_smaller else None


def for_the_filter(problem: Problem, known: Array, rest: Problem) -> Problem:
    """With the values of the `known` eigenvectors moved in among the `rest`."""
    (B, A), (mass, stiffness) = problem.operators, rest.probe.forms
    value = float(stiffness * reciprocal(abs(mass)) * np.sign(mass))
    moved = DeflatedOperator(problem.space, A, B, known, value)
    return replace(problem, operators=[B, moved])


def joined(
    problem: Problem, constraint: Constraint | None, outliers: Pairs, rest: Pairs, *, is_final: bool
) -> Pairs:
    """With their residuals in the whole problem. A projected problem would only mix them again.

    If the run for the `rest` could go no further, the rounding of the outliers excuses them.
    """
    space, values = problem.space, np.append(outliers.values, rest.values)
    vectors = np.hstack([outliers.vectors, rest.vectors])
    pushed, residuals = space.empty(len(values)), space.empty(len(values))
    for operator, image in zip(problem.operators, (pushed, residuals)):
        operator.apply_in_parts(image, vectors, 1)
    blocks.rescale(residuals, pushed, -np.where(np.isfinite(values), values, 0), add=True)
    if constraint:
        constraint.project_residuals(residuals)
    floors = problem.rounding * abs(values[0]) * space.norms(pushed)
    converged = np.append(outliers.converged, rest.converged)
    converged |= is_final & (space.norms(residuals) <= floors) & np.isfinite(values)
    norms = space.norms(problem.scaling.from_user(residuals) if problem.scaling else residuals)
    uncertainties = np.append(outliers.uncertainties, rest.uncertainties)
    return Pairs(values, vectors, norms, converged, uncertainties, outliers.shift)
