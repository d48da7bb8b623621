"""Noticing when the copies of an eigenvalue begin to spoil each other."""

from collections import deque

import numpy as np

from .._linalg import blocks
from .._types import Array
from .basis import Basis
from .refinement import refined, value_noise
from .ritz import Ritz

# Progress falters if the worst residual has not halved in this many steps.
_FALTERS_AFTER = 2


class Ties:
    """Copies tie once their residuals are down to the root of rounding, and progress falters.

    Refining any sooner would only disturb a run that converges fast.
    """

    def __init__(self, basis: Basis, wanted: int) -> None:
        self._basis, self._wanted = basis, wanted
        #: The least backward error of the wanted pairs that have yet to converge, if any have.
        self._closest = np.inf
        self._worst_errors = deque([np.inf], maxlen=_FALTERS_AFTER + 1)
        self.are_likely = False

    def observe(self, errors: Array, converged: Array) -> None:
        """Take note of an iterate's backward errors."""
        errors, converged = errors[: self._wanted], converged[: self._wanted]
        self._closest = errors[~converged].min(initial=errors.max())
        self._worst_errors.append(errors.max())
        falters = 2 * self._worst_errors[-1] > self._worst_errors[0]
        is_close = self._closest**2 < self._basis.problem.rounding
        self.are_likely = is_close and (self.are_likely or falters)

    def untangled(self, ritz: Ritz, scratch: blocks.Scratch) -> Ritz:
        basis, wanted = self._basis, self._wanted
        if not self.are_likely or basis.size <= wanted:
            return ritz
        noise = value_noise(basis, ritz, wanted)
        better = refined(basis, ritz, noise, wanted, self._closest, scratch)
        if better:
            basis.tighten()  # ties trade places with new columns, so any loss would compound
        return better or ritz
