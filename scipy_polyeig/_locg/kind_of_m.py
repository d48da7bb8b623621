"""What the user's M is: a multiple of the identity, a diagonal, an inverse, or a projection.

These are facts of a call. Each is found by products with M, when the run first depends on it, and
is then kept. Nothing else in the iteration guesses at them.
"""

from math import copysign
from typing import NamedTuple

import numpy as np

from .._lanczos.missed import RISK
from .._linalg import blocks
from .._linalg.orthonormal import orthonormalize, project_out
from .._linalg.space import Space, reciprocal
from .._problem.problem import Problem
from .._types import Array
from .range_of_m import Product, lies_in_proper_range

# An M that is this near a multiple of the identity saves at most a third of the products, which is
# less than blocks cost beside one Krylov space.
_CONTRACTION = 0.4
# An inverse undoes F to this share of a random vector. Multigrid mostly leaves more.
_INVERSE_MISFIT = 0.03
# Rows of its answers that are this share of the largest get no help from it.
_FAINT = 1e-6


class Form(NamedTuple):
    """What one product of M with each coefficient shows."""

    #: (rows,): the entries of M, up to a positive factor, if it is diagonal.
    diagonal: Array | None
    #: Whether M is all but the inverse of F at some shift, which may lie inside the spectrum.
    is_inverse: bool
    #: Whether it has been shown to have no null space.
    has_full_rank: bool
    #: Whether the search may overlook some rows: M all but ignores them, as one that was made for
    #: other units does, or it gives them the opposite sign.
    neglects_rows: bool
    #: Those products, as unit columns.
    answers: Array


class KindOfM:
    """The tests of one call's M, and their results. A varying M is tested at one value only."""

    def __init__(self, problem: Problem, start: Array | None) -> None:
        """`start` mixes the columns of X. It is None without X, or if M cannot be a projection."""
        self._problem, self._start = problem, start
        #: The answer of `confines`, or None while that would take a test.
        self.confined: bool | None = None if start is not None else False
        self._form: Form | None = None
        self._signs: set[bool] = set()

    def form(self, M: Product) -> Form:
        if self._form is None:
            self._form = _form_of(M, self._problem)
            if self._form.has_full_rank:
                self.confined = False
        return self._form

    def confines(self, M: Product) -> bool:
        """Whether M projects and X lies in its range, as for Maxwell's equations.

        The pairs of that range are then wanted, so all that joins the search must come from M.
        """
        if self.confined is None and not self.form(M).has_full_rank:
            assert self._start is not None
            self.confined = lies_in_proper_range(M, self._problem, self._start)
        return bool(self.confined)

    def release(self) -> None:
        """The range of M has proved not to be invariant, so it holds no eigenpairs to be found."""
        self.confined = False

    def note_forms(self, forms: Array) -> None:
        """Take note of some values of ``r^H M r``."""
        self._signs.update(form > 0 for form in forms.tolist() if form)

    @property
    def is_indefinite(self) -> bool:
        """Whether that has been proved. Such an M leads to the nearest value, not to the end."""
        return len(self._signs) > 1


def is_nearly_a_scalar(M: Product, space: Space) -> bool:
    """Whether Richardson's iteration shows so small a condition that a linear M can save little.

    It would stall on any null vector, negative direction or outlier. A useful M fails the first
    step.
    """
    error, left, factor = space.random(1), space.n**0.5, None
    error *= space.unit_factor(error)
    while left > RISK:
        image = M(error)
        if factor is None:
            factor = copysign(space.unit_factor(image), space.dots(error, image)[0])
        blocks.blend(error, image, -factor, keep=1.0)
        if not (norm := float(space.norms(error)[0])) <= _CONTRACTION:
            return False
        error, left = error / (norm or 1.0), left * norm
    return True


def _form_of(M: Product, problem: Problem) -> Form:
    space = problem.space
    vector, *images = (sample[:, :1] for sample in problem.probe.samples)
    given = np.hstack(images)
    blocks.rescale(given, given, space.unit_factors(given))
    answers = M(given)
    blocks.rescale(answers, answers, space.unit_factors(answers))
    least, most = space.extremes(np.abs(answers).sum(axis=1))
    has_faint_rows = least <= _FAINT * most
    before, after = (_sine(space, block[:, -1:], block[:, :1]) for block in (given, answers))
    # On parallel columns, any M looks diagonal.
    if before > problem.eps**0.25 and (diagonal := _diagonal(problem, given, answers)) is not None:
        lowest, highest = space.extremes(diagonal)
        return Form(diagonal, False, least > 0, has_faint_rows or lowest < 0 < highest, answers)
    # The inverse of a sum of the coefficients takes that sum's image back to the vector. But at a
    # shift very near an eigenvalue, it leaves only that eigenvector in every answer.
    misfit = _sine(space, vector, answers)
    is_inverse = after < _INVERSE_MISFIT * before or misfit < _INVERSE_MISFIT
    return Form(None, is_inverse, misfit * space.n**0.5 < RISK, has_faint_rows, answers)


def _sine(space: Space, column: Array, block: Array) -> float:
    """Of the angle between a unit column and the span of a block."""
    span, rest = blocks.copy(block), blocks.copy(column)
    span = span[:, : orthonormalize(space, span, 0, span.shape[1])]
    if span.shape[1]:
        project_out(space, rest, span)
    return float(space.norms(rest)[0])


def _diagonal(problem: Problem, given: Array, answers: Array) -> Array | None:
    """The ratios of the `answers` to the `given` columns, if they are the same in each column."""
    space = problem.space
    left, right = answers[:, :1] * given[:, -1:], answers[:, -1:] * given[:, :1]
    # Row by row, so that a few large entries cannot speak for the others.
    weights = reciprocal(np.abs(left) + np.abs(right)).astype(left.real.dtype)
    left, right = left * weights, right * weights
    factor = float(space.dots(right, left)[0] * reciprocal(space.dots(right, right))[0])
    misfits = np.abs(left - factor * right)
    if not space.extremes(misfits)[1] < problem.eps**0.25 * min(factor, 1.0):
        return None
    columns = given[:, [0, -1]]
    forms = (columns.conj() * answers[:, [0, -1]]).real @ [1.0, factor]
    return forms * reciprocal((np.abs(columns).astype(np.float64) ** 2).sum(axis=1))
