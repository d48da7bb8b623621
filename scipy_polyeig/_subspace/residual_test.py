"""The residuals of Ritz pairs, and the test on them. All its bounds are on backward errors."""

import math
from dataclasses import dataclass

import numpy as np

from .._lanczos.missed import RISK
from .._linalg import blocks
from .._linalg.space import reciprocal
from .._problem.problem import FLOOR_SLACK, Problem
from .._rounding import IN_A_VALUE, MOST_BLUR, ORDINARY_CONTRAST
from .._stop import Stop
from .._types import DOUBLE_EPS, Array
from .basis import Basis
from .projected import Ritz, slopes_of

# A residual of this share of the spread still gives a value to four digits of it.
_RESOLVED = 0.01
#: The least that any default test asks of a value: this share of itself, or of the spread.
THREE_DIGITS = 1e-3
#: The nearby spectrum ends this many values after the wanted ones: the first is often a copy.
LOOKAHEAD = 2
#: The origin is near within this many spreads, as it is for the lowest modes of most structures.
NEAR = 2


@dataclass(frozen=True, eq=False)
class Residuals:
    """`block` is (rows, pairs), and all else (pairs,)."""

    #: The residual vectors, times `scale`, so that their norms are the `errors`. It has no columns
    #: if only those norms are needed.
    block: Array
    scale: Array
    #: Normwise backward errors.
    errors: Array
    #: ``||F(lam) x||`` in the user's units, for the Ritz vectors times their `lengths`.
    norms: Array
    lengths: Array
    #: ``sum_i |lam|^(m-i) ||A_i x||`` for the unit vectors, if they were asked for.
    terms: Array
    #: How far each value may move for a unit of backward error.
    conditions: Array
    #: How many times the usual rounding error each may be, for the rows on which it lies.
    excuses: Array


class ResidualNorms:
    """Measures residuals, in memory that each measurement takes over from the last."""

    def __init__(self, problem: Problem, *, needs_terms: bool, terms_in_users_units: bool) -> None:
        self._problem, self._space = problem, problem.space
        self._needs_terms = needs_terms
        self._scaling_of_terms = problem.scaling if terms_in_users_units else None
        self.scratch, self._spare = blocks.Scratch(), blocks.Scratch()

    def measure(self, basis: Basis, ritz: Ritz, *, with_penalties: bool) -> Residuals:
        problem, scaling = self._problem, self._problem.scaling
        # Davidson's method makes its targets' residuals anew at each step.
        is_needed = not basis.grows or basis.constraint or scaling
        block = self._block(self.scratch, ritz) if is_needed else self._space.empty(0)
        needs_terms = self._needs_terms or not ritz.proper.all()
        images = self._squared_images(basis, ritz, block) if needs_terms else []
        sizes = problem.term_sizes(ritz.weights)
        scale, lengths = reciprocal(sizes.sum(axis=0)), self._lengths(basis, ritz, block)
        out = block if is_needed else None
        squares = [basis.squared_norms(out, ritz.vectors, ritz.weights * scale)]
        if scaling:
            spare = self._block(self._spare, ritz)
            squares.append(scaling.squared_residuals(block, spare, with_penalties=with_penalties))
        roots = np.sqrt(self._space.ranks.sum_each([*images, *squares]))
        # Without images this is a standard problem, where ||A x||^2 = lam^2 + ||r||^2, or unused.
        terms = (
            (sizes * roots[: len(images)]).sum(axis=0) if images else 2 * np.abs(ritz.weights[0])
        )
        norms = np.where(ritz.proper, roots[-1] * lengths / scale, np.inf)
        conditions = reciprocal(slopes_of(problem, ritz)) / scale
        errors = roots[len(images)]
        excuses = self._excuses(ritz, block, errors)
        return Residuals(block, scale, errors, norms, lengths, terms, conditions, excuses)

    def _excuses(self, ritz: Ritz, block: Array, errors: Array) -> Array:
        """Once scaled, stiff ties hold most of a vector and none of its mass.

        They round the projected problem by ``eps / mass``, which leaves a residual of so many times
        the mass matrix on a vector like this one. Only rows with mass can show that.
        """
        problem = self._problem
        masses = np.abs(ritz.forms[0]) * reciprocal(problem.norms[0])
        is_light = ritz.proper & (ORDINARY_CONTRAST * masses < 1)
        if not (problem.scaling and is_light.any()):
            return np.ones(len(errors))
        rows = np.abs(problem.operators[0].diagonal)[:, None] * reciprocal(problem.norms[0])
        weights = 1 / np.sqrt(1 + rows * reciprocal(masses) * is_light)
        weighted = self._space.norms((block * weights).astype(block.dtype))
        return np.maximum(errors * reciprocal(weighted), 1)

    def _lengths(self, basis: Basis, ritz: Ritz, work: Array) -> Array:
        """The factors that normalise the vectors as they are returned."""
        ones, scaling = np.ones(len(ritz.values)), self._problem.scaling
        if self._problem.kind != "polynomial":
            return 1 / np.sqrt(np.where(ritz.proper, np.abs(ritz.forms[0]), ones))
        if not scaling:
            return ones
        squares = scaling.squared_lengths(basis.lift(ritz.vectors, ones), work)
        return 1 / np.sqrt(self._space.ranks.sum(squares))

    def _squared_images(self, basis: Basis, ritz: Ritz, work: Array) -> list[Array]:
        """This rank's share of ``(||A_i x_j|| / ||A_i||)^2``."""
        scaling = self._scaling_of_terms
        if self._problem.is_standard and not scaling:
            return []
        squares = []
        for image, factor in zip(basis.images, reciprocal(self._problem.norms)):
            if image is basis.vectors and not scaling:
                squares.append(np.full(len(ritz.values), float(self._space.ranks.rank == 0)))
                continue
            columns, small = image[:, : len(ritz.vectors)], ritz.vectors * factor
            if not work.shape[1]:
                squares.append(blocks.combine_stack(None, columns[None], small[None]))
                continue
            blocks.combine(work, columns, small)
            if scaling:
                spare = self._block(self._spare, ritz)
                squares.append(scaling.squared_residuals(work, spare, with_penalties=False))
            else:
                squares.append(blocks.dots(work, work))
        return squares

    def _block(self, scratch: blocks.Scratch, ritz: Ritz) -> Array:
        return scratch.block(self._space.rows, len(ritz.values), self._space.dtype)


@dataclass(frozen=True, eq=False)
class Iterate:
    """Ritz pairs, their residuals, and the backward errors (pairs,) that the test allows them."""

    ritz: Ritz
    residuals: Residuals
    allowed: Array
    #: What rounding excuses, what is allowed without that, and what the relative test alone allows.
    floors: Array
    unexcused: Array
    relative: Array
    #: The error that would move a value across the nearby spectrum.
    spread: Array
    #: Bounds on the errors of the values, to first order.
    uncertainties: Array
    #: What `lobpcg`'s default test accepts of a run that can go no further, and otherwise 0.
    passable: Array

    @property
    def converged(self) -> Array:
        return self.ritz.proper & (self.residuals.errors <= self.allowed)

    @property
    def goals(self) -> Array:
        """The errors above which pairs need more work, as an improper one always does."""
        return np.where(self.ritz.proper, self.allowed, -1.0)

    @property
    def nearly_met(self) -> Array:
        """Which errors are allowed, given the highest floor."""
        return self.residuals.errors <= np.maximum(self.allowed, self.floors * FLOOR_SLACK)

    def distances(self, wanted: int) -> list[float]:
        """log(residual / tolerance) for each wanted pair, or 0."""
        excess = (self.residuals.errors / np.maximum(self.allowed, DOUBLE_EPS))[:wanted]
        return [rough_log(ratio) for ratio in excess.tolist()]


def rough_log(ratio: float) -> float:
    """At least 0, and piecewise linear: a library's logarithm may differ between ranks."""
    mantissa, exponent = math.frexp(max(ratio, 1.0))
    return 0.693 * (exponent + 2 * mantissa - 2)


def residual_test(
    problem: Problem,
    stop: Stop,
    ritz: Ritz,
    residuals: Residuals,
    spread: float,
    size: float,
    defective: Array,
) -> Iterate:
    """`spread` is that of the nearby values, and `size` the magnitude of the wanted ones.

    Given rtol, the terms must be in the user's units.
    """
    proper, errors, scale = ritz.proper, residuals.errors, residuals.scale
    # The backward error for each unit of the user's norm of the residual.
    exchange = scale / residuals.lengths
    if problem.scaling:
        measured = proper & (residuals.norms > 0)
        exchange = np.where(measured, errors * reciprocal(residuals.norms), exchange)
    terms = residuals.terms * (scale if stop.rtol is None else exchange * residuals.lengths)
    rtol = problem.eps**0.5 if stop.is_default else stop.rtol or 0.0
    relative = np.where(proper, rtol, problem.eps**0.5) * terms
    floors = _floors(problem, ritz, terms, residuals) * (stop.has_floor or ~proper)
    spreads = spread / residuals.conditions
    allowed = np.maximum(relative, stop.tol * exchange * proper)
    passable = np.zeros(len(errors))
    if stop.is_default:
        values = np.where(proper, ritz.values, 0)
        # The terms grow with the distance from the origin, which must buy no tolerance.
        nearness = spread * reciprocal(np.maximum(np.abs(values) / NEAR, spread))
        nearby = np.maximum(relative * nearness ** (len(problem.operators) - 1), rtol * spreads)
        if stop.asks_for_three_digits:
            ceilings, scale_of_values = stop.ceiling * exchange, min(spread, size)
            nearby = THREE_DIGITS * scale_of_values / residuals.conditions
            allowed = np.where(proper, ceilings, allowed)
            passable = _with_three_digits(residuals, spread, size)
            relative, passable = np.minimum([relative, passable], ceilings)
        # An eigenvector of the lightest part must show, unless it is a very small admixture.
        light = problem.lightest_slopes(values)
        nearby = np.where(light > 0, np.minimum(nearby, rtol**0.5 * spread * light * scale), nearby)
        allowed = np.where(proper, np.minimum(allowed, nearby), allowed)
        if not problem.is_standard:
            allowed = np.maximum(
                allowed, _on_a_closed_gap(problem, ritz, residuals, spread, defective)
            )
    if stop.beyond < math.inf:  # such a pair need only hold nothing from before that point
        sufficient = RISK * stop.distances_beyond(ritz.values) / residuals.conditions
        allowed = np.maximum(allowed, sufficient * proper)
    uncertainties = (errors + IN_A_VALUE * problem.eps) * residuals.conditions
    with_floors = np.maximum(allowed, floors)
    return Iterate(
        ritz, residuals, with_floors, floors, allowed, relative, spreads, uncertainties, passable
    )


def _with_three_digits(residuals: Residuals, spread: float, size: float) -> Array:
    """The errors that leave three digits of the wanted values, or of the spread.

    A value is within its residual of an eigenvalue, and within the square of that over the gap. The
    spread is only an upper bound, so it counts beyond the values only if those may all be zero.
    """
    are_zero = size < residuals.errors * residuals.conditions
    bound = max(THREE_DIGITS * size, _RESOLVED * min(spread, size))
    return np.maximum(bound, _RESOLVED**2 * spread * are_zero) / residuals.conditions


def _on_a_closed_gap(
    problem: Problem, ritz: Ritz, residuals: Residuals, spread: float, defective: Array
) -> Array:
    """The backward errors that suffice for zero modes, such as Goldstone's; 0 for other pairs.

    Their eigenvalue is of both types, and rounding mixes vectors of the other type into them.
    """
    values, conditions = np.where(ritz.proper, ritz.values, 0), residuals.conditions
    closes_gap = ritz.proper & (values - ritz.gap_start <= problem.slack * conditions)
    is_zero_mode = closes_gap.copy()
    is_zero_mode[defective] = True
    if not is_zero_mode.any():
        return np.zeros(len(values))
    per_value = residuals.scale / problem.scales(problem.slopes(values))
    # A smaller residual moves such a value less than rounding does.
    enough = np.sqrt(problem.eps * spread * per_value)
    # If all the nearby values are copies, their spread is no gap. Rounding moves each copy
    # differently, and a mixture of them has those moves as its residual.
    moves = np.minimum(problem.slack * conditions * per_value, problem.eps**0.5)
    # Ritz values of the two types enclose the eigenvalue, so where they meet it is exact.
    moves[closes_gap] = problem.eps**0.5
    return np.maximum(enough, moves * (spread <= problem.slack * conditions)) * is_zero_mode


def good_enough(problem: Problem, iterate: Iterate, *, stagnated: bool) -> Array:
    """Which pairs pass, in a run that can go no further.

    The error in a value goes as the square of its residual, so ``eps^(1/4)`` of the spread still
    gives it half the digits. And where progress has ended, a cluster that agrees to three quarters
    of the digits is taken for one multiple eigenvalue.
    """
    quarter, errors = problem.eps**0.25, iterate.residuals.errors
    bound = np.maximum(np.minimum(iterate.relative, quarter * iterate.spread), iterate.passable)
    if stagnated:
        bound = np.maximum(bound, quarter * iterate.relative)
        # So is a residual at the measured noise of inexact operators, unless it hides the gaps.
        noise = np.minimum(FLOOR_SLACK * problem.noise, _RESOLVED * iterate.spread)
        bound = np.maximum(bound, noise * (iterate.floors > 0) * problem.probe.is_inexact)
    met = iterate.nearly_met if stagnated else iterate.converged
    return iterate.ritz.proper & (met | (errors <= bound))


def _floors(problem: Problem, ritz: Ritz, terms: Array, residuals: Residuals) -> Array:
    """The rounding error of each residual, as far as it may excuse that residual."""
    noise = (
        problem.rounding * np.abs(ritz.weights) * residuals.scale * problem.cautious_norms[:, None]
    )
    # Noise that grows with lam must leave lam some correct digits.
    limit = np.where(ritz.proper, problem.eps**0.25 * terms, np.inf)
    in_value = np.minimum(noise[-1] * residuals.excuses, MOST_BLUR * terms) * ritz.proper
    return np.maximum(noise[-1], in_value) + np.minimum(noise[:-1].sum(axis=0), limit)
