"""When to stop trusting the images that the basis has carried along."""

import numpy as np

from .._subspace.basis import Basis
from .._types import Array
from .plan import Plan
from .stopping import Iterate

# A residual within this factor of the error that it has inherited may be mostly that error.
_INHERITED_MARGIN = 10
# A larger power of two would overflow.
_MOST_DOUBLINGS = 1000


class Drift:
    def __init__(self, basis: Basis, plan: Plan) -> None:
        self._basis, self._wanted = basis, slice(plan.wanted)
        self._tolerated_growth = 2.0 ** min(plan.restart_control, _MOST_DOUBLINGS)
        self._lowest_error = np.inf
        #: The fraction of the allowed error to aim at, lowered when fresh products disagree.
        self._aim = 1.0

    def unfinished(self, iterate: Iterate) -> Array:
        """Which pairs, guards included, need more work."""
        return ~iterate.ritz.proper | (iterate.residuals.errors > self._aim * iterate.allowed)

    def calls_for_refresh(self, iterate: Iterate) -> bool:
        """If the residuals have grown by `restartControl`, or are down to inherited errors."""
        residuals, wanted = iterate.residuals, self._wanted
        errors = residuals.errors[wanted]
        self._lowest_error = min(self._lowest_error, errors.mean())
        inherited = (self._basis.inherited_errors(iterate.ritz.weights) * residuals.scale)[wanted]
        grew = errors.mean() > self._tolerated_growth * self._lowest_error
        return bool(grew or (errors < _INHERITED_MARGIN * inherited).any())

    def note_refresh(self, *, seemed_finished: bool) -> None:
        """Take note of fresh products that did not meet the tolerance."""
        self._lowest_error = np.inf
        if seemed_finished:
            self._aim /= 2
