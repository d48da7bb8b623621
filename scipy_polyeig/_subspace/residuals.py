"""The residuals of Ritz pairs, in the iteration's units and in the user's."""

from dataclasses import dataclass

import numpy as np

from .._linalg import blocks
from .._linalg.vector_space import reciprocal
from .._types import Array
from .basis import Basis
from .ritz import Ritz, slopes_of


@dataclass(frozen=True, eq=False)
class Residuals:
    """`block` is (rows, pairs), and all else (pairs,)."""

    #: The residual vectors, times `scale`, so that their norms are the `errors`.
    block: Array
    scale: Array
    #: Normwise backward errors.
    errors: Array
    #: ``||F(lam) x||`` in the user's units, for the Ritz vectors times their `lengths`.
    norms: Array
    lengths: Array
    #: ``sum_i |lam|^(m-i) ||A_i x||`` for the unit vectors, if the gauge was asked for it.
    terms: Array
    #: How far each value may move for a unit of backward error.
    conditions: Array


class Gauge:
    """Measures residuals, in memory that each measurement takes over from the last."""

    def __init__(self, basis: Basis, *, needs_terms: bool, terms_in_users_units: bool) -> None:
        self._basis, self._problem, self._space = basis, basis.problem, basis.space
        self._needs_terms = needs_terms
        self._units_of_terms = basis.problem.units if terms_in_users_units else None
        self.scratch, self._spare = blocks.Scratch(), blocks.Scratch()

    def measure(self, ritz: Ritz, *, with_penalties: bool) -> Residuals:
        problem, units, block = self._problem, self._problem.units, self._block(self.scratch, ritz)
        needs_terms = self._needs_terms or not ritz.proper.all()
        images = self._squared_images(ritz, block) if needs_terms else []
        sizes = problem.term_sizes(ritz.weights)
        scale, lengths = reciprocal(sizes.sum(axis=0)), self._lengths(ritz, block)
        self._basis.apply(block, ritz.vectors, ritz.weights * scale)
        squares = [blocks.dots(block, block)]
        if units:
            spare = self._block(self._spare, ritz)
            squares.append(units.squared_residuals(block, spare, with_penalties=with_penalties))
        roots = np.sqrt(self._space.ranks.sum_each([*images, *squares]))
        # Without images this is a standard problem, where ||A x||^2 = lam^2 + ||r||^2, or unused.
        terms = (
            (sizes * roots[: len(images)]).sum(axis=0) if images else 2 * np.abs(ritz.weights[0])
        )
        norms = np.where(ritz.proper, roots[-1] * lengths / scale, np.inf)
        conditions = reciprocal(slopes_of(problem, ritz)) / scale
        return Residuals(block, scale, roots[len(images)], norms, lengths, terms, conditions)

    def _lengths(self, ritz: Ritz, work: Array) -> Array:
        """The factors that normalise the vectors as they are returned."""
        ones, units = np.ones(len(ritz.values)), self._problem.units
        if self._problem.kind != "polynomial":
            return 1 / np.sqrt(np.where(ritz.proper, np.abs(ritz.forms[0]), ones))
        if not units:
            return ones
        squares = units.squared_lengths(self._basis.lift(ritz.vectors, ones), work)
        return 1 / np.sqrt(self._space.ranks.sum(squares))

    def _squared_images(self, ritz: Ritz, work: Array) -> list[Array]:
        """This rank's share of ``(||A_i x_j|| / ||A_i||)^2``."""
        basis, units = self._basis, self._units_of_terms
        if self._problem.is_standard and not units:
            return []
        squares = []
        for image, factor in zip(basis.images, reciprocal(self._problem.norms)):
            if image is basis.vectors and not units:
                squares.append(np.full(work.shape[1], float(self._space.ranks.rank == 0)))
                continue
            blocks.combine(work, image[:, : len(ritz.vectors)], ritz.vectors * factor)
            if units:
                spare = self._block(self._spare, ritz)
                squares.append(units.squared_residuals(work, spare, with_penalties=False))
            else:
                squares.append(blocks.dots(work, work))
        return squares

    def _block(self, scratch: blocks.Scratch, ritz: Ritz) -> Array:
        return scratch.block(self._space.rows, len(ritz.values), self._space.dtype)
