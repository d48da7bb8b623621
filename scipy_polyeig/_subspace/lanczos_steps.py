"""Extending the basis of a standard problem along one Krylov space, by Lanczos's recurrence.

Three terms make a new column orthogonal to all others, until rounding has grown too large. A random
combination of the basis measures that at the price of one column, so few steps pass over them all.
"""

import numpy as np

from .._linalg import blocks
from .._linalg.vector_space import reciprocal
from .._types import Array, epsilon
from .basis import Basis

# Errors in the basis add up over a run, so each stays this far below the residuals aimed at.
_MARGIN = 1e-3
# However loose those are, columns stay orthogonal to this share of the digits.
_LEAST_DIGITS = 0.7
# A projection that takes away more than this share of the squared norm is done again.
_CANCELLATION, _MOST_PASSES = 0.1, 3
# A remainder of this many rounding units is noise: the Krylov space is invariant.
_BREAKDOWN = 10


class LanczosSteps:
    def __init__(self, basis: Basis, start: Array, goal: float) -> None:
        """Begin with the column `start`. `goal` is the least backward error that matters."""
        self._basis, self._space = basis, basis.space
        space, capacity = basis.space, basis.size + basis.room
        self._allowed_overlap = min(_MARGIN * goal, epsilon(space.dtype) ** _LEAST_DIGITS)
        basis.neglected = max(basis.neglected, self._allowed_overlap)
        # Remainders are scaled to a norm of about 1, so that no square overflows.
        self._unit = float(reciprocal(basis.problem.norms[1]))
        self._gram = np.zeros((capacity, capacity), basis.grams.dtype)
        self._first = self._size = basis.size
        #: The part of the last image that lies outside the basis, and the random combination.
        self._rest, self._witness = space.empty(1), space.empty(1)
        self._signs = np.random.default_rng(0).choice([-1.0, 1.0], capacity)
        blocks.combine(self._witness, basis.columns, self._signs[: basis.size, None])
        blocks.rescale(self._rest, start, reciprocal(space.norms(start)))
        self._norm, self._must_project = self._project()[1], True

    @property
    def can_advance(self) -> bool:
        return self._size < len(self._gram) and self._norm > _BREAKDOWN * epsilon(self._space.dtype)

    def advance(self, steps: int) -> float:
        """Add up to `steps` columns. Returns the norm of the last image outside the basis."""
        old = self._size
        while self.can_advance and self._size < old + steps:
            self._step()
        self._basis.grow([self._gram[: self._size, old : self._size]])
        return self._norm / self._unit

    def _step(self) -> None:
        space, rest, unit, j = self._space, self._rest, self._unit, self._size
        vector, image = (_column(block, j) for block in self._basis.images)
        blocks.blend(vector, rest, 1 / self._norm)
        blocks.blend(self._witness, vector, self._signs[j], keep=1.0)
        self._basis.problem.operators[1].apply_into(image, vector)
        self._size += 1

        column, third_term = self._gram[: j + 1, j], None
        column[j] = diagonal = space.dots(vector, image)[0]
        if j > self._first:
            column[j - 1], previous = self._norm / unit, _column(self._basis.vectors, j - 1)
            third_term = blocks.real_rows(np.array([-self._norm]), previous), previous
        blocks.blend(rest, image, unit, plus=(-diagonal * unit, vector), source=third_term)

        own = [blocks.dots(rest, rest), blocks.dots(self._witness, rest)]
        (square,), (overlap,) = space.ranks.sum_each(own)
        self._norm = float(np.sqrt(square))
        is_lost = not abs(overlap) <= self._allowed_overlap * self._norm
        if is_lost or self._must_project or self._basis.constraint:
            overlaps, self._norm = self._project()
            column += overlaps / unit
        # The recurrence carries two columns, so the next must be mended too.
        self._must_project = is_lost and not self._must_project
        self._gram[j, :j] = column[:j].conj()

    def _project(self) -> tuple[Array, float]:
        """Take all columns out of the remainder. Returns the overlaps, and the norm left."""
        basis, rest, whole = self._basis, self._rest, self._basis.vectors[:, : self._size]
        total = np.zeros(self._size, self._gram.dtype)
        for _ in range(_MOST_PASSES):
            removed = basis.constraint.project(rest)[0] if basis.constraint else 0.0
            overlaps, square = self._space.gram(whole, rest), self._space.dots(rest, rest)[0]
            blocks.combine(rest, whole, -overlaps, add=True)
            total += overlaps[:, 0]
            inside = (np.abs(overlaps) ** 2).sum()
            if not inside + removed > _CANCELLATION * square:
                return total, float(np.sqrt(square - inside))
        return total, 0.0


def _column(block: Array, j: int) -> Array:
    """As a contiguous block of its own."""
    return block[:, j].reshape(-1, 1)
