"""The stopping test. All bounds are on backward errors, one for each pair."""

import math
from dataclasses import dataclass

import numpy as np

from .._krylov.count import RISK
from .._linalg.vector_space import reciprocal
from .._problem.canonical import FLOOR_SLACK, Problem
from .._rounding import IN_A_VALUE
from .._subspace.residuals import Residuals
from .._subspace.ritz import Ritz
from .._types import DOUBLE_EPS, Array

# A residual of this share of the spread still gives a value to four digits of it.
_RESOLVED = 0.01
#: The nearby spectrum ends this many values after the wanted ones: the first is often a copy.
LOOKAHEAD = 2
#: The origin is near within this many spreads, as it is for the lowest modes of most structures.
NEAR = 2


@dataclass(frozen=True)
class Tolerance:
    """The user's tol and rtol, of which either is enough. With neither, the default test holds."""

    absolute: float
    relative: float | None
    #: Pairs beyond this value of t are not wanted, but show that no more lie before it.
    beyond: float = math.inf

    def sufficient_residuals(self, values: Array) -> Array:
        """For pairs beyond: in units of the values, such that they hold nothing from before."""
        is_beyond = (self.beyond < values) & (values < math.inf)
        return RISK * (np.where(is_beyond, values, 0) - np.where(is_beyond, self.beyond, 0))

    @property
    def is_default(self) -> bool:
        return not self.absolute and self.relative is None

    @property
    def has_floor(self) -> bool:
        """Whether a residual at the level of rounding passes, so that lam = 0 can converge."""
        return self.is_default or self.relative is not None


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


def judged(
    problem: Problem, tolerance: Tolerance, ritz: Ritz, residuals: Residuals, spread: float
) -> Iterate:
    """`spread` is that of the nearby values. Given rtol, the terms must be in the user's units."""
    proper, errors, scale = ritz.proper, residuals.errors, residuals.scale
    # The backward error for each unit of the user's norm of the residual.
    exchange = scale / residuals.lengths
    if problem.units:
        measured = proper & (residuals.norms > 0)
        exchange = np.where(measured, errors * reciprocal(residuals.norms), exchange)
    terms = residuals.terms * (
        scale if tolerance.relative is None else exchange * residuals.lengths
    )
    rtol = problem.eps**0.5 if tolerance.is_default else tolerance.relative or 0.0
    relative = np.where(proper, rtol, problem.eps**0.5) * terms
    floors = _floors(problem, ritz, terms, scale) * (tolerance.has_floor or ~proper)
    spreads = spread / residuals.conditions
    allowed = np.maximum(relative, tolerance.absolute * exchange * proper)
    if tolerance.is_default:
        values = np.where(proper, ritz.values, 0)
        # The terms grow with the distance from the origin, which must buy no tolerance.
        nearness = spread * reciprocal(np.maximum(np.abs(values) / NEAR, spread))
        nearby = np.maximum(relative * nearness ** (len(problem.operators) - 1), rtol * spreads)
        # An eigenvector of the lightest part must show, unless it is a very small admixture.
        light = problem.lightest_slopes(values)
        nearby = np.where(light > 0, np.minimum(nearby, rtol**0.5 * spread * light * scale), nearby)
        allowed = np.where(proper, np.minimum(allowed, nearby), allowed)
    if tolerance.beyond < math.inf:
        sufficient = tolerance.sufficient_residuals(ritz.values) / residuals.conditions
        allowed = np.maximum(allowed, sufficient * proper)
    uncertainties = (errors + IN_A_VALUE * problem.eps) * residuals.conditions
    with_floors = np.maximum(allowed, floors)
    return Iterate(ritz, residuals, with_floors, floors, allowed, relative, spreads, uncertainties)


def good_enough(problem: Problem, iterate: Iterate, *, stagnated: bool) -> Array:
    """Which pairs pass, in a run that can go no further.

    The error in a value goes as the square of its residual, so ``eps^(1/4)`` of the spread still
    gives it half the digits. And where progress has ended, a cluster that agrees to three quarters
    of the digits is taken for one multiple eigenvalue.
    """
    quarter, errors = problem.eps**0.25, iterate.residuals.errors
    bound = np.minimum(iterate.relative, quarter * iterate.spread)
    if stagnated:
        bound = np.maximum(bound, quarter * iterate.relative)
        # So is a residual at the measured noise of inexact operators, unless it hides the gaps.
        noise = np.minimum(FLOOR_SLACK * problem.noise, _RESOLVED * iterate.spread)
        bound = np.maximum(bound, noise * (iterate.floors > 0) * problem.probe.is_inexact)
    met = iterate.nearly_met if stagnated else iterate.converged
    return iterate.ritz.proper & (met | (errors <= bound))


def _floors(problem: Problem, ritz: Ritz, terms: Array, scale: Array) -> Array:
    """The rounding error of each residual, as far as it may excuse that residual."""
    noise = problem.rounding * np.abs(ritz.weights) * scale * problem.cautious_norms[:, None]
    # Noise that grows with lam must leave lam some correct digits.
    limit = np.where(ritz.proper, problem.eps**0.25 * terms, np.inf)
    return noise[-1] + np.minimum(noise[:-1].sum(axis=0), limit)
