"""Thick-restart Lanczos with locking, for a map T that is Hermitian in an inner product.

The recurrence extends a decomposition ``T Q_j = Q_j H_j + q_(j+1) b^H``, whose Ritz pairs come from
the small matrix H_j. Once Q is full, it shrinks to the best Ritz vectors and goes on from the same
next column, so it stays within one Krylov space. A *round* lasts until the wanted pairs of that
space have converged, and they are then locked.

Invariants, before each extension:

- Q is orthonormal to half of the digits, and orthogonal to the locked vectors.
- H is the projection of T to full accuracy, so the residual of a Ritz pair is ``|b^H y|``.

A space that grew from w random vectors holds only w copies of an eigenvalue. So each round is
followed by the check in `missed`, and by another round if that finds anything.

Reference: K. Wu and H. Simon, Thick-Restart Lanczos Method for Large Symmetric Eigenvalue Problems.
"""

from .._stop import Reason
from .._types import Array
from .control import LanczosControl
from .decomposition import Decomposition


def thick_restart_lanczos(
    Q: Decomposition, control: LanczosControl, start: Array | None = None, noise: float = 1.0
) -> tuple[Array, Reason]:
    """The places in `Q` of the best pairs, whose vectors it can then write anywhere.

    `start` holds first columns, of which the share `noise` is random.
    """
    control.begin_round(start, noise)
    while stride := control.next_stride():
        Q.advance(stride)
        Q.solve()
        if not control.review():
            continue
        if converged := control.converged():
            control.lock(converged)
            if (missed := control.missed_direction()) is not None:
                control.begin_round(missed)
        elif Q.is_full and control.allows_restart():
            Q.restart(control.worth_keeping())
    return control.outcome()
