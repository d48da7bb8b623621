"""Searches for an eigenvector that a basis lacks, by the inertia of a Schur complement.

``S = -G(t)`` has one negative eigenvalue for each eigenvalue below t. The basis Z accounts for them
all exactly if the Schur complement ``S - S Z inv(Z^H S Z) Z^H S`` is positive semidefinite.
Conjugate gradients on a random right-hand side tell which it is. With a definite preconditioner
they cannot shrink the part of it that lies along a negative direction, so they either meet one or
converge.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from .._lanczos.missed import RISK
from .._linalg import blocks
from .._linalg.orthonormal import project_out
from .._linalg.space import reciprocal
from .._linalg.threads import on_one_blas_thread
from .._problem.problem import Problem
from .._subspace.basis import Basis
from .._subspace.search_space import SearchSpace
from .._types import Array
from .range_of_m import Product

# Steps cannot remove what rounding leaves along the basis, so a residual that has shrunk by this
# factor is projected again.
_PROJECT_AFTER = 1e-3
# Residuals rise and fall, so they count as stalled only after so many steps without being halved.
_PLATEAU = 12
# So many steps with an inverse show an eigenvalue some ten gaps before its shift.
_KRYLOV_STEPS = 10


class Verdict(Enum):
    """What a search for a missed eigenvalue has shown."""

    CLEAR = auto()
    FOUND = auto()
    UNDECIDED = auto()


class SchurComplement:
    """That of the basis in ``-G(t)``, scaled to a norm of about 1."""

    def __init__(self, basis: Basis, t: float) -> None:
        self.basis, problem = basis, basis.problem
        powers, slopes = problem.powers(np.array([t])), problem.slopes(np.array([t]))
        self._weights = -powers * problem.scales(powers)
        self._slopes = slopes * problem.scales(slopes)
        #: Those of the operators in S, and in ``G'(t)``.
        self.factors = self._weights[:, 0] * problem.signs
        self.slope_factors = self._slopes[:, 0] * problem.signs
        values, self._inverse = basis.space.ranks.agree(_decompose, basis.grams, self.factors)
        #: How many Ritz values lie below t.
        self.count_below = int((values < 0).sum())

    def apply(self, out: Array, block: Array) -> None:
        if self.basis.constraint:
            self.basis.constraint.project(block)
        _combination(out, self.basis.problem, self.factors, block)
        self._subtract_images(out, self._weights, self._inverse)

    def project(self, block: Array) -> None:
        """Make residuals orthogonal to the basis along Z, which leaves them no longer."""
        self.deflate(block)
        if self.basis.constraint:
            self.basis.constraint.project_residuals(block)

    def project_along_slope(self, block: Array) -> None:
        """The same along ``G'(t) Z``, which keeps them those of an invariant subspace."""
        self._subtract_images(block, self._slopes, self._slope_inverse)

    def deflate(self, block: Array) -> None:
        project_out(self.basis.space, block, self.basis.columns)

    @cached_property
    def _slope_inverse(self) -> Array:
        return self.basis.space.ranks.agree(_decompose, self.basis.grams, self.slope_factors)[1]

    def _subtract_images(self, block: Array, weights: Array, inverse: Array) -> None:
        """``block -= W Z inv(Z^H W Z) Z^H block``, for the sum W with these `weights`."""
        basis = self.basis
        coordinates = np.einsum("ij,jk->ik", inverse, basis.space.gram(basis.columns, block))
        basis.apply(block, -coordinates, weights.repeat(block.shape[1], axis=1), add=True)


class ConjugateGradients:
    """On the complement, for each random column by itself. All must overlook a value to miss it."""

    def __init__(
        self,
        complement: SchurComplement,
        precondition: Callable[[Array, Array, Array], Array | None],
        width: int,
        *,
        is_strong: bool = False,
        in_range: bool = False,
    ) -> None:
        """``precondition(out, block, norms)`` may return the squared norms of what it writes.

        One that `is_strong` may magnify the rounding errors along the basis above all else. A
        search `in_range` looks only at the range of the preconditioner.
        """
        self._complement, self._precondition = complement, precondition
        self._problem, self._space = complement.basis.problem, complement.basis.space
        self._is_strong, self._in_range = is_strong or in_range, in_range
        self._residual = random_block(self._problem, width)
        self._direction, self._image, self._new = (np.zeros_like(self._residual) for _ in range(3))
        if in_range:
            self._bring_into_range()
        blocks.rescale(self._residual, self._residual, self._space.unit_factors(self._residual))
        self._curvatures, self._lengths = np.ones(width), np.zeros(width)
        #: The sum of all steps since a stall but the last, and its image.
        self._solution: Array | None = None
        self._projected_at = self._record = np.inf
        self._steps = self._record_at = 0

    @property
    def idle_steps(self) -> int:
        """Since the residual was last halved."""
        return self._steps - self._record_at

    @property
    def is_stalled(self) -> bool:
        return self.idle_steps > _PLATEAU

    @property
    def negative_direction(self) -> Array:
        """Once a step has found one."""
        return blocks.copy(self._direction[:, self._curvatures.argmin(), None])

    def step(self) -> Verdict:
        space, complement, residual = self._space, self._complement, self._residual
        direction, image, new = self._direction, self._image, self._new
        norms = self._projected_norms()
        if _chance_of_hiding(norms, self._problem) <= RISK:
            return Verdict.CLEAR
        squares = self._precondition(new, residual, norms)
        if self._is_strong:
            blocks.rescale(new, new, space.unit_factors(new, squares))
            complement.deflate(new)
            squares = None
        scales = space.unit_factors(new, squares)
        # An inexact projection leaves a part of the residual that no step can reach or remove.
        if self._in_range and self.idle_steps:
            reachable = np.abs(space.dots(new, residual)) * scales
            if _chance_of_hiding(reachable, self._problem) <= RISK:
                return Verdict.CLEAR
        self._conjugate(scales)
        complement.apply(image, direction)
        self._curvatures = space.dots(direction, image)
        if not (self._is_strong or (self._curvatures > self._problem.noise).all()):
            # The direction may be all but inside the basis, where rounding decides the sign.
            self._is_strong, self._curvatures = True, np.ones(len(norms))
            direction[...] = image[...] = 0
            return Verdict.UNDECIDED
        if not (self._curvatures > 0).all():
            return Verdict.FOUND
        self._lengths = space.dots(direction, residual) / self._curvatures
        blocks.rescale(residual, image, -self._lengths, add=True)
        return Verdict.UNDECIDED

    def _conjugate(self, scales: Array) -> None:
        """Make the next direction from the preconditioned residual times these `scales`.

        That goes by inner products, not by the recurrence, since M may vary or be inexact. Such an
        M soon forgets the eigenvectors just above t, which a long solution mostly consists of. So
        after a stall, directions are kept conjugate to that solution too.
        """
        space, new, direction = self._space, self._new, self._direction
        overlaps = space.dots(new, self._image) / self._curvatures
        if self.is_stalled and self._solution is None:
            self._solution = np.zeros((2, *new.shape), new.dtype)
        if self._solution is not None:
            solution, image = self._solution
            factors = -reciprocal(space.dots(solution, image))
            blocks.rescale(new, solution, factors * space.dots(new, image), add=True)
            residual = self._residual  # which rounding would not leave orthogonal to it
            blocks.rescale(residual, image, factors * space.dots(solution, residual), add=True)
            blocks.rescale(solution, direction, self._lengths, add=True)
            blocks.rescale(image, self._image, self._lengths, add=True)
        blocks.rescale(direction, direction, -scales * overlaps)
        blocks.rescale(direction, new, scales, add=True)

    def _projected_norms(self) -> Array:
        norms = self._space.norms(self._residual)
        if self._is_strong or norms.max() < _PROJECT_AFTER * self._projected_at:
            complement = self._complement
            (complement.project_along_slope if self._in_range else complement.project)(
                self._residual
            )
            norms = self._space.norms(self._residual)
            self._projected_at = norms.max()
        self._steps += 1
        if 2 * norms.max() < self._record:
            self._record, self._record_at = norms.max(), self._steps
        return norms

    def _bring_into_range(self) -> None:
        """The residuals of vectors in an invariant subspace lie in ``G'(t)`` times that.

        The basis is taken out before M and after it, or a strong M would leave little else.
        """
        complement, problem, block = self._complement, self._problem, self._residual
        complement.project(block)
        self._precondition(self._new, block, self._space.norms(block))
        blocks.rescale(self._new, self._new, self._space.unit_factors(self._new))
        complement.deflate(self._new)
        _combination(block, problem, complement.slope_factors, self._new)
        complement.project_along_slope(block)


def direction_hidden_by(M: Product, Z: SearchSpace, t: float, *, with_f: bool) -> Array | None:
    """One that has an eigenvalue below t, if short Krylov spaces of M and of F hold any.

    An inverse at a shift inside the spectrum damps what lies before that shift like any other
    error, so no sign need show, and conjugate gradients are deceived too. But powers of M soon
    bring out the values that are near the shift, and powers of F those that are far from it.
    """
    problem, space, below = Z.problem, Z.space, SchurComplement(Z, t).count_below
    powers, slopes = problem.powers(np.array([t])), problem.slopes(np.array([t]))
    wider = Basis(problem, Z.wanted + (1 + with_f) * _KRYLOV_STEPS, 1, Z.constraint, grows=Z.grows)
    wider.adopt(*(block[:, : Z.wanted] for block in [Z.vectors, *Z.images]))
    start = random_block(problem, 1)
    project_out(space, start, wider.columns)
    chains = [(M(start), slopes)] + ([(start, powers)] if with_f else [])
    for _, (column, weights) in product(range(_KRYLOV_STEPS), chains):
        if wider.add(column):
            newest = np.eye(wider.size, 1, 1 - wider.size)
            wider.apply(column, newest, weights * problem.scales(weights))
            if weights is slopes:
                column[...] = M(column)
    complement = SchurComplement(wider, t)
    if complement.count_below <= below:
        return None
    coordinates = space.ranks.agree(_lowest_beside, wider.grams, complement.factors, Z.wanted)
    return wider.lift(coordinates, np.ones(1))


def is_diagonally_dominant(problem: Problem, t: float) -> bool:
    """Whether the entries prove, by Gershgorin's theorem, that no eigenvalue lies below t."""
    if not all(problem.space.ranks.gather(problem.has_entries)):
        return False
    weights, excess = -problem.powers(np.array([t]))[:, 0] * problem.signs, np.zeros(1)
    for weight, operator in zip(weights, problem.operators):
        links = (1 - problem.rounding) * operator.absolute_row_sums - np.abs(operator.diagonal)
        excess = excess + weight * operator.diagonal - abs(weight) * links
    return problem.space.extremes(excess)[0] >= 0


def random_block(problem: Problem, count: int) -> Array:
    """Complex only if the coefficients are, so that real data keeps real eigenvectors."""
    block = problem.space.random(count)
    if problem.probe.is_complex:
        block.imag = problem.space.random(count).real
    return block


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


@on_one_blas_thread
def _lowest_beside(grams: Array, factors: Array, count: int) -> Array:
    """The lowest eigenvector of the Schur complement of the first `count` columns."""
    S, known, new = np.tensordot(factors, grams, 1), slice(count), slice(count, None)
    links = np.linalg.pinv(S[known, known], hermitian=True) @ S[known, new]
    lowest = np.linalg.eigh(S[new, new] - S[new, known] @ links)[1][:, :1]
    return np.vstack([-links @ lowest, lowest])


@on_one_blas_thread
def _decompose(grams: Array, factors: Array) -> tuple[Array, Array]:
    """The eigenvalues of ``Z^H S Z``, and its inverse."""
    values, vectors = np.linalg.eigh(np.tensordot(factors, grams, 1))
    return values, (vectors * np.sign(values) * reciprocal(np.abs(values))) @ vectors.conj().T
