"""A pencil's A with some eigenvalues moved, and all eigenvectors left as they are."""

import numpy as np

from .._linalg import blocks
from .._linalg.vector_space import Space
from .._types import Array
from .operator import Operator


class DeflatedOperator(Operator):
    """``A + B X diag(moves) inv(X^H B X) X^H B``, for B-orthogonal eigenvectors X (Hotelling)."""

    is_identity = False
    is_explicit = False

    def __init__(
        self, space: Space, A: Operator, B: Operator, vectors: Array, moves: Array
    ) -> None:
        super().__init__(A.name)
        self._space, self._A, self._pushed = space, A, space.empty(len(moves))
        vectors = np.array(vectors, space.dtype, order="C")
        B.apply_in_parts(self._pushed, vectors, 1)
        self._weights = (moves / space.dots(vectors, self._pushed))[:, None]

    def uncounted(self, block: Array) -> Array:
        overlaps, image = self._space.gram(self._pushed, block), blocks.copy(self._A(block))
        blocks.combine(image, self._pushed, self._weights * overlaps, add=True)
        return image
