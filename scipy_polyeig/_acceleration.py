"""Chebyshev acceleration: the preconditioner that is used when none is given.

A plain step spends most of its time on dense work, not on products. So residuals are passed
through a polynomial in ``S = -D^-1 G(sigma)``, for a Ritz value sigma. Every choice here rests on
Ritz values, counts and structure, never on a clock, so runs repeat exactly.
"""

from typing import Literal

import numpy as np

from . import _blocks
from ._basis import Basis
from ._chebyshev import Filter, spectral_bounds
from ._pace import Pace
from ._problem import Problem
from ._ritz import Ritz
from ._shifted import SparseCombination, combination_of
from ._space import reciprocal
from ._types import Array, epsilon
import os
T = lambda name, default: float(os.environ.get(name, default))

# Growth, as arccosh, of the filter at the last Ritz value over the part that it damps.
_EDGE_GROWTH = T("EDGE", 1.5)
# The same for the slowest wanted pair, at which the degree aims.
_WANTED_GROWTH = T("WANT", 4.0)
# Rows are scaled if the heaviest outweighs those where the Ritz vectors live by this much.
_UNEVEN = 3


class Accelerator:
    def __init__(self, problem: Problem, degree: Literal["auto"] | int) -> None:
        self._problem, self._space = problem, problem.space
        self._fixed_degree = None if degree == "auto" else degree
        self._S = combination_of(problem.space, problem.operators)
        self._scratch = [_blocks.Scratch() for _ in range(3)]
        self._weights: Array | None = None
        self._filter: Filter | None = None
        self._lowest_value = np.inf
        self._degree = 1
        self.is_on = self.is_strong = False

    def begin(self) -> None:
        """Prepare for a new block of vectors."""
        self._degree = 1

    def adapt(self, basis: Basis, ritz: Ritz, residuals, wanted: int, pace: Pace) -> None:
        """Choose the filter for the coming step."""
        cheap = isinstance(self._S, SparseCombination)
        self.is_on |= cheap or pace.is_slow or self._fixed_degree is not None
        if not self.is_on:
            return
        unmet = np.flatnonzero(~residuals.converged[:wanted] & ritz.proper[:wanted])
        self._lead = unmet[int(T("LEAD", 0) * (len(unmet) - 1))] if len(unmet) else 0
        if ritz.proper[0]:
            self._lowest_value = min(self._lowest_value, ritz.values[0])
        if self._weights is None or self._is_stale(basis, ritz):
            self._rebuild(basis, ritz)
        self._points = self._quotients(basis, ritz)
        self._wanted, self._remaining = (unmet[-1] + 1 if len(unmet) else wanted), pace.farthest
        self._filter = self._space.ranks.agree(self._design, self._degree)
        self._degree = self._filter.degree if self._filter else 1

    @property
    def _is_exact(self) -> bool:
        """Whether S has the problem's own eigenvectors, so that it may be used as a filter."""
        return self._problem.is_standard and self._S.scaling is None

    def _quotients(self, basis: Basis, ritz: Ritz) -> Array:
        """The Rayleigh quotients of S at the Ritz vectors."""
        assert self._weights is not None
        heights = -(self._weights[:, None] * ritz.forms).sum(axis=0) * ritz.proper
        scaling = self._S.scaling
        return heights if scaling is None else heights / _weighted_squares(basis, ritz, scaling)

    def _is_stale(self, basis: Basis, ritz: Ritz) -> bool:
        points = self._quotients(basis, ritz)
        resolution = self._high / self._degree**2
        if abs(points[self._lead]) < 0.3 * max(points.max() - points[self._lead], resolution):
            return False
        if not self._is_exact or abs(points[0]) > 10 * (self._high - points[0]):
            return True
        return self._row_scaling(basis, ritz, self._powers(ritz)) is not None

    def _powers(self, ritz: Ritz) -> Array:
        sigma = ritz.values[self._lead] if ritz.proper[self._lead] else ritz.shift
        powers = self._space.ranks.agree(self._problem.powers, np.array([sigma]))
        return powers * reciprocal((np.abs(powers[:, 0]) * self._problem.norms).sum())

    def _rebuild(self, basis: Basis, ritz: Ritz) -> None:
        powers = self._powers(ritz)
        self._weights = powers[:, 0]
        self._S.set(-self._weights * self._problem.signs, self._row_scaling(basis, ritz, powers))
        self._low, self._high = spectral_bounds(self._S, self._space.random(1))

    def _row_scaling(self, basis: Basis, ritz: Ritz, powers: Array) -> Array | None:
        """The absolute row sums of G(sigma), if they are known and dividing by them helps."""
        operators = self._problem.operators
        if not all(operator.is_explicit for operator in operators):
            return None
        weights = powers[:, 0] * self._problem.signs
        sums = np.zeros(self._space.rows) + np.abs(sum(w * op.diagonal for w, op in zip(weights, operators)))
        for weight, operator in zip(np.abs(weights), operators):
            sums += weight * np.maximum(operator.absolute_row_sums - np.abs(operator.diagonal), 0)
        # A row that the shift cancels must not outweigh the spread of the block.
        heights = np.abs((powers * ritz.forms).sum(axis=0))
        sums += max(heights.max(), self._problem.eps * sums.mean(), 1e-30)
        if sums.max() < _UNEVEN * sums.min():
            return None
        return sums if sums.max() > _UNEVEN * _weighted_squares(basis, ritz, sums).mean() else None

    def _design(self, last_degree: int) -> Filter | None:
        points = self._points
        exact = self._is_exact
        base, slowest = points.max(), points[self._wanted - 1]
        gap = base - slowest
        low = min(self._low, points.min())
        if exact:
            low = min(low, self._weights[1] * self._lowest_value - self._weights[0])
        width = self._high - base
        self.is_strong = False
        if not width > 1e-6 * max(abs(self._high), abs(base)):
            return None
        if last_degree == 1 and T("LP", 0) and points.min() - low > 0.1 * (self._high - low):
            degree = int(T("LP", 0))
            self.is_strong = True
            return Filter(degree, low + (self._high - low) * np.tanh(T("LPG", 4) / (2 * degree)) ** 2, self._high, low)
        growth = min(T("WANT", 4) if exact else T("WANT2", 4), max(self._remaining + 1, 2))
        useful = growth / _angle(max(gap / width, 1e-12))
        # Beyond this, rounding along the lowest eigenvectors would drown all else.
        nats = -T("SAFE", 0.7) * np.log(epsilon(self._S.dtype)) if exact else T("SAFE2", 5)
        safe = nats / _angle(max((base - low) / width, 1e-12))
        grown = max(T("GROW", 2) * last_degree, T("FIRST", 8))
        degree = int(min(self._fixed_degree or min(useful, grown, T("CAP", 100)), safe) + 0.5)
        if os.environ.get("DBG"): print(f"deg {degree} useful {useful:.0f} safe {safe:.0f} rem {self._remaining:.1f} exact {self._is_exact} scaled {self._S.scaling is not None}")
        if degree < 2:
            return None
        self.is_strong = exact and degree * _angle(max(gap / width, 1e-12)) > T("STRONG", 99)
        cut = base + width * np.tanh(T("EDGE", 1.5) / (2 * degree)) ** 2
        return Filter(degree, cut, self._high, low)

    def apply(self, block: Array, active: Array) -> None:
        """Filter a block of unit residuals in place."""
        if not self.is_on:
            return
        S, space, count = self._S, self._space, len(active)
        width = S.padded(count)
        r, out, spare = (scratch.block(space.rows, width, S.dtype) for scratch in self._scratch)
        points = np.zeros(width)
        if self._is_exact or T('AGG', 1):
            points[:] = self._points[np.resize(active, width)]
        r[:, count:] = 0
        if S.scaling is None:
            _blocks.rescale(r[:, :count], block)
        else:
            scaled = block / S.scaling[:, None]
            _blocks.rescale(r[:, :count], scaled, reciprocal(space.norms(scaled)))
        for _ in range(3):
            if self._filter is None:
                break
            self._filter.apply(S, out, r, points, spare)
            S.count(count * (self._filter.degree - 1))
            if self._bounds_held(out[:, :count], self._filter):
                _blocks.rescale(block, out[:, :count])
                return
        if S.scaling is not None:
            _blocks.rescale(block, r[:, :count])

    def _bounds_held(self, out: Array, used: Filter) -> bool:
        """If the result grew beyond reason, it shows what was missed: learn, and design again."""
        norms = self._space.norms(out)
        if norms.max() < 10 * used.degree**2:
            return True
        overflowed = not np.isfinite(norms).all()
        start = self._space.random(1) if overflowed else out[:, [norms.argmax()]]
        low, high = spectral_bounds(self._S, start, 40 if overflowed else 3)
        held = not overflowed and high <= self._high
        if os.environ.get("DBG"): print("  grew", norms.max(), low, self._low, high, self._high)
        self._low, self._high = min(self._low, low), max(self._high, high)
        if not held:
            self._filter = self._space.ranks.agree(self._design, used.degree // 4)
        return held


def _angle(distance: float) -> float:
    """The growth per degree, at this distance below an interval of length 1."""
    return 2 * float(np.arcsinh(np.sqrt(distance)))


def _weighted_squares(basis: Basis, ritz: Ritz, weights: Array) -> Array:
    """``x^H diag(weights) x`` for each Ritz vector."""
    vectors = basis.combination(ritz.vectors, np.ones(len(ritz.values)))
    largest = weights.max()
    vectors *= np.sqrt(weights / largest).astype(vectors.real.dtype)[:, None]
    return np.maximum(basis.space.dots(vectors, vectors) * largest, weights.min())
