"""When to stop trusting the images that the basis has carried along."""

import numpy as np

from .._subspace.basis import Basis
from .._types import Array
from .plan import Plan
from .stopping import Iterate

# A residual within this factor of an error in the basis may be mostly that error.
_MARGIN = 10
# A larger power of two would overflow.
_MOST_DOUBLINGS = 1000


class Drift:
    def __init__(self, basis: Basis, plan: Plan) -> None:
        self._basis, self._wanted = basis, plan.wanted
        self._tolerated_growth = 2.0 ** min(plan.restart_control, _MOST_DOUBLINGS)
        self._lowest_error = self._blur = np.inf
        #: The fraction of the allowed error to aim at, lowered when fresh products disagree.
        self._aim = 1.0

    def unfinished(self, iterate: Iterate) -> Array:
        """Which pairs, guards included, need more work."""
        return ~iterate.ritz.proper | (iterate.residuals.errors > self._aim * iterate.allowed)

    def calls_for_refresh(self, iterate: Iterate) -> bool:
        """If the residuals have grown by `restartControl`, or errors in the basis begin to show."""
        basis, weights, wanted = self._basis, iterate.ritz.weights, self._wanted
        errors, margin = iterate.residuals.errors, _MARGIN * iterate.residuals.scale
        if (iterate.allowed < margin * basis.orthogonality_errors(weights))[:wanted].any():
            basis.tighten()
            return True
        self._lowest_error = min(self._lowest_error, errors[:wanted].mean())
        if errors[:wanted].mean() > self._tolerated_growth * self._lowest_error:
            return True
        is_inherited = (errors < margin * basis.inherited_errors(weights))[:wanted].any()
        return bool(is_inherited) or self._values_are_blurred(iterate)

    def _values_are_blurred(self, iterate: Iterate) -> bool:
        """Among unbalanced rows, rough columns blur the values long before residuals show it.

        A refresh is rid of those columns. If new ones are as rough, it is not tried again.
        """
        problem, errors = self._basis.problem, self._basis.gram_errors(iterate.ritz.weights)
        is_blurred = errors * iterate.residuals.scale > problem.eps**0.25 * iterate.spread
        if (
            problem.is_balanced
            or not is_blurred[0]
            or not iterate.spread[0]
            or _MARGIN * errors[0] > self._blur
        ):
            return False
        self._blur = errors[0]
        return True

    def note_refresh(self, *, seemed_finished: bool) -> None:
        """Take note of fresh products that did not meet the tolerance."""
        self._lowest_error = np.inf
        if seemed_finished:
            self._aim /= 2
