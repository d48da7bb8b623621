"""The check for eigenvalues that LOCG or Davidson has missed before the last wanted one.

A search space that grew from w random vectors holds at most w copies of an eigenvalue. The rest are
counted by inertia: ``S = -G(t)`` has one negative eigenvalue for each eigenvalue below t. The basis
Z accounts for them all exactly if the Schur complement ``S - S Z inv(Z^H S Z) Z^H S`` is positive
semidefinite. Conjugate gradients on a random right-hand side tell which it is. They cannot shrink
the part of it that lies along a negative direction, so they either meet one or converge.
"""

from typing import NamedTuple

import numpy as np

from .._lanczos.missed import INTO_GAP, PATIENCE, RISK
from .._linalg import blocks
from .._linalg.space import reciprocal
from .._linalg.threads import on_one_blas_thread
from .._subspace.basis import Basis
from .._subspace.residual_test import Iterate, good_enough
from .._subspace.search_space import SearchSpace
from .._types import Array
from .preconditioner import Preconditioner

# Slow pairs may only be standing in for copies of the first ones. That is looked into once the run
# has taken this many times as long as those did.
_EARLY_AFTER = 3
# Steps cannot remove what rounding leaves along the basis, so a residual that has shrunk by this
# factor is projected again.
_PROJECT_AFTER = 1e-3


class Resolution(NamedTuple):
    """The multiplicity that a run resolves by itself, but for this risk."""

    copies: int
    risk: float


#: After a warm start, or with a light part, a whole eigenvalue may be missing.
UNRESOLVED = Resolution(0, RISK)


class MissedEigenvalueCheck:
    def __init__(self, basis: SearchSpace, K: Preconditioner, resolution: Resolution) -> None:
        self._basis, self._wanted, self._K = basis, basis.wanted, K
        self._resolution = resolution
        #: How many values are known to lack no copy, and when to look at the first few.
        self._complete, self._early_search_at = 0, np.inf

    def adds_missed(self, iterate: Iterate) -> bool:
        """If accurate pairs lack one, add a direction towards it to the basis."""
        basis, wanted = self._basis, self._wanted
        values, uncertainties = iterate.ritz.values[:wanted], iterate.uncertainties[:wanted]
        accurate = self._count_accurate(iterate)
        if basis.was_whole or accurate <= self._complete:
            return False
        if self._resolution is UNRESOLVED:
            return accurate == wanted and self._adds_any(iterate)
        if accurate < wanted:
            self._early_search_at = min(self._early_search_at, _EARLY_AFTER * basis.added)
            if basis.added < self._early_search_at:
                return False
        below = _before_last_gap(values[: accurate + 1], uncertainties[accurate - 1])
        # Values pass for copies if a small admixture of one would not show in the other.
        reach = (values + uncertainties / self._resolution.risk)[:below]
        copies = np.searchsorted(values, reach, "right") - np.arange(below)
        if not (copies[self._complete :] >= self._resolution.copies).any():
            return False
        edge = min(reach.max(), values[below] - INTO_GAP * (values[below] - values[below - 1]))
        direction = self._negative_direction(iterate, edge, PATIENCE * basis.added)
        if direction is not None:
            basis.add(direction)
        # The basis has the last word, since rounding can fake a negative direction.
        if direction is None or _count_below(basis, edge) <= below:
            self._complete, self._early_search_at = below, _EARLY_AFTER * basis.added
        else:
            self._resolution, self._complete, self._early_search_at = Resolution(1, RISK), 0, 0
        return direction is not None

    def _adds_any(self, iterate: Iterate) -> bool:
        """Count all the way up to the last wanted value, however short the run has been."""
        basis, last = self._basis, self._wanted - 1
        edge = iterate.ritz.values[last] - 2 * iterate.uncertainties[last]
        below = _count_below(basis, edge)
        direction = self._negative_direction(iterate, edge, PATIENCE * basis.space.n)
        if direction is not None:
            basis.add(direction)
        if direction is None or _count_below(basis, edge) <= below:
            self._complete = self._wanted
        return direction is not None

    def _count_accurate(self, iterate: Iterate) -> int:
        """The leading pairs with which the run could end, whether by converging or by stalling."""
        problem = self._basis.problem
        is_noise = iterate.ritz.proper & (iterate.residuals.errors <= problem.noise)
        is_accurate = (good_enough(problem, iterate, stagnated=True) | is_noise)[: self._wanted]
        return int(np.append(is_accurate, False).argmin())

    def _negative_direction(self, iterate: Iterate, edge: float, most_steps: int) -> Array | None:
        basis, space = self._basis, self._basis.space
        complement = _SchurComplement(basis, edge)
        residual = space.random(1)
        goal = RISK * space.norms(residual)[0] / np.sqrt(space.n)
        projected_at = np.inf
        direction, image, new = (np.zeros_like(residual) for _ in range(3))
        curvature, last = 1.0, np.array([self._wanted - 1])
        for _ in range(most_steps):
            norm = space.norms(residual)[0]
            if norm < _PROJECT_AFTER * projected_at:
                complement.project(residual)
                norm = projected_at = space.norms(residual)[0]
            if norm <= goal:
                break
            blocks.blend(new, residual, 1 / norm)
            self._K.apply(new, iterate.ritz, last)
            # Conjugate by an inner product, not by the recurrence: M may vary, or be inexact.
            scale, overlap = space.unit_factor(new), space.dots(new, image)[0]
            blocks.blend(direction, new, scale, keep=-scale * overlap / curvature)
            complement.apply(image, direction)
            curvature = space.dots(direction, image)[0]
            if not curvature > 0:
                return direction
            blocks.blend(residual, image, -space.dots(direction, residual)[0] / curvature, keep=1.0)
        return None


def _before_last_gap(values: Array, uncertainty: float) -> int:
    """How many values lie before the widest gap that ends where the last one might be.

    Those after it tie with the last, so it does not matter which of their copies are found.
    """
    if values[-1] - values[0] <= 2 * uncertainty:
        return 0
    return int((np.diff(values) * (values[1:] >= values[-1] - 4 * uncertainty)).argmax()) + 1


def _count_below(basis: Basis, t: float) -> int:
    """Of the Ritz values."""
    return int((_SchurComplement(basis, t).projected_values < 0).sum())


class _SchurComplement:
    """That of the basis in ``-G(t)``, scaled to a norm of about 1."""

    def __init__(self, basis: Basis, t: float) -> None:
        self._basis, problem = basis, basis.problem
        powers = problem.powers(np.array([t]))
        self._weights = -powers * problem.scales(powers)
        self._factors = self._weights[:, 0] * problem.signs
        #: The eigenvalues of ``Z^H S Z``, and its inverse.
        self.projected_values, self._inverse = basis.space.ranks.agree(
            _decompose, basis.grams, self._factors
        )

    def apply(self, out: Array, column: Array) -> None:
        basis = self._basis
        if basis.constraint:
            basis.constraint.project(column)
        for i, (operator, factor) in enumerate(zip(basis.problem.operators, self._factors)):
            image = column if operator.is_identity else operator(column.copy())
            blocks.blend(out, image, factor, keep=float(i > 0))
        overlap = basis.space.gram(basis.columns, out)
        coordinates = (self._inverse * overlap.T).sum(axis=1, keepdims=True)
        basis.apply(out, -coordinates, self._weights, add=True)

    def project(self, column: Array) -> None:
        """Onto the range of the complement, which is orthogonal to the basis."""
        basis = self._basis
        blocks.combine(column, basis.columns, -basis.space.gram(basis.columns, column), add=True)
        if basis.constraint:
            basis.constraint.project_residuals(column)


@on_one_blas_thread
def _decompose(grams: Array, factors: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(np.tensordot(factors, grams, 1))
    return values, (vectors * np.sign(values) * reciprocal(np.abs(values))) @ vectors.conj().T
