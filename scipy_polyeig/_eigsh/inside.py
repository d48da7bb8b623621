"""Eigenvalues inside the spectrum, which the shifted inverse moves to the ends of its own."""

import numpy as np

from .._subspace.block_lanczos import BlockLanczos, lanczos_width
from .._types import Array, epsilon
from .pencil import Found, Pencil
from .solves import shifted_solver
from .two_sided import TwoSidedSearch
from .wanted import Wanted

# The pencil measures a residual in another norm than the recurrence, which may differ this much.
_SLACK = 100


def nearest(pencil: Pencil, wanted: Wanted) -> Found:
    """The wanted pairs, whose scores are inverted."""

    def goals(thetas: Array) -> Array:
        """SciPy's test, or a residual of the pencil that is rounding."""
        return np.abs(thetas) * np.maximum(pencil.tol, pencil.rounding * np.abs(thetas))

    solver = shifted_solver(pencil, wanted.centre)
    # A copy, since a solve may multiply by B too, which may reuse its buffer.
    mass = None if pencil.B.is_identity else lambda block: pencil.B(block).copy()
    width = lanczos_width(solver.width, wanted.k)
    lanczos = BlockLanczos(
        pencil.space,
        solver.quick,
        mass,
        width,
        wanted.k,
        exact=solver.exact,
        may_be_singular=bool(mass),
    )
    search = TwoSidedSearch(lanczos, wanted, goals)
    search.run(pencil.steps)
    thetas, vectors, converged = search.answer()
    if search.is_finished and np.count_nonzero(thetas) < wanted.k:
        raise ValueError(
            f"There are fewer than k = {wanted.k} finite eigenvalues, since {pencil.B.name} has a "
            "lower rank, or else it is not positive semidefinite. Lower k."
        )
    found = Found(solver.shift + 1 / thetas, vectors, converged)
    return found if pencil.shifted_inverse else _checked(pencil, found, solver.shift)


def _checked(pencil: Pencil, found: Found, shift: float) -> Found:
    """The recurrence takes its solves on trust, so the pencil has the last word."""
    space, vectors = pencil.space, found.vectors
    pushed = pencil.B(vectors.copy()).copy()
    residuals = pencil.A(vectors.copy()) - pushed * found.values.astype(space.dtype.char.lower())
    values = found.values + space.dots(vectors, residuals)
    allowed = _SLACK * pencil.tol * np.abs(values - shift) * space.norms(pushed)
    allowed += epsilon(space.dtype) ** 0.5 * pencil.norm_at(values) * space.norms(vectors)
    return Found(values, vectors, found.converged & (space.norms(residuals) <= allowed))
