"""The habits of ``scipy.sparse.linalg.lobpcg`` that its callers rely on."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import numeric_array
from .._driver.call import Call
from .._driver.dimensions import LEAST_ROWS_PER_PAIR
from .._problem.coefficients import not_hermitian
from .._result import EigenResult
from .._rounding import IN_A_STEP
from .._types import Array, epsilon, working_type
from .._which import Extreme
from .checks import Options

_SCIPY_MAXITER = 20


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=4)


def lobpcg_blocks(X: Any, Y: Any) -> tuple[Array, Any]:
    if X is None:
        raise ValueError("X cannot be None in lobpcg. Pass start vectors, or use lobpecg_pencil.")
    X = numeric_array(X, "X")
    if X.ndim != 2:
        raise ValueError(f"X must be a rank-2 array, of shape (n, k), but has {X.shape}.")
    if X.dtype.kind not in "fc":
        _warn(f"Data type for argument X is {X.dtype}, so it is converted to float32.")
        X = X.astype(np.float32)
    if Y is not None and np.ndim(Y) != 2:
        _warn("Expected rank-2 array for argument Y, so Y is ignored. Pass Y[:, None] to use it.")
        Y = None
    return X, Y


def with_lobpcg_defaults(call: Call[Extreme]) -> Call[Extreme]:
    stop, start, n = call.stop, call.settings.X, call.problem.space.n
    for name in call.problem.probe.not_hermitian:
        _warn(f"Matrix gram{name} of the projected problem is unreliable. {not_hermitian(name)}")
    if n - call.problem.constraints < LEAST_ROWS_PER_PAIR * call.k:
        _warn(
            f"The problem size {n}, less {call.problem.constraints} constraints, is below five "
            f"times the block size {call.k}, so the whole space is searched at once."
        )
    elif _is_rank_deficient(start):
        raise ValueError(
            "Linearly dependent initial approximations in X. Pass independent columns, or use "
            "lobpecg_pencil, which replaces dependent ones."
        )
    ceiling = n * epsilon(start.dtype) ** 0.5
    maxiter = _SCIPY_MAXITER if stop.maxiter is None else stop.maxiter
    return replace(call, stop=replace(stop, maxiter=maxiter, three_digits=True, ceiling=ceiling))


def _is_rank_deficient(block: Array) -> bool:
    dtype = working_type(block.dtype)
    # A few rows nearly always show full rank, at no cost.
    for rows in (block[:: len(block) // (4 * block.shape[1]) + 1], block):
        peaks = np.abs(rows).max(axis=0)
        if peaks.all():
            sizes = np.linalg.svd((rows / peaks).astype(dtype), compute_uv=False)
            if len(sizes) == block.shape[1] and sizes[-1] > IN_A_STEP * epsilon(dtype) * sizes[0]:
                return False
    return True


def packed(result: EigenResult, options: Options) -> Any:
    """The result object, or SciPy's tuple, whose history entries are 0-d for a single pair."""
    if options.full_output:
        return result
    histories = [result.lambda_history] if options.retLambdaHistory else []
    histories += [result.residual_history] if options.retResidualNormsHistory else []
    squeezed = ([entry.squeeze() for entry in history] for history in histories)
    return result.eigenvalues, result.eigenvectors, *squeezed
