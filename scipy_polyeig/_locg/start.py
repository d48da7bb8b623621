"""The first basis, and what narrow steps make of a given start."""

from statistics import fmean
from typing import NamedTuple

import numpy as np

from .._lanczos.missed import RISK
from .._linalg.space import reciprocal
from .._problem.equilibration import has_hidden_light_part
from .._subspace.basis import Basis
from .._subspace.residual_test import Iterate
from .._types import Array
from .missed import UNRESOLVED, Resolution
from .plan import Plan

#: Random vectors that join a given start, to judge it by and to disturb it with.
RANDOM_GUARDS = 2
# A Ritz vector is warm if its residual is this share of a random vector's, or less.
_WARM = 0.01
# From this share on, it is as good as random.
_ROUGH = 0.1
# Noise goes into a warm vector until its residual is this many times as large, but no more than a
# short run can take out again.
_NOISE, _NOISE_PER_UPDATE = 10, 0.5
# So little noise may be overlooked with about this chance.
_WARM_RISK = 1e-2
# Drawing a vector out of a Krylov space takes as many steps as it would need by itself to gain this
# much in the logarithm of its residual.
_NEAR = 7
# A run of fewer updates might end before that is done, with nothing gained.
_UPDATES_TO_RECOVER = 50


class Opening(NamedTuple):
    resolution: Resolution
    #: The columns from which a Krylov space should grow, or else the coordinates to go on with.
    start: Array | None = None
    disturbed: Array | None = None


def lay_start(basis: Basis, plan: Plan, start: list[Array], *, uses_probe: bool) -> None:
    """Fill an empty basis, unless Lanczos's recurrence is going to."""
    if plan.is_opened:
        return
    if uses_probe:  # its random vectors come with their products
        basis.adopt(*basis.problem.probe.samples)
    elif plan.grows and plan.has_start:
        basis.add(basis.space.random(RANDOM_GUARDS))
    if plan.grows and not plan.has_start:
        least = plan.wanted
    else:
        least = plan.kept if plan.eager_guards else min(basis.size + plan.wanted, plan.kept)
    for block in start:
        basis.add(block)
    basis.fill_up(max(least, plan.wanted))


def may_miss_a_value(basis: Basis, plan: Plan, first: Iterate) -> bool:
    """Whether the steps may overlook an eigenvalue altogether, so that only a count can tell.

    An eigenvector that has crossed in since a warm start was made need not be in it at all.
    """
    if not plan.counts:
        return False
    errors = first.residuals.errors
    is_warm = len(errors) == plan.wanted or errors[: plan.wanted].min() < _ROUGH * errors.max()
    return (plan.has_start and is_warm) or has_hidden_light_part(basis.problem)


def open_start(basis: Basis, plan: Plan, first: Iterate) -> Opening:
    """What to make of a given start, of which `first` is the iterate."""
    width, wanted = plan.krylov_width or plan.most_active, plan.wanted
    if not (plan.has_start and plan.updates) or first.converged[:wanted].all():
        copies = wanted if plan.has_start else width
        return Opening(
            UNRESOLVED if may_miss_a_value(basis, plan, first) else Resolution(copies, RISK)
        )
    ritz, shares = first.ritz, first.residuals.errors * reciprocal(first.residuals.errors.max())
    is_kept = ritz.proper & (shares < _WARM) & _is_worth_keeping(plan, first)
    # Without a count, an eigenvector that has crossed in must be in the noise. There it keeps the
    # other vectors from converging until it has taken its place.
    noise = min(min(_NOISE, _NOISE_PER_UPDATE * plan.updates) * shares[:wanted].max(), 1.0)
    if plan.krylov_width and not is_kept[:wanted].all():
        weights = np.where(np.arange(len(is_kept)) < wanted, 1.0, 1.0 if plan.counts else noise)
        sums = _folded(ritz.vectors * weights, width)
        return Opening(Resolution(1, RISK), start=basis.lift(sums, np.ones(sums.shape[1])))
    if may_miss_a_value(basis, plan, first):
        return Opening(UNRESOLVED)
    if not is_kept[:wanted].all():
        return Opening(Resolution(width if noise == 1 and not is_kept.any() else 1, RISK))
    kept, others = ritz.vectors[:, is_kept], ritz.vectors[:, ~is_kept]
    count = min(RANDOM_GUARDS, wanted, others.shape[1])
    kept[:, wanted - count : wanted] += noise * others[:, -count:]
    return Opening(Resolution(count, _WARM_RISK), disturbed=kept)


def _is_worth_keeping(plan: Plan, first: Iterate) -> bool:
    """Each warm vector needs steps of its own, where one Krylov space would serve them all."""
    may_fold = plan.krylov_width and plan.updates >= _UPDATES_TO_RECOVER
    return not may_fold or fmean(first.distances(plan.wanted)) < _NEAR


def _folded(vectors: Array, width: int) -> Array:
    """At most `width` sums of them, whose Krylov space will hold them all."""
    firsts = range(min(width, vectors.shape[1]))
    return np.column_stack([vectors[:, first::width].sum(axis=1) for first in firsts])
