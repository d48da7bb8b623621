"""Remembering the best iterate, for a run that ends short."""

import numpy as np

from .._linalg import blocks
from .._subspace.basis import Basis
from .._subspace.residuals import Residuals
from .._subspace.ritz import Ritz


class BestIterate:
    """The span of the wanted vectors with the least mean residual."""

    def __init__(self, basis: Basis, wanted: int) -> None:
        self._basis, self._copy = basis, basis.space.empty(wanted)
        self._eps = basis.problem.eps
        self._norm, self._bounds = np.inf, np.full(wanted, np.inf)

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
