"""The public function for any matrix polynomial, its checks and its warning."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Complex
from typing import TYPE_CHECKING, Any, Literal, TypedDict, overload

import numpy as np
from numpy.typing import ArrayLike

from .._arnoldi.polynomial import Polynomial
from .._checks import as_columns
from .._driver.call import Settings
from .._driver.general import GeneralCall
from .._driver.solve import solve
from .._errors import ConvergenceWarning, quiet_arithmetic
from .._linalg.machine import usable_memory
from .._linalg.ranks import Ranks
from .._linalg.space import Space
from .._linalg.threads import fixed_thread_count
from .._operators.conversion import as_operator
from .._operators.operator import Operator
from .._operators.user_preconditioner import UserPreconditioner
from .._problem.coefficients import common_size
from .._problem.monitor import Monitor
from .._result import EigenResult, IterationState
from .._stop import Ending, Stop
from .._types import DOUBLE_EPS, Array, OperatorLike, epsilon, float_type, working_type
from .._which import Around
from .checks import Options, is_automatic

if TYPE_CHECKING:
    from typing_extensions import Unpack

# QZ takes minutes at this size of the companion form, and hours at a few times that.
_LARGEST_WHOLE = 4000
# The basis, the answer and its residuals are at least five complex blocks of k columns.
_BYTES_PER_ENTRY = 80


class _Options(TypedDict, total=False):
    k: int | None
    sigma: complex
    M: OperatorLike
    X: ArrayLike | None
    tol: float | None
    maxiter: int | None
    rng: int | np.random.Generator | None
    callback: Callable[[IterationState], object] | None
    progress: bool


# fmt: off
@overload
def polyeig(
    *coeffs: OperatorLike, full_output: Literal[False] = ..., **options: "Unpack[_Options]"
) -> tuple[Array, Array]: ...
@overload
def polyeig(
    *coeffs: OperatorLike, full_output: Literal[True], **options: "Unpack[_Options]"
) -> EigenResult: ...
@overload
def polyeig(*coeffs: OperatorLike, full_output: bool, **options: "Unpack[_Options]") -> Any: ...
# fmt: on
def polyeig(
    *coeffs: OperatorLike,
    k: int | None = None,
    sigma: complex = 0,
    M: OperatorLike = "auto",
    X: ArrayLike | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    rng: int | np.random.Generator | None = None,
    callback: Callable[[IterationState], object] | None = None,
    progress: bool = False,
    full_output: bool = False,
) -> Any:
    """Eigenpairs of any matrix polynomial: all of them, or those nearest to a point.

    They solve ``(A0 + lam A1 + ... + lam^p Ap) x = 0``. The coefficients may be real or complex,
    and need no symmetry: a damped structure is ``polyeig(K, C, M, k=10)``. Every copy of a repeated
    eigenvalue is returned, and the same call gives the same bits.

    Parameters
    ----------
    *coeffs : operator
        ``A0, A1, ..., Ap``, lowest degree first, for any degree from 1: arrays, sparse matrices,
        LinearOperators or callables on blocks. The last may be None, for the identity.
    k : int, optional
        How many pairs are wanted. The default is the number of columns of `X`, or else all ``p n``,
        which is for small problems.
    sigma : complex
        The wanted eigenvalues are those nearest to it. It may be an eigenvalue.
    M : "auto", operator or None
        Roughly the inverse of ``P(sigma)``; not a mass matrix. "auto" factorises ``P(sigma)`` if
        the coefficients are matrices, and is None otherwise. None uses products alone, which
        suits only well-conditioned problems.
    X : array_like, shape (n, any), optional
        Vectors to start from, such as those of a similar problem.
    tol : float, optional
        A bound on ``||P(lam) x||``. By default the terms of ``P(lam) x`` must cancel to half of
        the digits, or as far as rounding allows.
    maxiter : int, optional
        The most updates of the Ritz pairs; by default 1,000.
    rng : int or numpy.random.Generator, optional
        For the random start. The default is a fixed seed.
    callback : callable, optional
        Gets an `IterationState` after each update, and may raise `StopIteration`.
    progress : bool
        Whether to show a progress bar, which needs tqdm.
    full_output : bool
        Whether to return an `EigenResult`, with residuals and backward errors.

    Returns
    -------
    values : complex ndarray, shape (k,)
        Nearest to `sigma` first, and of a conjugate pair the upper one first. A singular `Ap`
        gives infinite ones, as ``inf``.
    vectors : complex ndarray, shape (n, k)
        Of unit length.

    Raises
    ------
    ValueError
        If the input is invalid, the problem is large and `k` is missing, or the polynomial is seen
        to be singular for every ``lam``.

    Warns
    -----
    ConvergenceWarning
        If the tolerance is not met. The best pairs are returned.

    Examples
    --------
    One mass on a spring and a dashpot, and the lowest modes of a damped membrane:

    >>> from scipy_polyeig import gallery, polyeig
    >>> polyeig([[5.0]], [[2.0]], [[1.0]])[0].round(8)
    array([-1.+2.j, -1.-2.j])
    >>> K, C, M = gallery.damped_membrane(40, 50).coeffs
    >>> polyeig(K, C, M, k=2)[0].round(6)
    array([-0.005242+0.098154j, -0.005242-0.098154j])
    """
    options = Options(tol, maxiter, k=k, callback=callback, progress=progress, rng=rng).checked()
    operators = _coefficient_operators(coeffs)
    with quiet_arithmetic():
        call = _checked_call(operators, _checked_sigma(sigma), M, X, options, full_output)
    given, monitor = call.settings.M, call.monitor
    is_foreign = any(A.is_matrix_free for A in [*operators, *([given.operator] if given else [])])
    with fixed_thread_count(1, runs_other_code=is_foreign), monitor.showing_progress():
        pairs, ending = solve(call)
        with quiet_arithmetic():
            errors = call.polynomial.backward_errors(pairs)
            pairs = monitor.finish(pairs)
    pairs = replace(pairs, vectors=pairs.vectors.astype(pairs.values.dtype, copy=False))
    result = replace(monitor.result(pairs), backward_errors=errors.astype(pairs.norms.dtype))
    if ending is not Ending.STOPPED and not result.converged.all():
        warnings.warn(_shortfall(call, result, ending), ConvergenceWarning, stacklevel=2)
    return result if full_output else (result.eigenvalues, result.eigenvectors)


def _coefficient_operators(coeffs: tuple[OperatorLike, ...]) -> list[Operator]:
    if coeffs and _holds_matrices(coeffs[0]):
        raise TypeError(
            "A0 is a list of matrices, but polyeig takes each coefficient as an argument, lowest "
            "degree first. Call polyeig(*coeffs), or polyeig(*coeffs[::-1]) for a list that begins "
            "with the highest degree, as lobpecg_polynomial's does."
        )
    if len(coeffs) < 2:
        raise TypeError(
            "polyeig needs at least A0 and A1. For A x = lam B x, call polyeig(-A, B), where B may "
            "be None."
        )
    for j, source in enumerate(coeffs[:-1]):
        if source is None:
            raise ValueError(
                f"A{j} must be given: only the last coefficient may be None, for the identity. For "
                "a term that is missing, pass a zero matrix."
            )
    return [as_operator(source, f"A{j}", Ranks()) for j, source in enumerate(coeffs)]


def _holds_matrices(source: Any) -> bool:
    if isinstance(source, list | tuple):
        return any(callable(part) or len(getattr(part, "shape", ())) == 2 for part in source)
    return isinstance(source, np.ndarray) and source.ndim == 3


def _checked_sigma(sigma: Any) -> complex:
    """A float if it is real."""
    if isinstance(sigma, np.ndarray) and sigma.size == 1:
        sigma = sigma.item()
    if not isinstance(sigma, Complex):
        raise TypeError(f"sigma must be a real or complex number; got {sigma!r}.")
    if not np.isfinite(number := complex(sigma)):
        raise ValueError(
            f"sigma must be finite; got {sigma}. For the largest eigenvalues, reverse the "
            "coefficients and take the reciprocals of those nearest to 0."
        )
    return number if number.imag else number.real


def _checked_call(
    operators: list[Operator], sigma: complex, M: Any, X: Any, options: Options, is_shown: bool
) -> GeneralCall:
    is_auto = is_automatic("polynomial", M)
    m = None if M is None or is_auto else UserPreconditioner(M, Ranks())
    given = {} if X is None else {"X": as_columns(X, "X")}
    everything = [*operators, m.operator] if m else operators
    n = common_size(everything, given)
    start = given.get("X", np.empty((n, 0)))
    k = _wanted_count(options.k or start.shape[1], len(operators) - 1, n)
    for operator in operators if m and m.varies else everything:
        if operator.is_matrix_free and operator.dtype is None:
            operator.dtype = working_type(operator.first_product(np.ones((n, 1))).dtype)
    is_complex = working_type(type(sigma), *(A.dtype for A in everything)).kind == "c"
    space = Space.of(n, float_type(single=False, is_complex=is_complex), Ranks(), options.rng)
    eps = max([DOUBLE_EPS, *(epsilon(A.dtype) for A in operators if A.is_matrix_free and A.dtype)])
    polynomial = Polynomial.of(space, operators, eps, abs(sigma))
    shown = replace(space, dtype=working_type(*(A.dtype for A in operators)))
    monitor = Monitor(shown, k, options.callback, progress=options.progress, shows_history=is_shown)
    start = start[:, start.any(axis=0)]
    stop, settings = Stop(options.tol, maxiter=options.maxiter), Settings(start, m, is_auto)
    return GeneralCall(polynomial, Around(sigma, k), stop, settings, monitor)


def _wanted_count(k: int, degree: int, n: int) -> int:
    if not n:
        raise ValueError("A0 is empty. The coefficients need at least one row.")
    if k > degree * n:
        raise ValueError(
            f"k = {k} pairs are wanted, but degree {degree} and size n = {n} give only "
            f"{degree * n}. Lower k."
        )
    if not k and degree * n > _LARGEST_WHOLE:
        raise ValueError(
            f"Without k, all {degree * n:,} eigenvalues would be found from dense matrices of that "
            "size. Pass k, for so many that are nearest to sigma."
        )
    if (needed := _BYTES_PER_ENTRY * k * (n + degree * k)) > usable_memory():
        raise MemoryError(
            f"A search for k = {k:,} pairs of size {n:,} needs at least {needed / 1e9:,.1f} GB, "
            f"but only {usable_memory() / 1e9:,.1f} GB can be had. Lower k, and take several sigma."
        )
    return k or degree * n


def _shortfall(call: GeneralCall, result: EigenResult, ending: Ending) -> str:
    tol, worst = call.stop.tol, result.residual_norms[~result.converged].max()
    facts = (
        f"{np.count_nonzero(~result.converged)} of {call.which.k} pairs have not converged after "
        f"{result.iterations} iterations, with residuals up to {worst:.1e}. The best pairs are "
        "returned."
    )
    if result.methods == ("dense",) or (
        ending is not Ending.MAXITER and result.preconditioner == "factorized"
    ):
        return f"{facts} Rounding errors allow no better. {'Raise' if tol else 'Pass a'} tol."
    advice = {
        "none": "A preconditioner M helps most: roughly the inverse of P(sigma).",
        "given": "A better M helps most: it should be near the inverse of P(sigma).",
        "factorized": "If the wanted values lie in a cluster, move sigma nearer to it.",
    }[result.preconditioner]
    more = "Raise maxiter, or go on from them" if ending is Ending.MAXITER else "Progress has ended"
    return f"{facts} {more}. {advice}"
