"""The public solvers. Their overloads, which give the exact return types, are in solvers.pyi."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._driver.call import Call
from .._driver.solve import solve
from .._errors import ConvergenceWarning
from .._linalg.threads import fixed_thread_count
from .._result import IterationState
from .._types import OperatorLike
from .checks import Options, checked_call
from .docstrings import with_shared_sections
from .messages import asymmetry_warning, heading, shortfall
from .scipy_rules import lobpcg_blocks, packed, with_lobpcg_defaults


@with_shared_sections
def lobpcg(
    A: OperatorLike,
    X: ArrayLike,
    B: OperatorLike = None,
    M: OperatorLike = None,
    Y: ArrayLike | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    largest: bool = True,
    verbosityLevel: int = 0,
    retLambdaHistory: bool = False,
    retResidualNormsHistory: bool = False,
    restartControl: int = 20,
) -> Any:
    """Extreme eigenpairs of ``A x = lam B x``: a drop-in for `scipy.sparse.linalg.lobpcg`.

    The signature and results are SciPy's, with ``X^H B X = I``. Unlike SciPy's, it checks that a
    warm start has missed no eigenvalue. New code should prefer `lobpecg_pencil`, which by default
    runs until it has half of the digits.

    Parameters
    ----------
    A : operator
        Hermitian: an array, a sparse matrix, a LinearOperator or a callable on blocks.
    X : array_like, shape (n, k)
        Independent start vectors, one for each wanted pair.
    B : operator, optional
        Hermitian and positive definite. The default is the identity.
    {preconditioner}
    Y : array_like, shape (n, j), optional
        Constraints: the search stays B-orthogonal to these columns.
    tol : float, optional
        A pair has converged when ``||A x - lam B x|| <= tol``. By default that is
        ``n * sqrt(eps)``, and the values must also have three digits, whatever their scale.
    maxiter : int, optional
        At most ``maxiter + 1`` updates run. The default is 20.
    {reporting}

    Returns
    -------
    {returns}

    Warns
    -----
    {warns}

    Examples
    --------
    >>> import numpy as np
    >>> from scipy_polyeig import lobpcg
    >>> A = np.diag(np.arange(1.0, 101))
    >>> X = np.random.default_rng(0).standard_normal((100, 3))
    >>> values, vectors = lobpcg(A, X, tol=1e-8, maxiter=200)
    >>> values.round(8)
    array([100.,  99.,  98.])
    """
    options = Options(
        tol, maxiter, largest, verbosityLevel, retLambdaHistory, retResidualNormsHistory,
        restartControl,
    )  # fmt: skip
    X, Y = lobpcg_blocks(X, Y)
    return _solve(with_lobpcg_defaults(checked_call("lobpcg", [B, A], X, M, Y, options)), options)


@with_shared_sections
def lobpecg_pencil(
    A: OperatorLike,
    X: ArrayLike | None = None,
    B: OperatorLike = None,
    M: OperatorLike = None,
    Y: ArrayLike | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    largest: bool = True,
    verbosityLevel: int = 0,
    retLambdaHistory: bool = False,
    retResidualNormsHistory: bool = False,
    restartControl: int = 20,
    *,
    m_e: int = 1,
    k: int | None = None,
    block_size: int | None = None,
    eigentype: Literal["positive", "negative"] = "positive",
    shift: float | None = None,
    rtol: float | None = None,
    method: Literal["locg", "sd"] = "locg",
    accelerate: Literal["auto"] | int = "auto",
    callback: Callable[[IterationState], object] | None = None,
    progress: bool = False,
    rng: int | np.random.Generator | None = None,
    comm: Any = None,
    full_output: bool = False,
    trust_start: bool = False,
    subset_by_value: tuple[float, float] | None = None,
) -> Any:
    """Extreme eigenpairs of a definite pencil, ``A x = lam B x``, where B may be indefinite.

    Here ``F(lam) = lam B - A``, which must be definite for some real `mu`. If B is indefinite,
    only the two ends beside that gap can be reached: with ``A - mu B`` positive definite, the
    smallest eigenvalues of positive type and the largest of negative type; with ``A - mu B``
    negative definite, the other two. The vectors have ``X^H B X = I``, or ``-I`` for negative type.

    Parameters
    ----------
    A : operator
        Hermitian: an array, a sparse matrix, a LinearOperator or a callable on blocks.
    {start}
    B : operator, optional
        Hermitian, and definite, singular or indefinite. The default is the identity.
    {automatic_preconditioner}
    Y : array_like, shape (n, j), optional
        Constraints: the search stays B-orthogonal to these columns. Residuals leave out their
        part along ``B Y``, which is zero if `Y` holds eigenvectors. A sparse matrix with many
        columns stays sparse, and ``Y^H B Y`` is then factorised.
    {stopping}
    {reporting}
    {options}
    {range}

    Returns
    -------
    {returns}

    Raises
    ------
    NotDefiniteError
        If the pencil is shown not to be definite, or the end to be out of reach.
    ValueError
        If the input is invalid, or there are fewer than `k` eigenvalues of the wanted type.

    Warns
    -----
    {warns}

    Examples
    --------
    A linear-response problem, whose B is indefinite:

    >>> from scipy_polyeig import gallery, lobpecg_pencil
    >>> problem = gallery.linear_response(20, 30)
    >>> values, vectors = lobpecg_pencil(problem.A, B=problem.B, k=3, largest=False)
    >>> values.round(6), problem.eigenvalues()[:3].round(6)
    (array([0.131767, 0.188795, 0.243684]), array([0.131767, 0.188795, 0.243684]))
    """
    options = Options(
        tol, maxiter, largest, verbosityLevel, retLambdaHistory, retResidualNormsHistory,
        restartControl, m_e, k, block_size, eigentype, shift, rtol, method, accelerate, callback,
        progress, rng, comm, full_output, trust_start, subset_by_value,
    )  # fmt: skip
    return _solve(checked_call("pencil", [B, A], X, M, Y, options), options)


@with_shared_sections
def lobpecg_quadratic(
    A: OperatorLike,
    B: OperatorLike,
    C: OperatorLike,
    X: ArrayLike | None = None,
    M: OperatorLike = None,
    Y: ArrayLike | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    largest: bool = True,
    verbosityLevel: int = 0,
    retLambdaHistory: bool = False,
    retResidualNormsHistory: bool = False,
    restartControl: int = 20,
    *,
    m_e: int = 1,
    k: int | None = None,
    block_size: int | None = None,
    eigentype: Literal["positive", "negative"] = "positive",
    shift: float | None = None,
    rtol: float | None = None,
    method: Literal["locg", "sd"] = "locg",
    accelerate: Literal["auto"] | int = "auto",
    callback: Callable[[IterationState], object] | None = None,
    progress: bool = False,
    rng: int | np.random.Generator | None = None,
    comm: Any = None,
    full_output: bool = False,
    trust_start: bool = False,
    subset_by_value: tuple[float, float] | None = None,
) -> Any:
    """Extreme eigenpairs of a hyperbolic quadratic, ``(lam^2 A + lam B + C) x = 0``.

    Hyperbolic means that A is positive definite and ``F(mu) = mu^2 A + mu B + C`` is negative
    definite for some real `mu`. Then n eigenvalues of negative type lie left of `mu` and n of
    positive type right of it, and both ends of both can be reached. Each vector has
    ``x^H A x = 1``.

    Parameters
    ----------
    A, B, C : operator
        Hermitian: arrays, sparse matrices, LinearOperators or callables on blocks. `A` may be
        None, for the identity.
    {start}
    {automatic_preconditioner}
    {known}
    {stopping}
    {reporting}
    {options}
    {range}

    Returns
    -------
    {returns}

    Raises
    ------
    NotDefiniteError
        If the quadratic is shown not to be hyperbolic.
    ValueError
        If the input is invalid.

    Warns
    -----
    {warns}

    Examples
    --------
    The lowest frequency of a moving wire is ``pi (1 - speed^2)``:

    >>> from scipy_polyeig import gallery, lobpecg_quadratic, preconditioners
    >>> A, B, C = gallery.wiresaw1(1000, speed=0.1).coeffs
    >>> M = preconditioners.jacobi(C)
    >>> values, vectors = lobpecg_quadratic(A, B, C, M=M, k=1, largest=False)
    >>> values
    array([3.11017673])
    """
    options = Options(
        tol, maxiter, largest, verbosityLevel, retLambdaHistory, retResidualNormsHistory,
        restartControl, m_e, k, block_size, eigentype, shift, rtol, method, accelerate, callback,
        progress, rng, comm, full_output, trust_start, subset_by_value,
    )  # fmt: skip
    return _solve(checked_call("quadratic", [A, B, C], X, M, Y, options), options)


@with_shared_sections
def lobpecg_polynomial(
    coeffs: Sequence[OperatorLike],
    X: ArrayLike | None,
    interval: tuple[float, float],
    M: OperatorLike = None,
    Y: ArrayLike | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    largest: bool = True,
    verbosityLevel: int = 0,
    retLambdaHistory: bool = False,
    retResidualNormsHistory: bool = False,
    restartControl: int = 20,
    *,
    m_e: int = 1,
    k: int | None = None,
    block_size: int | None = None,
    eigentype: Literal["positive", "negative"] | None = None,
    shift: float | None = None,
    rtol: float | None = None,
    method: Literal["locg", "sd"] = "locg",
    accelerate: Literal["auto"] | int = "auto",
    callback: Callable[[IterationState], object] | None = None,
    progress: bool = False,
    rng: int | np.random.Generator | None = None,
    comm: Any = None,
    full_output: bool = False,
    trust_start: bool = False,
) -> Any:
    """Extreme eigenpairs, within an interval, of a Hermitian matrix polynomial of any degree.

    The smallest eigenvalues can be found if F is definite at the left end of the interval, and the
    largest if it is definite at the right end. For every x, ``x^H F(lam) x`` may cross zero in one
    direction only within the interval. The sign of F at the definite end then fixes the type of
    the eigenvalues, so `eigentype` is only checked, if given. The vectors have unit length.

    Parameters
    ----------
    coeffs : sequence of operators
        Hermitian, highest degree first: ``F(lam) = lam^m coeffs[0] + ... + coeffs[m]``. The first
        may be None, for the identity.
    {start}
    interval : (float, float)
        The open interval to search. Either end may be infinite.
    {automatic_preconditioner}
    {known}
    {stopping}
    {reporting}
    {options}

    Returns
    -------
    {returns}

    Raises
    ------
    NotDefiniteError
        If F is shown not to be definite at that end, or to have both types in the interval.
    ValueError
        If the input is invalid, or the interval holds fewer than `k` eigenvalues.

    Warns
    -----
    {warns}

    Examples
    --------
    ``lam^3 I + lam I - D`` has the eigenvalue j where ``D = j^3 + j``:

    >>> import numpy as np
    >>> from scipy_polyeig import lobpecg_polynomial
    >>> j = np.arange(1.0, 51)
    >>> coeffs = [None, np.zeros((50, 50)), np.eye(50), -np.diag(j**3 + j)]
    >>> values, vectors = lobpecg_polynomial(coeffs, None, (0, np.inf), k=3, largest=False)
    >>> values.round(8)
    array([1., 2., 3.])
    """
    options = Options(
        tol, maxiter, largest, verbosityLevel, retLambdaHistory, retResidualNormsHistory,
        restartControl, m_e, k, block_size, eigentype, shift, rtol, method, accelerate, callback,
        progress, rng, comm, full_output, trust_start,
    )  # fmt: skip
    return _solve(checked_call("polynomial", coeffs, X, M, Y, options, interval), options)


def _solve(call: Call[Any], options: Options) -> Any:
    """Solve, and warn on behalf of the public function that called this one."""
    ranks, monitor = call.problem.space.ranks, call.monitor
    if options.verbosityLevel and not options.subset_by_value and ranks.rank == 0:
        print(heading(call))
    if (asymmetry := asymmetry_warning(call.problem)) and ranks.rank == 0:
        warnings.warn(asymmetry, UserWarning, stacklevel=3)
    threads = fixed_thread_count(ranks.size, runs_other_code=call.runs_other_code)
    with threads, monitor.showing_progress():
        pairs, ending = solve(call)
    result = monitor.result(replace(pairs, certified=False) if asymmetry else pairs)
    if ranks.rank == 0 and (message := shortfall(call, result, ending)):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return packed(result, options)
