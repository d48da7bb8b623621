"""Zero modes, such as Goldstone's or a free rotor's, which all but close the gap.

They leave ``S(mu)`` with a null space, and that matrix is the inner product of the recurrence. So
slicing can neither tell them apart, nor see how much of them its other vectors hold. It passes
over them, and cleans its vectors by their residuals.
"""

from dataclasses import dataclass

import numpy as np

from .._linalg.inertia import Inertia
from .._linalg.space import Space
from .._linalg.threads import on_one_blas_thread
from .._types import DOUBLE_EPS, Array

# Null vectors are softer than the first figure, and stand out from the next by the second.
_SOFT, _APART = DOUBLE_EPS**0.5, DOUBLE_EPS**-0.25
_FIRST_WIDTH = 4


@dataclass(frozen=True, eq=False)
class ZeroModes:
    #: (n, any): the null space of S(mu).
    vectors: Array
    #: A distance from mu between their values and the next, in units of a typical eigenvalue.
    reach: float

    @on_one_blas_thread
    def take_out(self, block: Array, matrices: list[Array], weights: Array, rows: Array) -> None:
        """As much as leaves the least residuals, which have `weights` (terms, pairs)."""
        pushed = np.array([rows * (matrix @ self.vectors) for matrix in matrices])
        residuals = rows * sum(w * (matrix @ block) for w, matrix in zip(weights, matrices))
        ridge = DOUBLE_EPS * np.eye(self.vectors.shape[1])  # or rounding would decide how much
        for column, residual, own in zip(block.T, residuals.T, weights.T):
            images = np.tensordot(own, pushed, 1)
            adjoint = images.conj().T
            column -= self.vectors @ np.linalg.solve(adjoint @ images + ridge, adjoint @ residual)


def zero_modes_of(space: Space, definite: Inertia) -> ZeroModes | None:
    """By inverse iteration with S(mu). The low modes of a stiff structure do not stand out."""
    sizes, width = definite.sizes[:, None], _FIRST_WIDTH
    while True:
        block = space.random(min(width, space.n)).real.astype(definite.dtype)
        for _ in range(2):
            block, triangle = _qr(sizes * definite.solve(sizes * block))
        stiffness = np.sort(1 / np.abs(triangle.diagonal()))
        jumps = np.flatnonzero((stiffness[1:] > _APART * stiffness[:-1]) & (stiffness[:-1] < _SOFT))
        if len(jumps):  # a defective value moves by the square root of a change
            count = jumps[-1] + 1
            return ZeroModes(
                block[:, :count] / sizes, stiffness[count - 1 : count + 1].prod() ** 0.25
            )
        if width >= space.n or not stiffness[-1] < min(_SOFT, _APART * stiffness[0]):
            return None
        width *= 2


_qr = on_one_blas_thread(np.linalg.qr)
