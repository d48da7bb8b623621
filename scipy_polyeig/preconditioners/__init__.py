"""Preconditioners that work on whole blocks.

All but `varying` are LinearOperators that approximate the inverse of a definite matrix, of either
sign, so SciPy's solvers can use them too. Give them ``F(mu)`` for a `mu` just outside the wanted
end: for the lowest modes of a structure, the stiffness matrix.

They pickle if what they were made from does, but only to reach workers that run the same version of
this package: do not store them. A copy of a sparse `factorized` factorises again.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from .._checks import integer, real
from .._linalg.ranks import Ranks
from .._linalg.space import Space, reciprocal
from .._linalg.threads import serial_blas
from .._operators.chebyshev import (
    EDGE_GROWTH,
    STEPS_FOR_DENSITY,
    Filter,
    cut_share,
    spectral_bounds,
)
from .._operators.conversion import as_operator, explicit_operator
from .._operators.operator import SparseOperator
from .._operators.operator_sum import sum_of
from .._operators.scipy_adapter import BlockOperator, DefiniteInverse
from .._operators.user_preconditioner import Varying
from .._problem.coefficients import common_size
from .._problem.probe import probe_operators
from .._types import Array, OperatorLike, working_type
from ._factorization import SparseFactors, dense_factors
from ._inner_iterations import chebyshev_solve, conjugate_gradients
from ._multigrid import Hierarchy, VCycle

# This layer stands beside the solvers. It may use `_problem` and the layers below that.


__all__ = ["amg", "chebyshev", "factorized", "inner_cg", "jacobi", "varying"]

# A Ritz value this share of the spectrum below zero is beyond rounding in single precision.
_PLAINLY_NEGATIVE = 1e-3


def jacobi(A: OperatorLike) -> LinearOperator:
    """Divide by the diagonal of `A`.

    Parameters
    ----------
    A : array or sparse matrix
        With no zero on its diagonal.

    Examples
    --------
    >>> from scipy_polyeig.preconditioners import jacobi
    >>> jacobi([[2.0, 1.0], [1.0, 4.0]]) @ [1.0, 1.0]
    array([0.5 , 0.25])
    """
    operator = explicit_operator(A, "A", "jacobi")
    if not operator.diagonal.all():
        row = np.flatnonzero(operator.diagonal == 0)[0]
        raise ValueError(f"A has a zero on its diagonal, in row {row}. Pass a definite A - mu B.")
    dtype = working_type(operator.dtype).char.lower()
    inverse = (1 / operator.diagonal[:, None]).astype(dtype)
    return BlockOperator(partial(np.multiply, inverse), len(inverse), inverse.dtype)


def factorized(A: OperatorLike) -> LinearOperator:
    """Solve with `A` exactly, by a sparse or dense factorisation in double precision.

    A sparse definite matrix is factorised by CHOLMOD, if scikit-sparse is installed, and any other
    by SuperLU. The solves take whole blocks, on this package's kernels.

    Parameters
    ----------
    A : array or sparse matrix
        Not singular.

    Examples
    --------
    >>> from scipy_polyeig.preconditioners import factorized
    >>> factorized([[2.0, 1.0], [1.0, 3.0]]) @ [3.0, 4.0]
    array([1., 1.])
    """
    operator = explicit_operator(A, "A", "factorized")
    dtype = working_type(operator.dtype, np.float64)
    matrix = operator.entries
    if not isinstance(operator, SparseOperator):
        return BlockOperator(dense_factors(matrix, dtype), len(matrix), dtype)
    factors = SparseFactors(matrix, dtype)
    if factors.is_definite:
        return DefiniteInverse(factors, factors.matrix, factors.width)
    return BlockOperator(factors, matrix.shape[0], dtype)


def chebyshev(
    A: OperatorLike, degree: int = 16, bounds: tuple[float, float] | None = None
) -> LinearOperator:
    """A Chebyshev polynomial in `A` that approximates its inverse.

    The solvers do better on their own when `M` is None. This is for other solvers, and for a
    matrix other than the problem's. A sparse `A` is applied in single precision.

    Parameters
    ----------
    A : operator
        Hermitian and definite, with a shape.
    degree : int
        The degree of the residual polynomial. An application takes ``degree - 1`` products.
    bounds : (float, float), optional
        The interval on which to approximate. Its outer end must bound the spectrum. By default
        that end comes from Lanczos steps, and the inner one suits the degree.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy_polyeig.preconditioners import chebyshev
    >>> (chebyshev(np.diag([1.0, 2.0, 4.0]), 20, bounds=(1, 4)) @ np.ones(3)).round(6)
    array([1.  , 0.5 , 0.25])
    """
    degree = integer("degree", degree, least=1)
    operator = as_operator(A, "A", Ranks())
    space = Space.serial(common_size([operator], {}), working_type(operator.dtype))
    probe = probe_operators(space, [operator])
    space, weight = probe.space, np.copysign(reciprocal(probe.norms), probe.forms)
    S = sum_of(space, [operator])
    S.set(weight, None)
    if bounds is None:
        found = spectral_bounds(
            S, space.random(1), STEPS_FOR_DENSITY
        )  # they cannot be mended later
        high = found.high
        if found.low < -_PLAINLY_NEGATIVE * high or not high > 0:
            raise ValueError("A is not definite. Pass A - mu B, for a mu outside its spectrum.")
        cut = high * cut_share(degree, EDGE_GROWTH)
    else:
        cut, high = sorted(weight[0] * real("each of bounds", end) for end in bounds)
        if not 0 < cut < high:
            raise ValueError(f"bounds must be distinct, and of the sign of A; got {bounds!r}.")
    polynomial = Filter(degree, cut, high, low=0.0)
    solve = partial(chebyshev_solve, S, polynomial, weight[0])
    return BlockOperator(partial(S.in_own_precision, solve), space.n, space.dtype)


def amg(A: Any, B: ArrayLike | None = None, *, sweeps: int = 2, **options: Any) -> LinearOperator:
    """One V-cycle of smoothed-aggregation multigrid, on whole blocks and in single precision.

    PyAMG builds the hierarchy, and the cycle runs on this package's kernels.

    Parameters
    ----------
    A : sparse matrix or pyamg.MultilevelSolver
        A Hermitian matrix, definite or semidefinite, or a hierarchy that is already built.
    B : array_like, shape (n, j), optional
        Near-null-space vectors, such as the rigid-body modes in elasticity. Default: a constant.
    sweeps : int
        Chebyshev-Jacobi sweeps before and after each coarse correction.
    **options
        Passed to ``pyamg.smoothed_aggregation_solver``. Its smoothers are not used.
        For settings that differ between levels, build the hierarchy yourself.

    Examples
    --------
    >>> from scipy_polyeig import gallery, lobpecg_pencil
    >>> from scipy_polyeig.preconditioners import amg
    >>> mesh = gallery.finite_element_pencil(40, 50)
    >>> lobpecg_pencil(mesh.A, B=mesh.B, M=amg(mesh.A), k=2, largest=False)[0].round(6)
    array([0.00967 , 0.021072])
    """
    sweeps = integer("sweeps", sweeps, least=1)
    is_built = hasattr(A, "levels")
    if is_built and (B is not None or options):
        raise ValueError("A is a finished hierarchy, so B and PyAMG's options cannot apply.")
    with serial_blas:
        hierarchy = (
            Hierarchy.of_levels(A.levels) if is_built else Hierarchy.of_matrix(A, B, options)
        )
        cycle = VCycle(hierarchy, sweeps)
    finest = hierarchy.matrices[0]
    return BlockOperator(cycle, finest.columns, finest.values.dtype)


def inner_cg(
    A: OperatorLike, rtol: float = 0.1, maxiter: int = 10, M: OperatorLike = None
) -> LinearOperator:
    """Solve with `A` roughly, by a few steps of conjugate gradients on all columns at once.

    This is the inner solve of Benner and Liang's examples. It is not exactly linear, which the
    eigensolvers allow but SciPy's ``cg`` does not.

    Parameters
    ----------
    A : operator
        Hermitian and definite, with a shape.
    rtol : float
        A column stops when its residual has shrunk by this factor.
    maxiter : int
        The most steps.
    M : operator, optional
        A preconditioner for the inner iteration.

    Examples
    --------
    >>> from scipy_polyeig.preconditioners import inner_cg
    >>> (inner_cg([[2.0, 1.0], [1.0, 3.0]], rtol=1e-10) @ [3.0, 4.0]).round(8)
    array([1., 1.])
    """
    rtol, maxiter = real("rtol", rtol), integer("maxiter", maxiter, least=1)
    if not 0 <= rtol < 1:
        raise ValueError(f"rtol must be at least 0 and below 1; got {rtol}.")
    matrix, inner = as_operator(A, "A", Ranks()), as_operator(M, "M", Ranks())
    solve = partial(conjugate_gradients, matrix, inner, rtol, maxiter)
    dtype = working_type(matrix.dtype, inner.dtype)
    return BlockOperator(solve, common_size([matrix, inner], {}), dtype)


def varying(function: Callable[[Array, Array], Array]) -> Varying:
    """Make a preconditioner that may differ for each iteration and column: the paper's K_{i;j}.

    Parameters
    ----------
    function : callable
        ``function(block, values)`` returns the preconditioned block. ``values[j]`` is the shift
        for column j: a point beyond the wanted end of the spectrum at first, and within its error
        of the column's Ritz value once that has settled. With ``accelerate=False`` and a
        `block_size`, it is always the Ritz value.

    Returns
    -------
    object
        To be passed as `M` to any solver of this package.

    Examples
    --------
    Davidson's shifted diagonal:

    >>> import numpy as np
    >>> from scipy_polyeig import gallery, lobpecg_pencil
    >>> from scipy_polyeig.preconditioners import varying
    >>> A = np.diag(np.arange(200.0) ** 2) + gallery.laplacian(200).A
    >>> M = varying(lambda block, values: block / (A.diagonal()[:, None] - values))
    >>> lobpecg_pencil(A, M=M, k=2, largest=False, full_output=True).iterations < 20
    True
    """
    if not callable(function):
        raise TypeError(f"function must be callable as function(block, values); got {function!r}.")
    return Varying(function)
