"""The check for eigenvalues that LOCG or Davidson has missed before the last wanted one.

A search space that grew from w random vectors holds at most w copies of an eigenvalue. The rest are
counted by inertia: ``S = -G(t)`` has one negative eigenvalue for each eigenvalue below t. The basis
Z accounts for them all exactly if the Schur complement ``S - S Z inv(Z^H S Z) Z^H S`` is positive
semidefinite. Conjugate gradients on a random right-hand side tell which it is. They cannot shrink
the part of it that lies along a negative direction, so they either meet one or converge.
"""

from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from .._lanczos.missed import INTO_GAP, PATIENCE, RISK
from .._linalg import blocks
from .._linalg.orthonormal import orthonormalize
from .._linalg.space import reciprocal
from .._linalg.threads import on_one_blas_thread
from .._problem.problem import Problem
from .._subspace.basis import Basis
from .._subspace.residual_test import Iterate, good_enough
from .._subspace.search_space import SearchSpace
from .._types import Array
from .preconditioner import Preconditioner
from .progress import WholeSpace

# Slow pairs may only be standing in for copies of the first ones. That is looked into once the run
# has taken this many times as long as those did.
_EARLY_AFTER = 3
# Steps cannot remove what rounding leaves along the basis, so a residual that has shrunk by this
# factor is projected again.
_PROJECT_AFTER = 1e-3
# So many steps with an exact inverse show an eigenvalue some ten gaps before its shift.
_KRYLOV_STEPS = 10


class Resolution(NamedTuple):
    """The multiplicity that a run resolves by itself, but for this risk."""

    copies: int
    risk: float


#: After a warm start, or with a light part, a whole eigenvalue may be missing.
UNRESOLVED = Resolution(0, RISK)


class MissedEigenvalueCheck:
    def __init__(
        self,
        basis: SearchSpace,
        K: Preconditioner,
        resolution: Resolution,
        width: int,
        *,
        trusts_m: bool,
        whole_space: WholeSpace,
    ) -> None:
        """It takes `width` columns at a time. If it `trusts_m`, only a sign of trouble costs it."""
        self._whole_space = whole_space
        #: Whether it has stopped undecided, since a search of the whole space would be cheaper.
        self.has_given_way = False
        self._basis, self._wanted, self._K = basis, basis.wanted, K
        self._resolution, self._width, self._trusts_m = resolution, width, trusts_m
        #: How many values are known to lack no copy, and when to look at the first few.
        self._complete, self._early_search_at = 0, np.inf
        #: Whether M is known to have hidden nothing, and whether it has been found to mislead.
        self._is_m_cleared = self._is_misled = False
        #: A right-hand side of which the basis knows nothing, if the test of M has left one.
        self._spare: Array | None = None

    def adds_missed(self, iterate: Iterate) -> bool:
        """If accurate pairs lack one, add a direction towards it to the basis."""
        self._spare = None  # M may have been dropped since, and with it its range
        if self._K.has_changed_sign and not self._is_misled:
            self._note_misled()
        may_hide = self._K.may_be_indefinite and (self._is_misled or not self._trusts_m)
        may_hide &= not self._is_m_cleared
        if self._basis.was_whole or (self._resolution.copies > self._wanted and not may_hide):
            return False
        accurate = self._count_accurate(iterate)
        if may_hide and accurate == self._wanted and self._adds_hidden_by_m(iterate):
            return True
        return accurate > self._complete and self._adds_lacking(iterate, accurate)

    def _note_misled(self) -> None:
        self._resolution, self._complete = UNRESOLVED, 0
        self._is_misled, self._is_m_cleared = True, False

    def _adds_lacking(self, iterate: Iterate, accurate: int) -> bool:
        basis, wanted = self._basis, self._wanted
        values, uncertainties = iterate.ritz.values[:wanted], iterate.uncertainties[:wanted]
        if self._resolution is UNRESOLVED:
            return accurate == wanted and self._adds_any(iterate)
        if accurate < wanted:
            self._early_search_at = min(self._early_search_at, _EARLY_AFTER * basis.added)
            if basis.added < self._early_search_at:
                return False
        below = _before_last_gap(values[: accurate + 1], uncertainties[accurate - 1])
        copies, risk = self._resolution
        settled = np.fmin(uncertainties, uncertainties[:accurate].max())  # as the others will be
        chances = _chances_of_a_lost_copy(values, settled, copies)[self._complete : below]
        if not (chances >= risk).any():
            return False
        reach = (values + uncertainties / risk)[:below].max()
        edge = min(reach, values[below] - INTO_GAP * (values[below] - values[below - 1]))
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
        basis, edge = self._basis, self._last_edge(iterate)
        below = _count_below(basis, edge)
        direction = self._negative_direction(iterate, edge, PATIENCE * basis.space.n)
        if direction is not None:
            basis.add(direction)
        if direction is None or _count_below(basis, edge) <= below:
            self._complete = self._wanted
        return direction is not None

    def _last_edge(self, iterate: Iterate) -> float:
        return iterate.ritz.values[self._wanted - 1] - 2 * iterate.uncertainties[self._wanted - 1]

    def _adds_hidden_by_m(self, iterate: Iterate) -> bool:
        """Look for the eigenvalues that an inverse at a shift inside the spectrum would hide.

        Such an M damps what lies before its shift like any other error, so that no sign need show
        and conjugate gradients are deceived too. But a Krylov space of M soon holds those that are
        near the shift, and one of F those that are far from it.
        """
        Z, K, problem, edge = self._basis, self._K, self._basis.problem, self._last_edge(iterate)
        powers, slopes = problem.powers(np.array([edge])), problem.slopes(np.array([edge]))
        given = self._right_hand_sides(iterate, edge, 1)
        column, last = np.empty_like(given), np.array([self._wanted - 1])
        K.apply(column, given, np.ones(1), iterate.ritz, last)
        self._is_m_cleared = True
        if not (self._is_misled or _is_exact_solve(Z, given, column)):
            self._spare = given
            return False
        wider = Basis(problem, Z.wanted + 2 * _KRYLOV_STEPS, 1, Z.constraint, grows=Z.grows)
        wider.adopt(*(block[:, : Z.wanted] for block in [Z.vectors, *Z.images]))
        chains = [(column, slopes)] + ([] if K.confines else [(given, powers)])
        for _, (column, weights) in product(range(_KRYLOV_STEPS), chains):
            if wider.add(column):
                newest = np.eye(wider.size, 1, 1 - wider.size)
                wider.apply(column, newest, weights * problem.scales(weights))
                if weights is slopes:
                    unit = column * Z.space.unit_factor(column)
                    K.apply(column, unit, np.ones(1), iterate.ritz, last)
        below = _count_below(Z, edge)
        if _count_below(wider, edge) <= below:
            return False
        factors = -powers[:, 0] * problem.scales(powers) * problem.signs
        coordinates = Z.space.ranks.agree(_lowest_beside, wider.grams, factors, Z.wanted)
        Z.add(wider.lift(coordinates, np.ones(1)))
        if _count_below(Z, edge) > below:
            self._note_misled()
        return True

    def _count_accurate(self, iterate: Iterate) -> int:
        """The leading pairs with which the run could end, whether by converging or by stalling."""
        problem = self._basis.problem
        is_noise = iterate.ritz.proper & (iterate.residuals.errors <= problem.noise)
        is_accurate = (good_enough(problem, iterate, stagnated=True) | is_noise)[: self._wanted]
        return int(np.append(is_accurate, False).argmin())

    def _right_hand_sides(self, iterate: Iterate, edge: float, count: int) -> Array:
        """Random unit vectors, in the space where the residuals lie."""
        space, problem = self._basis.space, self._basis.problem
        spare, self._spare = self._spare, None
        if count == 1 and spare is not None:
            return spare
        block = self._K.random(count, iterate.ritz, is_complex=problem.probe.is_complex)
        if self._K.confines and not problem.is_standard:
            slopes = problem.slopes(np.array([edge]))
            factors = slopes[:, 0] * problem.signs * problem.scales(slopes)
            _combination(block, problem, factors, block.copy())
        blocks.rescale(block, block, reciprocal(space.norms(block)))
        return block

    def _negative_direction(self, iterate: Iterate, edge: float, most_steps: int) -> Array | None:
        """Conjugate gradients on each column by itself, in step. All must overlook it to fail."""
        basis, space, width = self._basis, self._basis.space, self._width
        complement, residual = (
            _SchurComplement(basis, edge),
            self._right_hand_sides(iterate, edge, width),
        )
        projected_at, first_form = np.inf, None
        direction, image, new = (np.zeros_like(residual) for _ in range(3))
        curvatures, last = np.ones(width), np.full(width, self._wanted - 1)
        for _ in range(most_steps):
            norms = space.norms(residual)
            if norms.max() < _PROJECT_AFTER * projected_at:
                complement.project(residual)
                norms = space.norms(residual)
                projected_at = norms.max()
            if _chance_of_hiding(norms, basis.problem) <= RISK:
                break
            if not self._K.confines and self._whole_space.is_cheaper(updates=0):
                self.has_given_way = True
                break
            squares = self._K.apply(new, residual, norms, iterate.ritz, last)
            if self._K.confines:  # an inexact projection leaves a residual that M does not see
                forms = np.abs(space.dots(new, residual)) * norms
                first_form = forms if first_form is None else first_form
                shares = np.sqrt(forms * reciprocal(first_form))
                if _chance_of_hiding(shares, basis.problem) <= RISK:
                    break
            # Conjugate by an inner product, not by the recurrence: M may vary, or be inexact.
            scales, overlaps = space.unit_factors(new, squares), space.dots(new, image)
            blocks.rescale(direction, direction, -scales * overlaps / curvatures)
            blocks.rescale(direction, new, scales, add=True)
            complement.apply(image, direction)
            curvatures = space.dots(direction, image)
            if not (curvatures > 0).all():
                return blocks.copy(direction[:, curvatures.argmin(), None])
            blocks.rescale(residual, image, -space.dots(direction, residual) / curvatures, add=True)
        return None


def _chances_of_a_lost_copy(values: Array, uncertainties: Array, width: int) -> Array:
    """For each value, that a space from `width` random vectors has found its neighbours instead.

    Each of the nearest `width` would hold as much of the copy as of itself, but for the chance that
    it holds so little that its residual does not show that.
    """
    distances = np.abs(values[:, None] - values)
    hidden = np.minimum(np.maximum.outer(uncertainties, uncertainties) / distances, 1)
    return np.sort(np.where(distances > 0, hidden, 1))[:, -width:].prod(axis=1)


def _chance_of_hiding(norms: Array, problem: Problem) -> float:
    """That random unit vectors all hold less of one direction than these `norms`.

    A complex one would need both a small real and a small imaginary part.
    """
    chance = prod(min(norm * problem.space.n**0.5, 1.0) for norm in norms.tolist())
    return chance**2 if problem.probe.is_complex else chance


def _combination(out: Array, problem: Problem, factors: Array, block: Array) -> None:
    """``out = sum_i factors[i] A_i block``, from fresh products."""
    terms = [term for term in zip(problem.operators, factors.tolist()) if term[1]]
    for number, (operator, factor) in enumerate(terms):
        image = block if operator.is_identity else operator(block.copy())
        blocks.blend(out, image, factor, keep=float(number > 0))


def _is_exact_solve(basis: Basis, given: Array, solved: Array) -> bool:
    """Whether some sum of the coefficients takes `solved` back to the unit vector `given`."""
    problem, space, terms = basis.problem, basis.space, len(basis.problem.operators)
    solved, columns = solved * space.unit_factor(solved), space.empty(terms, by_columns=True)
    for i, operator in enumerate(problem.operators):
        operator.apply_in_parts(columns[:, i : i + 1], solved, 1)
    columns = columns[:, : orthonormalize(space, columns, 0, terms)]
    misfit = blocks.copy(given)
    blocks.combine(misfit, columns, -space.gram(columns, given), add=True)
    return bool(space.norms(misfit)[0] <= problem.eps**0.25)


@on_one_blas_thread
def _lowest_beside(grams: Array, factors: Array, count: int) -> Array:
    """The lowest eigenvector of the Schur complement of the first `count` columns."""
    S, known, new = np.tensordot(factors, grams, 1), slice(count), slice(count, None)
    links = np.linalg.pinv(S[known, known], hermitian=True) @ S[known, new]
    lowest = np.linalg.eigh(S[new, new] - S[new, known] @ links)[1][:, :1]
    return np.vstack([-links @ lowest, lowest])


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
        _combination(out, basis.problem, self._factors, column)
        overlap = basis.space.gram(basis.columns, out)
        coordinates = np.einsum("ij,jk->ik", self._inverse, overlap)
        basis.apply(out, -coordinates, self._weights.repeat(out.shape[1], axis=1), add=True)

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
