"""Eigenpairs on their way out of the iteration."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._linalg import blocks
from .._linalg.space import Space
from .._linalg.threads import on_one_blas_thread
from .._subspace.basis import Basis
from .._subspace.residual_test import Iterate
from .._types import Array

# The reported shift keeps at least this share of the projected one's distance from the first value.
_SHIFT_CLEARANCE = 1e-6
# A unit vector with more than this squared norm outside Y is not in Y, however rough Y is.
_OUTSIDE = 0.01


@dataclass(frozen=True, eq=False)
class Pairs:
    """Eigenpairs in the user's terms and order. Vectors are (rows, pairs), the rest (pairs,)."""

    values: Array
    vectors: Array
    norms: Array
    converged: Array
    #: Bounds on the errors of the values, to first order.
    uncertainties: Array
    shift: float

    @staticmethod
    def of(
        basis: Basis,
        iterate: Iterate,
        count: int,
        converged: Array | None = None,
        *,
        vectors: bool = True,
    ) -> "Pairs":
        problem, ritz, residuals = basis.problem, iterate.ritz, iterate.residuals
        coordinates, lengths = ritz.vectors[:count, :count], residuals.lengths[:count]
        uncertainties = iterate.uncertainties[:count]
        # The other edge of the gap is unknown, so the safest point is close to this one.
        shift = ritz.shift
        if ritz.proper[0]:
            shift = max(
                shift,
                ritz.values[0]
                - max(2 * uncertainties[0], _SHIFT_CLEARANCE * (ritz.values[0] - shift)),
            )
        return Pairs(
            problem.direction * ritz.values[:count] + 0.0,
            basis.lift(coordinates, lengths) if vectors else np.empty((0, count)),
            residuals.norms[:count],
            (iterate.converged if converged is None else converged)[:count],
            uncertainties,
            float(problem.direction * shift),
        )

    def __getitem__(self, index: slice | Array) -> "Pairs":
        parts = self.values, self.vectors, self.norms, self.converged, self.uncertainties
        values, vectors, norms, converged, uncertainties = (part[..., index] for part in parts)
        return Pairs(values, vectors, norms, converged, uncertainties, self.shift)

    def without(self, known: Array, space: Space) -> "Pairs":
        """Take the pairs that the orthonormal `known` spans off the front."""
        given = known.shape[1]
        outside = self.vectors / space.norms(self.vectors).astype(known.real.dtype)
        blocks.combine(outside, known, -space.gram(known, outside), add=True)
        gram = space.gram(outside, outside)
        # Copies of the eigenvalue at the boundary are mixed: keep those farthest from Y.
        slack = self.uncertainties + self.uncertainties[given - 1]
        tied = np.flatnonzero(np.abs(self.values - self.values[given - 1]) <= slack)
        first, last = tied[0], tied[-1] + 1
        strays = gram.diagonal().real[: given if len(tied) == 1 else first] > _OUTSIDE
        if self.converged.all() and strays.any():
            raise ValueError(
                f"Y must hold the eigenvectors of the first {given} eigenvalues at this end, but "
                f"it lacks that of {self.values[strays.argmax()]:.6g}. Pass all that come before "
                "the wanted ones, or leave Y out and raise k."
            )
        pivots = space.ranks.agree(_pivots, gram[first:last, first:last])
        chosen = np.sort(pivots[: last - given]) + first
        return self[np.concatenate([chosen, np.arange(last, len(self.values))])]


@on_one_blas_thread
def _pivots(gram: Array) -> Array:
    return scipy.linalg.qr(gram, mode="r", pivoting=True)[1]
