"""The range of an M that may project: whether it is a proper subspace, and what lies in it.

A vector lies in the range if sums of M's answers can come near it. They are found as by a
preconditioned iteration, which needs M to be neither Hermitian, nor definite, nor linear. Outside
the range the distance soon stops falling, while that of one of M's own answers goes on.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import TypeAlias

import numpy as np

from .._lanczos.missed import RISK
from .._linalg import blocks
from .._linalg.orthonormal import orthonormal_range, orthonormalize
from .._linalg.space import Space
from .._linalg.threads import on_one_blas_thread
from .._operators.operator import Operator
from .._problem.problem import Problem
from .._subspace.basis import Basis
from .._types import Array

#: Takes a block to a new one: M times it, with any positive factor in each column.
Product: TypeAlias = Callable[[Array], Array]
# One vector is in the range, and another is not, if their distances differ by this factor. It
# leaves room for a projection that comes from an inner iteration.
_APART = 1e-4
# A distance has stopped falling if it has kept this share while the steps have doubled.
_STALLED = 0.9
# The distances are compared after so many steps. An M that has separated nothing by the last is too
# weak to be told from one of full rank.
_STEPS = (2, 4, 8, 16, 32, 64, 128)
# A search direction may be off by this much.
_ROUGHLY = 0.01
# M's answer to a null vector would be all leak, so it gets this much of a random one besides.
_DITHER = 1e-4


def lies_in_proper_range(M: Product, problem: Problem, vector: Array) -> bool:
    """Whether the range of M holds this column, but not a random one."""
    space = problem.space
    columns = vector, space.random(1), _generic_answer(M, problem)
    given, random, control = (_Approach(M, problem, column) for column in columns)
    for steps in _STEPS:
        before, outside = random.distance(steps // 2), random.distance(steps)
        if outside * space.n**0.5 < RISK:
            return False
        if outside > _STALLED * before or steps == _STEPS[-1]:
            inside = control.distance(steps)
            if inside < _APART * outside:
                return given.distance(2 * steps, _APART * outside) < _APART * outside
            if inside ** (_STEPS[-1] / steps) > _APART:  # at this rate it would never get there
                return False
    return False


def purified(
    M: Product, problem: Problem, block: Array, *, roughly: bool = False
) -> tuple[Array, Array]:
    """Vectors in the range of M that are near these columns, and the relative distances.

    `roughly` is enough for search directions.
    """
    columns, distances = [], []
    for column in np.hsplit(block, block.shape[1]):
        approach, enough = _Approach(M, problem, column), _ROUGHLY * roughly
        for steps in _STEPS[: 3 if roughly else None]:
            distance = approach.distance(steps, enough)
            if distance > _STALLED * approach.distance(steps // 2, enough):
                break
        columns.append(approach.column - approach.rest)
        distances.append(distance)
    return np.hstack(columns), np.array(distances)


def purify_new_columns(M: Product, basis: Basis, count: int) -> Array:
    """Those in the vacancy of the `basis`, in place. Returns their squared norms.

    Orthogonalising them magnifies their leaks, so that comes first.
    """
    space, pure = basis.space, np.zeros((basis.space.rows, count), basis.space.dtype)
    if left := orthonormalize(space, basis.vectors, basis.size, count):
        pure[:, :left] = purified(M, basis.problem, basis.vacancy(left), roughly=True)[0]
    return space.ranks.sum(blocks.assign(basis.vacancy(count), pure))[0]


def basis_of_range(M: Product, problem: Problem) -> Array:
    """An orthonormal one, for a problem that is small enough to be searched whole."""
    space = problem.space
    # One of the coefficients suits M, be it a projection or an inverse.
    answers = reduce(add, (_answers(M, space, op, space.n) for op in problem.operators))
    basis = blocks.copy(answers)
    basis = basis[:, : orthonormalize(space, basis, 0, space.n)]
    directions = space.ranks.agree(_above_noise, space.gram(basis, answers), problem.eps)
    return blocks.lifted(basis, directions.astype(basis.dtype))


@on_one_blas_thread
def _above_noise(matrix: Array, eps: float) -> Array:
    """The left singular vectors before the widest gap, which may be that down to rounding."""
    directions, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    sizes = np.maximum(np.append(sizes, 0), eps * sizes[0])
    return directions[:, : (sizes[:-1] / sizes[1:]).argmax() + 1]


def _generic_answer(M: Product, problem: Problem) -> Array:
    """One of M's answers, less the few directions that a strong M puts into all of them."""
    space = problem.space
    first, second = (_answers(M, space, problem.operators[-1], 1) for _ in range(2))
    return second - first * space.gram(first, second).astype(space.dtype)


def _answers(M: Product, space: Space, operator: Operator, count: int) -> Array:
    """Unit columns: M times the products of `operator` with random vectors."""
    images = space.empty(count)
    operator.apply_in_parts(images, space.random(count), 1)
    answers = M(images)
    return blocks.copy(answers, space.unit_factors(answers))


class _Approach:
    """Takes sums of M's answers away from a column, which is first brought to unit length.

    M may be a bare projection or an inverse, so it gets the rest as it is and times each
    coefficient. The last step is searched again, as in LOCG.
    """

    def __init__(self, M: Product, problem: Problem, column: Array) -> None:
        self._M, self._problem, self._space = M, problem, problem.space
        self.column = blocks.copy(column)
        self.column *= self._space.unit_factor(self.column)
        self.rest = self.column.copy()
        self._last_step, self._distances = self._space.empty(0), [1.0]

    def distance(self, steps: int, enough: float = 0.0) -> float:
        """After so many steps in all, or as soon as it is small `enough`."""
        enough = max(enough, self._problem.rounding)
        while len(self._distances) <= steps and self._distances[-1] >= enough:
            self._step()
        return self._distances[: steps + 1][-1]

    def _step(self) -> None:
        problem, space, rest = self._problem, self._space, self.rest
        noise = space.random(1)
        unit = rest * space.unit_factor(rest) + _DITHER * space.unit_factor(noise) * noise
        given = [operator(unit.copy()).copy() for operator in problem.operators]
        if problem.scaling:  # M then gets the rest in the user's units
            given.append(problem.scaling.multiplied(problem.scaling.multiplied(unit)))
        elif not problem.operators[0].is_identity:
            given.append(unit)
        answers = np.hstack([self._last_step, self._M(np.hstack(given))])
        # What dependent answers leave of each other is rounding, and not in the range.
        span = orthonormal_range(space, answers, problem.eps**0.75)
        self._last_step = np.zeros_like(rest)
        if span.shape[1]:
            blocks.combine(self._last_step, span, space.gram(span, rest))
        rest -= self._last_step
        self._distances.append(float(space.norms(rest)[0]))
