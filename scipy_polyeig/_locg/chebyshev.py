"""Chebyshev acceleration: the preconditioner that is used when none is given.

A plain step spends most of its time on dense work, not on products. So residuals are passed
through a polynomial in ``S = -D^-1 G(sigma)``, for a Ritz value sigma and a diagonal D. Every
choice rests on Ritz values, counts and structure, never on a clock, so runs repeat exactly.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from .._linalg import blocks
from .._linalg.space import reciprocal
from .._operators.chebyshev import STEPS_FOR_DENSITY, STEPS_FOR_SIGNS, Filter, spectral_bounds
from .._operators.operator_sum import sum_of
from .._problem.costs import iteration_overhead
from .._problem.problem import Problem
from .._subspace.basis import Basis
from .._subspace.projected import Ritz
from .._types import Array, epsilon
from .filter_design import Landmarks, Policy
from .progress import ObservedRate

# Below this overhead a sparse product is no longer cheap, and is spent as carefully as any other.
_CHEAP = 5
# A step that shrinks the logarithm of the residual by less casts doubt on the spectral bounds.
_POOR_GAIN = 0.1
# Moving sigma costs new bounds, so it waits until it lags by this share of the block's spread.
_TOLERATED_LAG = 0.3
# Scaling costs an exact filter its exactness, so it must shrink the spectrum by this much.
_LEAST_GAIN = 3
# A random vector has about this far to go, in the logarithm of its residual. The degree needs so
# many designs to rise to what suits that.
_FROM_RANDOM, _RAMPS = 16.0, 3
# It may hold this much of the eigenvectors that the basis approximates.
_LEFT_OF_RITZ_VECTORS = 1e-3


class ChebyshevPreconditioner:
    def __init__(self, problem: Problem, degree: Literal["auto"] | int, width: int) -> None:
        self._problem, self._space = problem, problem.space
        self._S = sum_of(problem.space, problem.operators)
        overhead = iteration_overhead(problem.space.n, width, self._S.entries_per_row)
        self.is_cheap = overhead >= _CHEAP
        fixed = None if degree == "auto" else degree
        self._policy = Policy(overhead * self.is_cheap, fixed, epsilon(self._S.dtype))
        self._scratch = [blocks.Scratch() for _ in range(3)]
        self._weights = np.zeros(0)  # (terms,), of the coefficients in S
        self._low = self._high = 0.0  # bounds on its spectrum
        self._examined = 0.0  # the point in it at which sigma was last reconsidered
        self.is_on = self.is_cheap or fixed is not None
        self.begin()

    def begin(self) -> None:
        """Prepare for a new block of vectors."""
        self._degree = 0
        self._filter: Filter | None = None
        self.is_strong = False
        #: The last filtered column. Whatever lies outside the bounds dominates it.
        self._last_filtered: Array | None = None

    def adapt(
        self, basis: Basis, ritz: Ritz, unmet: Array, active: Array, rate: ObservedRate
    ) -> None:
        """Choose the filter for the `active` pairs, of which those in `unmet` are wanted."""
        self.is_on |= rate.is_slow
        if not self.is_on:
            return
        unmet = unmet[ritz.proper[unmet]]
        lead = unmet[(len(unmet) - 1) // 2] if len(unmet) else None
        gains = -np.diff(rate.distances[-2:])  # none, before the first update
        if self._last_filtered is not None and (gains < _POOR_GAIN).any():
            self._widen_bounds(self._last_filtered, STEPS_FOR_SIGNS)
        self._last_filtered = None
        points = self._move_sigma(basis, ritz, lead)
        landmarks = Landmarks(
            low=min(self._low, points.min()),
            first=points.min(),
            first_unmet=points[unmet[0] if len(unmet) else 0],
            slowest=points[unmet[-1] if len(unmet) else 0],
            edge=points[: None if rate.is_davidson else active[-1] + 1].max(),
            last=points.max(),
            high=self._high,
            expected_edge=self._bounds.quantile(len(points) / self._space.n),
            is_exact=self._is_exact,
        )
        self._points, arguments = (
            points,
            (landmarks, self._degree, rate.distances[-1], rate.is_davidson),
        )
        self._filter, self.is_strong = self._space.ranks.agree(self._policy.design, *arguments)
        self._degree = self._filter.degree if self._filter else 1

    def aim_at(self, basis: Basis, ritz: Ritz, pair: int) -> None:
        """Choose the filter for random vectors that are to lose all but this pair's neighbours."""
        rate, self._last_filtered = ObservedRate(distances=(_FROM_RANDOM,)), None
        # The Ritz vectors are taken out of such vectors only as well as they have converged.
        policy, self._policy = self._policy, replace(self._policy, eps=_LEFT_OF_RITZ_VECTORS)
        for _ in range(_RAMPS):
            self.adapt(basis, ritz, np.array([pair]), np.arange(ritz.proper.sum()), rate)
        self._policy = policy

    def follow(self, basis: Basis, ritz: Ritz) -> None:
        """Keep the filter, but for newer Ritz pairs."""
        if self._filter:
            self._points = self._quotients(basis, ritz)

    @property
    def _is_exact(self) -> bool:
        return self._problem.is_standard and self._S.scaling is None

    def _move_sigma(self, basis: Basis, ritz: Ritz, lead: int | None) -> Array:
        """Keep sigma near the value of the pair `lead`; return the Rayleigh quotients of S."""
        problem, is_set = self._problem, len(self._weights) > 0
        if is_set:
            points = self._quotients(basis, ritz)
            point = points[lead or 0]
            spread = max(points.max() - point, abs(self._high) / max(self._degree, 1) ** 2)
            if lead is None or abs(point - self._examined) < _TOLERATED_LAG * spread:
                return points
        sigma = ritz.shift if lead is None else ritz.values[lead]
        powers = problem.powers(np.array([sigma]))
        weights = powers[:, 0] * reciprocal(problem.term_sizes(powers).sum())
        scaling = row_scaling(basis, ritz, weights)
        # A shift of the identity leaves the polynomials as they are.
        if is_set and self._is_exact and scaling is None:
            self._examined = point
            return points
        self._weights, self._examined = weights, 0.0
        self._S.set(-weights * problem.signs, scaling)
        self._bounds = spectral_bounds(self._S, self._S.random())
        self._low, self._high = self._bounds.low, self._bounds.high
        return self._quotients(basis, ritz)

    def _quotients(self, basis: Basis, ritz: Ritz) -> Array:
        heights = -(self._weights[:, None] * ritz.forms).sum(axis=0) * ritz.proper
        scaling = self._S.scaling
        return heights if scaling is None else heights / weighted_squares(basis, ritz, scaling)

    def apply(self, block: Array, active: Array) -> None:
        """Filter the unit residuals (rows, active) in place."""
        S, space = self._S, self._space
        if S.scaling is not None:
            block *= (S.scaling.min() / S.scaling)[:, None]
            blocks.rescale(block, block, reciprocal(space.norms(block)))
        if self._filter is None:
            return
        for first in range(0, len(active), S.best_width):
            part = slice(first, first + S.best_width)
            if not self._filter_columns(self._filter, block[:, part], self._points[active[part]]):
                # The spectrum reaches far beyond the bounds, and the rest of this step stays plain.
                self._widen_bounds(S.random(), STEPS_FOR_DENSITY)
                self._degree, self._last_filtered = 1, None
                return

    def _filter_columns(self, polynomial: Filter, block: Array, points: Array) -> bool:
        """Returns False, and leaves `block` alone, on overflow."""
        S, (rows, count) = self._S, block.shape
        width = S.padded(count)
        r, out, spare = (scratch.block(rows, width, S.dtype) for scratch in self._scratch)
        r[:, count:] = 0
        blocks.rescale(r[:, :count], block)
        polynomial.apply(S, out, r, points[np.arange(width) % count], spare)
        S.count(count * (polynomial.degree - 1))
        if not np.isfinite(self._space.norms(out)).all():
            return False
        blocks.rescale(block, out[:, :count])
        self._last_filtered = out[:, count - 1 : count]
        return True

    def _widen_bounds(self, start: Array, steps: int) -> None:
        found = spectral_bounds(self._S, start, steps)
        self._low, self._high = min(self._low, found.low), max(self._high, found.high)


def row_scaling(basis: Basis, ritz: Ritz, weights: Array) -> Array | None:
    """The absolute row sums of ``sum_i weights[i] G_i``, if dividing by them would help."""
    problem = basis.problem
    if basis.space.ranks.size > 1 or not all(
        operator.is_explicit for operator in problem.operators
    ):
        return None
    diagonal, plain_diagonal, total = np.zeros((3, basis.space.rows))
    for weight, operator in zip(weights * problem.signs, problem.operators):
        part = weight * operator.diagonal
        diagonal += part
        plain_diagonal += np.abs(part)
        total += abs(weight) * operator.absolute_row_sums
    coupling = np.abs(total - plain_diagonal)
    sums = np.abs(diagonal) + coupling
    # An even diagonal is as well scaled as can be (van der Sluis), whatever hubs the graph has.
    if any(sizes.max() <= _LEAST_GAIN * sizes.min() for sizes in (sums, np.abs(diagonal))):
        return None
    total[total == 0] = total[total > 0].min()
    # A row that the shift cancels must not count for less than the spread of the block.
    heights = np.abs((weights[:, None] * ritz.forms).sum(axis=0))
    sums += total * max((heights / weighted_squares(basis, ritz, total)).max(), problem.eps)
    # One that still vanishes holds a copy of the block's value, and only rounding in its residual.
    is_copy = (sums < problem.eps**0.5 * sums.max()) & (coupling < problem.eps**0.25 * sums)
    sums[is_copy] = np.median(sums[~is_copy])
    # Light rows matter only if the wanted vectors live on them.
    return sums if sums.max() > _LEAST_GAIN * weighted_squares(basis, ritz, sums).mean() else None


def weighted_squares(basis: Basis, ritz: Ritz, weights: Array) -> Array:
    """``x^H diag(weights) x`` for each Ritz vector."""
    vectors = basis.lift(ritz.vectors, np.ones(len(ritz.values)))
    largest = weights.max()
    vectors *= np.sqrt(weights / largest).astype(vectors.real.dtype)[:, None]
    return np.maximum(basis.space.dots(vectors, vectors) * largest, weights.min())
