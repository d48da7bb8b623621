"""The public function, and the form in which SciPy returns its results."""

import warnings
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator

from .._checks import integer
from .._driver.arpack_rules import refuse_unless_vectors_fit
from .._driver.call import Call
from .._driver.sliced import slices_may_pay
from .._driver.solve import solve
from .._errors import ComplexProductError, ConvergenceWarning, NotDefiniteError, TooFewError
from .._linalg import blocks
from .._linalg.threads import fixed_thread_count
from .._pairs import Pairs
from .._rounding import AT_WORST
from .._types import Array, DType, OperatorLike, float_type, is_single, working_type
from .eigsh_checks import checked_eigsh_call, checked_operators, checked_which
from .messages import asymmetry_warning, doubt_warning


def eigsh(
    A: OperatorLike,
    k: int = 6,
    M: OperatorLike = None,
    sigma: float | None = None,
    which: Literal["LM", "SM", "LA", "SA", "BE"] = "LM",
    v0: ArrayLike | None = None,
    ncv: int | None = None,
    maxiter: int | None = None,
    tol: float = 0,
    return_eigenvectors: bool = True,
    Minv: OperatorLike = None,
    OPinv: OperatorLike = None,
    mode: Literal["normal", "buckling", "cayley"] = "normal",
    rng: int | np.random.Generator | None = None,
) -> Any:
    """Some eigenpairs of ``A x = lam M x``: a drop-in for `scipy.sparse.linalg.eigsh`.

    The search begins with Lanczos's method. Where that would be slow, values at an end of the
    spectrum are found as by `lobpecg_pencil` with ``M="auto"``, however they are asked for. Every
    copy of a repeated eigenvalue is returned, and the same call gives the same bits.

    Parameters
    ----------
    A : operator
        Hermitian: an array, a sparse matrix or a LinearOperator.
    k : int
        How many pairs are wanted; fewer than the size n.
    M : operator, optional
        The mass matrix, not a preconditioner. It is positive definite, or semidefinite if `sigma`
        is given. In the buckling mode it may be indefinite, and `A` is positive definite.
    sigma : float, optional
        Makes `which` refer to transformed values, so that "LM" finds those nearest to `sigma`. It
        may be an eigenvalue.
    which : {"LM", "SM", "LA", "SA", "BE"}
        The largest or smallest in magnitude, the largest or smallest algebraically, or half from
        each end with the odd one from the upper.
    v0 : array_like, shape (n,), optional
        A start vector. A little noise is added, so that it hides no eigenvalue, unless `ncv` is
        below 20 and `tol` above 1.5e-8.
    ncv, maxiter : int, optional
        Their product limits the work, as it does for ARPACK. `ncv` must be above `k`.
    tol : float
        The relative accuracy of the residuals. 0 asks for all that rounding allows.
    return_eigenvectors : bool
        If False, only the values are returned.
    Minv : operator, optional
        The inverse of `M`, to be used in place of a factorisation.
    OPinv : operator, optional
        The inverse of ``A - sigma M``, to be used in place of a factorisation.
    mode : {"normal", "buckling", "cayley"}
        The transformed value is ``1``, ``lam`` or ``lam + sigma``, divided by ``lam - sigma``.
    rng : int or numpy.random.Generator, optional
        For the random start. The default is a fixed seed.

    Returns
    -------
    values : ndarray, shape (k,)
        In SciPy's order, which is ascending for a real `A` if the vectors are returned too.
    vectors : ndarray, shape (n, k)
        Orthonormal in the inner product of `M`, or of `A` in the buckling mode.

    Raises
    ------
    scipy.sparse.linalg.ArpackNoConvergence
        If the tolerance is not met. It holds the pairs that have converged.
    ValueError
        If the input is invalid, `A` is not Hermitian, or `M` is shown to be indefinite.
    MemoryError
        If the vectors that `k` pairs take cannot fit. It is raised before any work.

    Warns
    -----
    ConvergenceWarning
        If single precision resolves none of the values, or a missed one cannot be ruled out.

    Examples
    --------
    The two values nearest to 1, inside the spectrum of a Laplacian:

    >>> from scipy_polyeig import eigsh, gallery
    >>> values, vectors = eigsh(gallery.laplacian(500).A, k=2, sigma=1.0)
    >>> values.round(6)
    array([0.989159, 1.      ])
    """
    operators, n = checked_operators(A=A, M=M, Minv=Minv, OPinv=OPinv)
    k = integer("k", k, least=1)
    own_type = working_type(operators["A"].dtype)
    if k >= n:
        return _all_pairs(A, M, n, own_type, return_eigenvectors)
    wanted = checked_which(operators, k, which, sigma, mode)
    is_buckling = mode == "buckling" and sigma is not None
    checked = partial(
        checked_eigsh_call, operators, n, wanted, sigma=sigma, is_buckling=is_buckling, v0=v0,
        ncv=ncv, maxiter=maxiter, tol=tol, rng=rng,
    )  # fmt: skip
    with fixed_thread_count(1, runs_other_code=any(op.is_matrix_free for op in operators.values())):
        try:
            found = _solve(checked())
        except ComplexProductError as error:  # from code that declares no type, or a wrong one
            culprit = operators[error.args[0]]
            culprit.dtype = float_type(single=is_single(own_type), is_complex=True)
            found = _solve(checked())
    values = found.values
    if is_buckling:
        with np.errstate(divide="ignore"):
            values = 1 / values
    is_by_value = sigma is not None or return_eigenvectors or which == "BE"
    if is_by_value and own_type.kind != "c":
        order = np.argsort(values, kind="stable")
    else:
        order = np.arange(len(values))[:: 1 if return_eigenvectors else -1]
    order = order[found.converged[order]]
    vectors = found.vectors
    if slices_may_pay(k) and len(order) == len(values):
        blocks.permute_columns(vectors, order)  # a large answer has no room for a copy
    else:
        vectors = vectors.take(order, axis=1)
    values, vectors = _in_precision(values[order], vectors, own_type)
    if len(order) < k:
        raise ArpackNoConvergence(
            f"No convergence ({len(order)}/{k} eigenvectors converged). Raise maxiter or tol; for "
            "a large LinearOperator, lobpecg_pencil takes a preconditioner.",
            values,
            vectors,
        )
    return (values, vectors) if return_eigenvectors else values


def _solve(call: Call[Any]) -> Pairs:
    try:
        pairs = solve(call)[0]
    except (NotDefiniteError, TooFewError) as error:
        raise NotDefiniteError(
            f"{call.problem.B.name} must be positive definite for this end of the spectrum, but "
            "it is singular or indefinite. With sigma and which='LM' it may be singular, and "
            "lobpecg_pencil takes an indefinite one."
        ) from error
    pencil = call.problem
    is_suspect = pencil.probed or pencil.seen_asymmetry > AT_WORST * pencil.given_eps
    has_matrix = any(op.is_explicit and op.is_given for op in pencil.operators)
    if is_suspect and has_matrix and (message := asymmetry_warning(pencil)):
        warnings.warn(message, UserWarning, stacklevel=3)
    if message := doubt_warning(call):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return pairs


def _in_precision(values: Array, vectors: Array, like: DType) -> tuple[Array, Array]:
    single, is_complex = is_single(like), vectors.dtype.kind == "c"
    with np.errstate(over="ignore"):  # the value of a tiny mass may be infinite in this type
        values = values.astype(float_type(single=single, is_complex=False))
    return values, vectors.astype(float_type(single=single, is_complex=is_complex), copy=False)


def _all_pairs(A: Any, M: Any, n: int, dtype: DType, return_eigenvectors: bool) -> Any:
    warnings.warn(
        "k >= N for N * N square matrix, so scipy.linalg.eigh finds all N pairs instead.",
        RuntimeWarning,
        stacklevel=3,
    )
    if sp.issparse(A) or isinstance(A, LinearOperator) or isinstance(M, LinearOperator):
        raise TypeError(
            "Cannot use scipy.linalg.eigh for k >= N unless A and M are dense arrays. Lower k, or "
            "pass dense arrays."
        )
    # LAPACK overwrites a copy of A, however few values are wanted.
    refuse_unless_vectors_fit(n, n, dtype.itemsize)
    M = M.toarray() if sp.issparse(M) else M
    return scipy.linalg.eigh(A, b=M, eigvals_only=not return_eigenvectors)
