"""When to stop trusting the images that the basis has carried along."""

from sys import float_info

import numpy as np

from .._progress.stopping import Iterate
from .._subspace.basis import Basis
from .plan import Plan

# A residual within this factor of an error in the basis may be mostly that error.
_MARGIN = 10


class Drift:
    def __init__(self, basis: Basis, plan: Plan) -> None:
        self._basis, self._wanted, self._grows = basis, plan.wanted, plan.grows
        self._tolerated_growth = 2.0 ** min(plan.restart_control, float_info.max_exp - 1)
        self._lowest_error = self._blur = np.inf

    def is_negligible(self, iterate: Iterate) -> bool:
        """Whether the wanted images are as good as fresh ones, which one product can tell.

        That pays after narrow steps, where a product for each pair is a large share of them all.
        """
        basis, problem = self._basis, self._basis.problem
        if not self._grows or self._wanted == 1 or basis.constraint or problem.units:
            return False
        if iterate.allowed[: self._wanted].min() < _MARGIN**2 * problem.rounding:
            return False
        errors = basis.image_errors(self._wanted)
        return bool((errors <= problem.rounding * problem.cautious_norms).all())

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
        return bool((errors < margin * basis.inherited_errors(weights))[:wanted].any())

    def values_are_blurred(self, iterate: Iterate) -> bool:
        """Among unbalanced rows, rough columns blur the values long before residuals show it.

        A refresh without guards is rid of them. If new ones are as rough, it is not tried again.
        """
        problem = self._basis.problem
        if problem.is_balanced:
            return False
        error, spread = self._basis.gram_errors(iterate.ritz.weights)[0], iterate.spread[0]
        is_blurred = 0 < problem.eps**0.25 * spread < error * iterate.residuals.scale[0]
        if not is_blurred or _MARGIN * error > self._blur:
            return False
        self._blur = error
        return True

    def note_refresh(self) -> None:
        self._lowest_error = np.inf
