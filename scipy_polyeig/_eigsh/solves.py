"""Solving with ``A - sigma B``, in the best way that the operators allow."""

import math
from dataclasses import replace
from inspect import signature
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from .._factors.factorization import Solve, columns_per_solve
from .._factors.inertia import LARGEST_DENSE
from .._krylov.maps import Factor
from .._operators.operator import DenseOperator
from .._rounding import IN_A_SUM
from .._transforms.solving import solving_factor
from .._types import DOUBLE_EPS, Array, epsilon, working_type
from .pencil import Pencil
from .shifted_matrix import ShiftedMatrix

# The diagonal is moved by this share of itself, so that no value is nearer to the shift than
# rounding can tell. A matrix that is singular even so gets a far larger share.
_NUDGES = IN_A_SUM * DOUBLE_EPS, DOUBLE_EPS**0.75
# MINRES loses orthogonality, so it may need this many times n steps.
_STEPS_PER_ROW = 20
# Two random vectors may show this many times too little of an asymmetry.
_MARGIN = 10
# SciPy 1.12 renamed it.
_TOLERANCE = "rtol" if "rtol" in signature(minres).parameters else "tol"


class ShiftedSolver(NamedTuple):
    solve: Factor
    #: sigma, or a point beside it.
    shift: float
    #: The sizes of a typical row of ``A - sigma B``, or 0 if that is not known, and of B.
    row_size: float = 0.0
    mass_size: float = 1.0
    #: How many columns are best solved at once.
    width: int = 1

    @property
    def scale(self) -> float:
        """That of the eigenvalues, as rounding sees it."""
        return (self.row_size / self.mass_size + abs(self.shift)) or math.ulp(0)


def for_solves(pencil: Pencil) -> Pencil:
    """In double precision and with known entries, unless that is needless or too dear."""
    space = pencil.space
    if pencil.shifted_inverse or (not pencil.has_entries and space.n > LARGEST_DENSE):
        return pencil
    A, B = (
        op if op.is_explicit else DenseOperator(op.name, op(space.identity()).copy())
        for op in (pencil.A, pencil.B)
    )
    dtype = working_type(space.dtype, np.float64)
    if pencil.has_entries and dtype == space.dtype:
        return pencil
    v0 = None if pencil.v0 is None else pencil.v0.astype(dtype)
    return replace(pencil, A=A, B=B, space=replace(space, dtype=dtype), v0=v0)


def shifted_solver(pencil: Pencil, sigma: float, side: int) -> ShiftedSolver:
    """Eigenvalues that lie on `sigma` are put on this `side` of it."""
    space = pencil.space
    if pencil.shifted_inverse:
        inverse, factor = pencil.shifted_inverse
        given = inverse.as_factor(space)
        solve = given if factor == 1 else Factor(lambda block: factor * given.function(block))
        return ShiftedSolver(solve, sigma)
    if not pencil.has_entries:
        # MINRES would overlook an eigenvector at the shift, since it finds no part along it.
        shift = sigma - side * pencil.blur(sigma) * epsilon(space.dtype) ** -0.25
        sizes = pencil.probe.light_rows[1], pencil.probe.norms[0]
        return ShiftedSolver(Factor(_by_minres(pencil, shift)), shift, *sizes)
    _require_hermitian_a(pencil)
    shifted = ShiftedMatrix.of(pencil, sigma)
    for nudge in _NUDGES:
        if factors := shifted.factorized(side * nudge):
            solve, width = solving_factor(factors, space, shifted.dtype), columns_per_solve(factors)
            return ShiftedSolver(solve, sigma, shifted.row_size, shifted.mass_size, width)
    raise ValueError(
        "A - sigma M is singular for every sigma, so A and M share a null vector. Remove the "
        "unknowns that appear in neither."
    )


def _require_hermitian_a(pencil: Pencil) -> None:
    """A factorisation may read one triangle only, and the recurrence would be none the wiser."""
    space = pencil.space
    vectors = space.random(2)
    images = pencil.A(vectors.copy())
    gram, size = space.gram(vectors, images), space.norms(images)[0]
    pencil.require_hermitian(
        abs(gram[0, 1] - gram[1, 0].conjugate()) * _MARGIN / size if size else 0
    )


def _by_minres(pencil: Pencil, shift: float) -> Solve:
    """A complex Hermitian matrix is a real symmetric one on the real and imaginary parts."""
    space, A, B = pencil.space, pencil.A, pencil.B
    real = np.dtype(space.dtype.char.lower())

    def multiply(vector: Array) -> Array:
        column = np.ascontiguousarray(vector, real).view(space.dtype)[:, None]
        return (-shift * B(column.copy()) + A(column.copy()))[:, 0].view(real)

    size = space.n * space.dtype.itemsize // real.itemsize
    operator = LinearOperator((size, size), multiply, dtype=real)

    def solve_one(column: Array) -> Array:
        options = {_TOLERANCE: epsilon(real), "maxiter": _STEPS_PER_ROW * space.n}
        answer, failure = minres(operator, column.copy().view(real), **options)
        if failure:
            raise ValueError(
                "sigma is inside the spectrum, and products alone did not solve with A - sigma M. "
                "Pass A and M as matrices, or pass OPinv."
            )
        return answer.astype(real).view(space.dtype)

    return lambda block: np.column_stack([solve_one(column) for column in block.T])
