"""The signs by which `control` tells how a run is going."""

import math
from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import fmean
from sys import float_info
from typing import NamedTuple

import numpy as np

from .._errors import TooFewError
from .._linalg import blocks
from .._linalg.machine import usable_memory
from .._problem.costs import iteration_cost, product_cost, whole_space_cost
from .._problem.problem import Problem
from .._subspace.basis import Basis
from .._subspace.projected import Ritz
from .._subspace.residual_test import Iterate, Residuals
from .._subspace.search_space import SearchSpace
from .._types import Array

# In a cluster, the residual has not fallen by this factor in so many updates.
_FALL, _UPDATES = 4, 4
# The kept values lie within this many of its widths.
_WIDTHS = 10
# A residual within this factor of an error in the basis may be mostly that error.
_ERROR_MARGIN = 10
# A pencil that has eigenvalues of the wanted type nearly always shows one by this update.
_EXAMINE_AT = 15
# In the Lanczos steps that look for one, an eigenvalue beyond zero grows by 1e9 against a spectrum
# that ends this share of its width short of zero.
_CLEARANCE = 0.005
# The largest problem that is solved whole, counted by its eigenvalues: some ten seconds of LAPACK.
_LARGEST_WHOLE = 4000
# Arrays of that order squared which LAPACK and the basis hold at once, and the size of an entry.
_ARRAYS, _ENTRY_BYTES = 16, 16


class _Rule(NamedTuple):
    #: Updates over which the rate is taken, since single steps are erratic.
    window: int
    #: A random start has a plateau even on easy problems, so no run is called slow before this.
    earliest: int
    #: With updates so far times updates to go above this, acceleration repays its products.
    slow: float


# An update of Davidson's method has twenty to forty steps.
_LOCG, _DAVIDSON = _Rule(6, 12, 2500), _Rule(1, 6, 20)


@dataclass(frozen=True)
class ObservedRate:
    """The rate of convergence that a run shows, from its residuals alone."""

    is_davidson: bool = False
    updates: int = 0
    #: Recent values of log(residual / tolerance).
    distances: tuple[float, ...] = ()
    #: Stays set.
    is_slow: bool = False

    def after(self, each: list[float]) -> "ObservedRate":
        """Before an update, given the distance of `each` wanted pair."""
        # Davidson's targets take turns, so the worst of them tells nothing of the rate.
        distance = fmean(each) if self.is_davidson else max(each)
        rule = _DAVIDSON if self.is_davidson else _LOCG
        distances = (*self.distances[-rule.window :], distance)
        rate = (distances[0] - distances[-1]) / rule.window
        slow = self.updates >= rule.earliest and self.updates * distance > rule.slow * rate
        return replace(
            self, updates=self.updates + 1, distances=distances, is_slow=self.is_slow or slow
        )


class _Patience(NamedTuple):
    #: Updates without progress: this many, and this share of those that the values took.
    updates: int
    share: float
    #: A residual sets a record at this fraction of the last.
    record: float


# Slow runs have long plateaus. Within the noise, chance alone sets small records.
_ABOVE_NOISE, _WITHIN_NOISE = _Patience(15, 0.5, 0.9), _Patience(3, 0.2, 0.5)


class Stagnation:
    """Whether a run is still getting anywhere. There are two rules.

    1. A run *stalls* when, for a good part of the time it has taken, no wanted value has fallen by
       more than noise and no unconverged residual has set a record. It then gets fresh products.
    2. It has *stagnated* when it stalls again, without a lower value or half the residual.
    """

    def __init__(self, problem: Problem, wanted: int) -> None:
        self._problem, self._wanted = problem, slice(wanted)
        self._values, self._records = np.full((2, wanted), np.inf)
        self._updates = self._last_fall = self._idle = 0
        self._error_at_stall = np.inf

    def is_within_noise(self, iterate: Iterate) -> bool:
        return self._worst_error(iterate) <= self._problem.noise

    def stalls(self, iterate: Iterate, *, values_are_final: bool) -> bool:
        """Take note of an update, and apply the first rule."""
        wanted = self._wanted
        values, errors = iterate.ritz.values[wanted], iterate.residuals.errors[wanted]
        is_noise = self.is_within_noise(iterate) or iterate.nearly_met[wanted].all()
        patience = _WITHIN_NOISE if is_noise else _ABOVE_NOISE
        fell = values + self._problem.noise * iterate.residuals.conditions[wanted] < self._values
        fell &= not values_are_final
        improved = fell | (errors < patience.record * self._records)
        self._values[fell], self._records[improved] = values[fell], errors[improved]
        self._updates += 1
        self._idle = 0 if (fell | (improved & ~iterate.converged[wanted])).any() else self._idle + 1
        if fell.any():
            self._last_fall, self._error_at_stall = self._updates, np.inf
        return self._idle > patience.updates + patience.share * self._last_fall

    def has_stagnated(self, fresh: Iterate) -> bool:
        """Take note of the fresh products after a stall, and apply the second rule."""
        previous, self._error_at_stall = self._error_at_stall, self._worst_error(fresh)
        self._records, self._idle = fresh.residuals.errors[self._wanted].copy(), 0
        return self._error_at_stall >= previous / 2

    def _worst_error(self, iterate: Iterate) -> float:
        errors, converged = iterate.residuals.errors[self._wanted], iterate.converged[self._wanted]
        return float(errors[~converged].max(initial=0))


class Crowding:
    """Notices a tight cluster that is wider than the block.

    Every kept vector then lies in it, and its residual is about as wide as the cluster. No step can
    tell such vectors apart, though a block that held the whole cluster would be done at once.
    """

    def __init__(self, problem: Problem, wanted: int) -> None:
        self._tight, self._wanted = problem.eps**0.25, wanted
        self._errors: deque[float] = deque(maxlen=_UPDATES + 1)
        self._problem, self._highest = problem, -math.inf

    def is_hindering(self, iterate: Iterate) -> bool:
        """Take note of an update that has left wanted pairs to converge."""
        ritz, errors = iterate.ritz, iterate.residuals.errors[: self._wanted]
        worst = int((errors * ~iterate.converged[: self._wanted]).argmax())
        if not ritz.proper.all():
            self._errors.clear()
            return False
        value, width = ritz.values[worst], ritz.values[-1] - ritz.values[worst]
        self._highest = max(self._highest, ritz.values[-1])
        is_unresolved = (
            errors[worst] < self._tight and width < _WIDTHS * iterate.uncertainties[worst]
        )
        # An outlier or a heavy row inflates the norm, so the values themselves must be close too.
        if is_unresolved and width < self._tight * max(abs(value), self._reach(value)):
            self._errors.append(errors[worst])
        else:
            self._errors.clear()
        return len(self._errors) > _UPDATES and _FALL * self._errors[-1] > self._errors[0]

    def _reach(self, value: float) -> float:
        """The scale for a cluster near zero. A random start's values are those of any huge rows."""
        return min(self._highest - value, self._problem.ordinary_values)


class Drift:
    """When to stop trusting the images that the basis has carried along."""

    def __init__(self, Z: SearchSpace, restart_control: float, *, pays_to_sample: bool) -> None:
        self._basis, self._wanted, self._pays_to_sample = Z, Z.wanted, pays_to_sample
        self._tolerated_growth = 2.0 ** min(restart_control, float_info.max_exp - 1)
        self._lowest_error = self._last_error = np.inf

    def confirmed(self, iterate: Iterate, *, has_stalled: bool) -> Iterate | None:
        """As fresh products have it, if there is any reason to ask them."""
        Z, wanted = self._basis, self._wanted
        finished = iterate.converged[:wanted].all()
        drops_guards = finished or self._values_are_spoilt(iterate)
        if not (self._calls_for_refresh(iterate) or has_stalled or drops_guards):
            return None
        self._lowest_error = np.inf
        if not Z.is_fresh and finished and self._is_negligible(iterate):
            Z.mend(wanted)
            return Z.rayleigh_ritz()
        has_penalties = Z.problem.scaling and Z.problem.scaling.has_penalties
        if Z.is_fresh and finished and not has_penalties:
            return iterate
        return Z.afresh(wanted if drops_guards else len(iterate.ritz.values))

    def _is_negligible(self, iterate: Iterate) -> bool:
        """Whether the wanted images are as good as fresh ones, which one product can tell.

        That pays in Davidson's method, where a product for each pair is a large share of them all.
        """
        basis, problem = self._basis, self._basis.problem
        if not self._pays_to_sample or self._wanted == 1 or basis.constraint or problem.scaling:
            return False
        if iterate.allowed[: self._wanted].min() < _ERROR_MARGIN**2 * problem.rounding:
            return False
        errors = basis.image_errors(self._wanted)
        return bool((errors <= problem.rounding * problem.cautious_norms).all())

    def _calls_for_refresh(self, iterate: Iterate) -> bool:
        """If the residuals have grown by `restartControl`, or errors in the basis begin to show."""
        basis, weights, wanted = self._basis, iterate.ritz.weights, self._wanted
        errors, margin = iterate.residuals.errors, _ERROR_MARGIN * iterate.residuals.scale
        if (iterate.allowed < margin * basis.orthogonality_errors(weights))[:wanted].any():
            basis.tighten()
            return True
        if basis.is_skew:
            basis.tighten()
            return True
        self._lowest_error = min(self._lowest_error, errors[:wanted].mean())
        if errors[:wanted].mean() > self._tolerated_growth * self._lowest_error:
            return True
        return bool((errors < margin * basis.inherited_errors(weights))[:wanted].any())

    def _values_are_spoilt(self, iterate: Iterate) -> bool:
        """Among unbalanced rows, rough columns spoil the values long before residuals show it.

        A refresh without guards is rid of them. If new ones are as rough, it is not tried again.
        """
        problem = self._basis.problem
        if problem.is_balanced:
            return False
        error, spread = self._basis.gram_errors(iterate.ritz.weights)[0], iterate.spread[0]
        is_unresolved = 0 < problem.eps**0.25 * spread < error * iterate.residuals.scale[0]
        if not is_unresolved or _ERROR_MARGIN * error > self._last_error:
            return False
        self._last_error = error
        return True


class BestIterate:
    """The span of the wanted vectors with the least mean residual."""

    def __init__(self, basis: Basis, wanted: int) -> None:
        self._basis, self._eps = basis, basis.problem.eps
        self._norm, self._bounds = np.inf, np.full(wanted, np.inf)

    @cached_property
    def _copy(self) -> Array:
        return self._basis.space.empty(len(self._bounds), by_columns=self._basis.grows)

    def offer(self, ritz: Ritz, residuals: Residuals) -> None:
        wanted = slice(len(self._bounds))
        values, norm = ritz.values[wanted], residuals.norms[wanted].mean()
        # A small residual is worthless once lower values show it to be of the wrong eigenpair.
        if norm <= self._norm or (values < self._bounds).any():
            blocks.rescale(self._copy, self._basis.vectors[:, wanted])
            self._norm = norm
            self._bounds = values - ((residuals.errors + self._eps) * residuals.conditions)[wanted]

    def restore(self) -> None:
        blocks.rescale(self._basis.vectors[:, : len(self._bounds)], self._copy)


def refuse_if_too_few(problem: Problem, iterate: Iterate, wanted: int, update: int) -> None:
    """Raise if the best candidate for the next eigenvalue has converged without becoming one."""
    ritz = iterate.ritz
    if ritz.proper[:wanted].all():
        return
    if iterate.nearly_met[: ritz.proper.argmin() + 1].all():
        raise too_few(problem, ritz, wanted)
    if update == _EXAMINE_AT and problem.is_pencil and not ritz.proper.any():
        # Candidates converge slowly if B is definite with the wrong sign, but Lanczos sees it soon.
        values = problem.rough_masses()
        if values[-1] < _CLEARANCE * values[0]:
            raise too_few(problem, ritz, wanted)


def too_few(problem: Problem, ritz: Ritz, wanted: int) -> ValueError:
    missing = wanted - ritz.proper[:wanted].sum()
    if problem.kind == "polynomial":
        return TooFewError(
            f"The interval holds fewer eigenvalues than k: at least {missing} too few. Lower k, "
            f"or widen `interval`. For values that are not real, call {problem.polyeig_call}."
        )
    if problem.kind == "lobpcg":
        remedy = "B must be positive definite, but is singular to rounding"
    else:
        remedy = "Lower k, or check `eigentype`, `largest` and the sign of B"
    return TooFewError(
        f"The pencil has fewer eigenvalues of {problem.eigentype} type at this end than k: at "
        f"least {missing} too few. {remedy}; a singular B puts eigenvalues at infinity."
    )


def is_cheapest_at_once(problem: Problem) -> bool:
    """Whether it costs less than the interpreter does in one update, if products are free."""
    order = problem.space.n * (len(problem.operators) - 1)
    is_tiny = whole_space_cost(order, problem.is_standard) < iteration_cost(0, 0)
    return is_tiny and order <= _LARGEST_WHOLE and problem.space.ranks.size == 1


def can_be_whole(problem: Problem) -> bool:
    """Whether it is small enough to be searched whole."""
    order = problem.space.n * (len(problem.operators) - 1)
    if order > _LARGEST_WHOLE:
        return False
    return all(problem.space.ranks.gather(_ARRAYS * _ENTRY_BYTES * order**2 < usable_memory()))


class WholeSpace:
    """When a small problem is better searched whole.

    Switching once the run has cost as much as the switch at most doubles the better choice.
    """

    def __init__(self, Z: SearchSpace, *, is_allowed: bool) -> None:
        self._Z, self._wanted = Z, Z.wanted
        self._problem = problem = Z.problem
        self._order = problem.space.n * (len(problem.operators) - 1)
        self._is_possible = is_allowed and can_be_whole(problem)
        if self._is_possible:
            self._product_cost = product_cost(problem.space, problem.operators)

    @property
    def is_open(self) -> bool:
        return self._is_possible and not self._Z.was_whole

    def is_cheaper(self, updates: int) -> bool:
        """Than what these updates have cost: in time, and in products whatever they cost."""
        if not self.is_open:
            return False
        problem, n = self._problem, self._problem.space.n
        excess = max(operator.products for operator in problem.operators) - n
        spent = updates * iteration_cost(n, self._wanted) + excess * self._product_cost
        return excess > 0 and spent > whole_space_cost(self._order, problem.is_standard)
