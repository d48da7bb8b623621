"""Residuals and the stopping test."""

import math
from dataclasses import dataclass

import numpy as np

from .._linalg import blocks
from .._linalg.vector_space import reciprocal
from .._problem.canonical import Problem
from .._subspace.basis import Basis
from .._subspace.ritz import Ritz
from .._types import DOUBLE_EPS, Array

# The relative test accepts a backward error of this many rounding units, so lam = 0 converges.
# Single precision has no digits to spare.
_SINGLE_FLOOR, _DOUBLE_FLOOR = 4, 32
# Once progress has ended, this many times more is put down to products that are long sums.
_FLOOR_SLACK = 8
# An improper pair this well converged shows that no further proper one exists.
_IMPROPER_RTOL = 1e-6


@dataclass(frozen=True)
class Tolerance:
    """Meeting either is enough. Without `relative`, there is no floor."""

    absolute: float
    relative: float | None


@dataclass(frozen=True, eq=False)
class Residuals:
    """`block` is (rows, pairs), and all else (pairs,)."""

    #: The residual vectors, scaled so that their norms are the `errors`.
    block: Array
    #: Normwise backward errors, and the values that the stopping test allows them.
    errors: Array
    allowed: Array
    #: The part of `allowed` that is owed to rounding.
    floors: Array
    #: ``||F(lam) x||``, for the Ritz vectors times their `lengths`.
    norms: Array
    lengths: Array
    #: How far each value may move for a unit of backward error.
    conditions: Array
    converged: Array
    #: Which of the errors may be mostly drift that fresh products would remove.
    drifting: Array

    @property
    def nearly_met(self) -> Array:
        """Which errors are allowed, given the highest floor."""
        return self.errors <= np.maximum(self.allowed, self.floors * _FLOOR_SLACK)

    def distance(self, wanted: int) -> float:
        """The largest log(residual / tolerance) of the wanted pairs, or 0."""
        excess = self.errors[:wanted] / np.maximum(self.allowed[:wanted], DOUBLE_EPS)
        # Piecewise linear: a library's logarithm may differ between ranks in the last bit.
        mantissa, exponent = math.frexp(max(excess.max(), 1.0))
        return 0.693 * (exponent + 2 * mantissa - 2)


def measure(basis: Basis, ritz: Ritz, tolerance: Tolerance, scratch: blocks.Scratch) -> Residuals:
    problem, space, proper = basis.problem, basis.space, ritz.proper
    block = scratch.block(space.rows, len(ritz.values), space.dtype)
    sizes = problem.term_sizes(ritz.weights)
    scale = reciprocal(sizes.sum(axis=0))
    needs_terms = tolerance.relative is not None or not proper.all()
    squares = _squared_images(basis, ritz, block) if needs_terms else []
    basis.apply(block, ritz.vectors, ritz.weights * scale)
    *squares, errors = space.ranks.sum_each([*squares, blocks.dots(block, block)])
    errors = np.sqrt(errors)

    lengths = np.ones(len(errors))
    if problem.kind != "polynomial":
        lengths[proper] = 1 / np.sqrt(np.abs(ritz.forms[0, proper]))
    allowed, floors = tolerance.absolute * scale / lengths * proper, np.zeros(len(errors))
    if needs_terms:
        if problem.is_standard:  # ||A x||^2 = lam^2 + ||r||^2, so no products are needed
            terms = 2 * np.abs(ritz.values)
        else:
            terms = (sizes * np.sqrt(squares)).sum(axis=0)
        relative = np.where(proper, tolerance.relative or 0.0, _IMPROPER_RTOL) * terms * scale
        floors = _floors(problem, ritz, terms) * scale * (tolerance.relative is not None or ~proper)
        allowed = np.maximum(allowed, np.maximum(relative, floors))

    slopes = np.abs((problem.slopes(np.where(proper, ritz.values, 0)) * ritz.forms).sum(axis=0))
    norms = np.where(proper, errors * lengths / scale, np.inf)
    converged = proper & (errors <= allowed)
    conditions = reciprocal(slopes) / scale
    drifting = errors < 10 * basis.inherited_errors(ritz.weights) * scale
    return Residuals(
        block, errors, allowed, floors, norms, lengths, conditions, converged, drifting
    )


def _floors(problem: Problem, ritz: Ritz, terms: Array) -> Array:
    """The rounding error of each residual, as far as it may excuse that residual."""
    units = _SINGLE_FLOOR if problem.eps > DOUBLE_EPS else _DOUBLE_FLOOR
    noise = units * problem.eps * np.abs(ritz.weights) * problem.cautious_norms[:, None]
    # Noise that grows with lam must leave lam some correct digits.
    limit = np.where(ritz.proper, problem.eps**0.25 * terms, np.inf)
    return noise[-1] + np.minimum(noise[:-1].sum(axis=0), limit)


def _squared_images(basis: Basis, ritz: Ritz, work: Array) -> list[Array]:
    """This rank's share of ``(||A_i x_j|| / ||A_i||)^2``."""
    if basis.problem.is_standard:
        return []
    squares = []
    for image, factor in zip(basis.images, reciprocal(basis.problem.norms)):
        if image is basis.vectors:
            squares.append(np.full(work.shape[1], float(basis.space.ranks.rank == 0)))
        else:
            blocks.combine(work, image[:, : len(ritz.vectors)], ritz.vectors * factor)
            squares.append(blocks.dots(work, work))
    return squares
