"""Making the start fit for narrow steps."""

from statistics import fmean

import numpy as np

from .._linalg import blocks
from .._linalg.vector_space import reciprocal
from .._subspace.basis import Basis
from .._subspace.projected import Projected
from .._types import Array
from .completeness import RISK, Sight
from .plan import Plan
from .preconditioning import Preconditioning
from .stopping import Iterate

#: Random vectors that join a given start, to judge it by and to disturb it with.
RANDOM_GUARDS = 2
# A Ritz vector is warm if its residual is this share of a random vector's, or less.
_WARM = 0.01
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


def open_start(basis: Basis, plan: Plan, first: Iterate) -> Sight:
    """Reshape a given start, of which `first` is the iterate. Returns what the steps will see."""
    width, wanted = plan.krylov_width or plan.most_active, plan.wanted
    if not plan.has_start:
        return Sight(width, RISK)
    ritz, shares = first.ritz, first.residuals.errors / first.residuals.errors.max()
    # An eigenvector that has crossed in from outside is in the noise, and there it keeps the other
    # vectors from converging until it has taken its place.
    noise = min(min(_NOISE, _NOISE_PER_UPDATE * plan.updates) * shares[:wanted].max(), 1.0)
    is_kept = ritz.proper & (shares < _WARM) & _is_worth_keeping(plan, first)
    kept, others = ritz.vectors[:, is_kept], ritz.vectors[:, ~is_kept]
    if is_kept[:wanted].all():
        count = min(RANDOM_GUARDS, wanted, others.shape[1])
        kept[:, wanted - count : wanted] += noise * others[:, -count:]
        basis.keep(kept)
        return Sight(count, _WARM_RISK, (ritz.values - first.uncertainties)[:wanted])
    if plan.krylov_width:
        weights = np.where(np.flatnonzero(~is_kept) < wanted, 1.0, noise)
        _fold(basis, kept, others * weights, width, wanted)
    return Sight(width if noise == 1 and not is_kept.any() else 1, RISK)


def _is_worth_keeping(plan: Plan, first: Iterate) -> bool:
    """Each warm vector needs steps of its own, where one Krylov space would serve them all."""
    may_fold = 0 < plan.krylov_width < plan.wanted and plan.updates >= _UPDATES_TO_RECOVER
    return not may_fold or fmean(first.distances(plan.wanted)) < _NEAR


def _fold(basis: Basis, kept: Array, others: Array, width: int, wanted: int) -> None:
    """Replace `others` by the Krylov space of `width` sums of them."""
    sums = [others[:, first::width].sum(axis=1) for first in range(min(width, others.shape[1]))]
    basis.keep(np.column_stack([kept, *sums]))
    grow_krylov_space(basis, len(sums), wanted)


def grow_inverse_krylov_space(
    basis: Basis, plan: Plan, projected: Projected, preconditioning: Preconditioning
) -> None:
    """Extend a pencil's basis to the wanted size, along the Krylov space of its shifted inverse.

    With an exact M, the residuals of any `krylov_width` pairs lead there. The last are the largest.
    """
    space, width = basis.space, plan.krylov_width
    while basis.size < plan.wanted:
        old = basis.size
        ritz = space.ranks.agree(projected.solve, basis.grams, basis.peaks, old, 1)
        active = np.arange(max(old - width, 0), old)
        block, weights = space.empty(len(active)), ritz.weights[:, active]
        basis.apply(block, ritz.vectors[:, active], weights * basis.problem.scales(weights))
        blocks.rescale(block, block, reciprocal(space.norms(block)))
        preconditioning.apply(block, basis, ritz, active)
        basis.add(block)
        if basis.size == old:
            basis.add(space.random(width))


def grow_krylov_space(basis: Basis, width: int, size: int) -> None:
    """Extend the last `width` columns of a standard problem to at least `size` in all."""
    while basis.size < size:
        old = basis.size
        basis.add(basis.images[1][:, max(old - width, 0) : old])
        if basis.size == old:
            basis.add(basis.space.random(width))
