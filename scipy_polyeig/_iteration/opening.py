"""Making the start fit for narrow steps."""

import numpy as np

from .._subspace.basis import Basis
from .._types import Array
from .completeness import RISK, Sight
from .plan import Plan
from .stopping import Iterate

#: Random vectors that join a given start, to judge it by and to disturb it with.
RANDOM_GUARDS = 2
# A Ritz vector is warm if its residual is this share of a random vector's, or less.
_WARM = 0.01
# Noise goes into a warm vector until its residual is this many times as large.
_NOISE = 10
# So little noise may be overlooked with about this chance.
_WARM_RISK = 1e-2


def open_start(basis: Basis, plan: Plan, first: Iterate) -> Sight:
    """Reshape a given start, of which `first` is the iterate. Returns what the steps will see."""
    width, wanted = plan.krylov_width or plan.most_active, plan.wanted
    if not plan.has_start:
        return Sight(width, RISK)
    ritz, shares = first.ritz, first.residuals.errors / first.residuals.errors.max()
    is_warm = ritz.proper & (shares < _WARM)
    warm, rough = ritz.vectors[:, is_warm], ritz.vectors[:, ~is_warm]
    if is_warm[:wanted].all():
        # An eigenvector that has crossed in from outside is in the noise, and there it keeps these
        # vectors from converging until it has taken its place.
        count = min(RANDOM_GUARDS, wanted, rough.shape[1])
        warm[:, wanted - count : wanted] += rough[:, -count:] * _NOISE * shares[:wanted].max()
        basis.keep(warm)
        return Sight(count, _WARM_RISK, (ritz.values - first.uncertainties)[:wanted])
    if plan.krylov_width:
        _fold(basis, warm, rough, width, wanted)
    return Sight(1 if is_warm.any() else width, RISK)


def _fold(basis: Basis, warm: Array, rough: Array, width: int, wanted: int) -> None:
    """Each rough column would need steps of its own, where one Krylov space holds them all."""
    sums = [rough[:, first::width].sum(axis=1) for first in range(min(width, rough.shape[1]))]
    basis.keep(np.column_stack([warm, *sums]))
    grow_krylov_space(basis, len(sums), wanted)


def grow_krylov_space(basis: Basis, width: int, size: int) -> None:
    """Extend the last `width` columns of a standard problem to at least `size` in all."""
    while basis.size < size:
        old = basis.size
        basis.add(basis.images[1][:, max(old - width, 0) : old])
        if basis.size == old:
            basis.add(basis.space.random(width))
