"""Making the start fit for narrow steps."""

from statistics import fmean

import numpy as np

from .._krylov.count import RISK
from .._subspace.basis import Basis
from .._types import Array
from .completeness import Sight
from .plan import Plan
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


def open_start(basis: Basis, plan: Plan, first: Iterate) -> tuple[Array | None, Sight]:
    """Reshape a given start, of which `first` is the iterate.

    Returns the columns from which a Krylov space should grow, if any, and what the steps will see.
    """
    width, wanted = plan.krylov_width or plan.most_active, plan.wanted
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
        return None, Sight(count, _WARM_RISK, (ritz.values - first.uncertainties)[:wanted])
    sight = Sight(width if noise == 1 and not is_kept.any() else 1, RISK)
    if not plan.krylov_width:
        return None, sight
    sums = _folded(ritz.vectors * np.where(np.arange(len(is_kept)) < wanted, 1.0, noise), width)
    return basis.lift(sums, np.ones(sums.shape[1])), sight


def _is_worth_keeping(plan: Plan, first: Iterate) -> bool:
    """Each warm vector needs steps of its own, where one Krylov space would serve them all."""
    if plan.krylov_width == plan.wanted == 1:
        return False
    may_fold = 0 < plan.krylov_width < plan.wanted and plan.updates >= _UPDATES_TO_RECOVER
    return not may_fold or fmean(first.distances(plan.wanted)) < _NEAR


def _folded(vectors: Array, width: int) -> Array:
    """At most `width` sums of them, whose Krylov space will hold them all."""
    firsts = range(min(width, vectors.shape[1]))
    return np.column_stack([vectors[:, first::width].sum(axis=1) for first in firsts])
