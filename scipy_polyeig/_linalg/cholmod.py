"""CHOLMOD, through either interface of scikit-sparse."""

import ctypes
import os
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module, metadata
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from .._errors import factors_too_large
from .._types import DOUBLE_EPS, Array

#: Below this size, CHOLMOD saves less than it costs to find out whether a matrix is definite.
LEAST_SIZE = 1500
# Earlier versions do not take csc_array.
_OLDEST = (0, 4, 16)
_LACK_OF_MEMORY = "CholmodOutOfMemoryError", "CholmodTooLargeError", "CholmodOverflowError"
_openmp_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child must inherit neither the lock nor the setting
    os.register_at_fork(
        before=_openmp_lock.acquire,
        after_in_parent=_openmp_lock.release,
        after_in_child=_openmp_lock.release,
    )


class Cholesky(NamedTuple):
    """``L diag(pivots) L^H``, for the rows in this `order`."""

    #: By columns, with a unit diagonal that may be stored as anything.
    lower: Any
    pivots: Array
    order: Array
    #: The library's own, unless that would warn of an ill-conditioned matrix.
    solve: Callable[[Array], Array] | None


@cache
def library() -> Any:
    """The module from scikit-sparse, or None."""
    if not find_spec("sksparse"):
        return None
    try:
        module, version = import_module("sksparse.cholmod"), metadata.version("scikit-sparse")
        if tuple(map(int, re.findall(r"\d+", version))) < _OLDEST:
            raise ImportError(f"version {version} is older than 0.4.16")
        if not (hasattr(module, "analyze") or hasattr(module, "CholeskyFactor")):
            raise ImportError(f"the interface of version {version} is not known")
    except (ImportError, ValueError) as error:  # the latter if it was built for another NumPy
        warnings.warn(
            f"scikit-sparse is installed but cannot be used: {error}. SuperLU factorises instead, "
            "which is slower. Install version 0.4.16 or 0.5, or remove the package.",
            stacklevel=1,
        )
        return None
    return module


def ordering(matrix: Any) -> Array:
    """For a Hermitian CSC matrix."""
    with _running(matrix) as module:
        if hasattr(module, "analyze"):
            return module.analyze(matrix).P()
        return np.array(module.CholeskyFactor(matrix, order="default").perm)


def cholesky(matrix: Any) -> Cholesky | None:
    """For a Hermitian CSC matrix; None if it is not positive definite."""
    try:
        with _running(matrix) as module:
            factors = (_by_0_4 if hasattr(module, "analyze") else _by_0_5)(module, matrix)
    except library().CholmodNotPositiveDefiniteError:
        return None
    return factors if (factors.pivots > 0).all() else None  # for very sparse factors, it goes on


def _by_0_4(module: Any, matrix: Any) -> Cholesky:
    factor = module.cholesky(matrix)
    packed = factor.LD()
    return Cholesky(packed, packed.diagonal().real, factor.P(), factor.solve_A)


def _by_0_5(module: Any, matrix: Any) -> Cholesky:
    factor = module.CholeskyFactor(matrix, lower=True, order="default")
    with _silenced(module):
        factor.factorize(matrix)
    lower, middle = factor.get_factor(kind="LDL", lower=True)
    # Its solve warns at every call, as it would for any shift beside an eigenvalue or any penalty.
    # A filter cannot stop that, since the filters of warnings belong to all threads at once.
    is_quiet = factor.rcond >= matrix.shape[0] * DOUBLE_EPS
    solve = factor.solve if is_quiet else None
    return Cholesky(lower, middle.diagonal().real, np.array(factor.perm), solve)


@cache
def _suitesparse(module: Any) -> Any:
    """The symbols of the copy that this module is linked with."""
    return ctypes.CDLL(module.__file__)


@contextmanager
def _silenced(module: Any) -> Iterator[None]:
    """scikit-sparse 0.5 lets CHOLMOD print that a matrix is not definite, which is no error here.

    SuiteSparse prints through a pointer that may be null. It is the whole process's, so this
    belongs inside `_running`. Windows does not find a library's symbols through its user.
    """
    if not hasattr(symbols := _suitesparse(module), "SuiteSparse_config_printf_func_set"):
        yield
        return
    symbols.SuiteSparse_config_printf_func_get.restype = ctypes.c_void_p
    printf = ctypes.c_void_p(symbols.SuiteSparse_config_printf_func_get())
    symbols.SuiteSparse_config_printf_func_set(None)
    try:
        yield
    finally:
        symbols.SuiteSparse_config_printf_func_set(printf)


@cache
def _openmp_runtimes() -> list[Any]:
    """Those that may be made serial: none, if a BLAS gets its own threads from one.

    An OpenMP build of OpenBLAS shares its work among ``omp_get_max_threads()`` threads that wait
    for each other, and so never returns if it is given fewer.
    """
    loaded = ThreadpoolController()
    blas = loaded.select(user_api="blas").lib_controllers
    if any(getattr(one, "threading_layer", "") not in ("pthreads", "disabled") for one in blas):
        return []
    runtimes = [one.dynlib for one in loaded.select(user_api="openmp").lib_controllers]
    return [runtime for runtime in runtimes if hasattr(runtime, "omp_set_max_active_levels")]


@contextmanager
def _running(matrix: Any) -> Iterator[Any]:
    """CHOLMOD starts four threads for small loops, whatever the limits, and is slower for it.

    The setting that stops it may be the whole process's, so one caller at a time changes it. The
    count of threads is lowered with it, for any BLAS that asks and that was not recognised.
    """
    module = library()
    with _openmp_lock:
        saved = [
            (runtime, runtime.omp_get_max_active_levels(), runtime.omp_get_max_threads())
            for runtime in _openmp_runtimes()
        ]
        try:
            for runtime, _, _ in saved:
                runtime.omp_set_num_threads(1)
                runtime.omp_set_max_active_levels(0)
            yield module
        except Exception as error:
            if type(error).__name__ in _LACK_OF_MEMORY:
                raise factors_too_large(matrix.shape[0]) from error
            raise
        finally:
            for runtime, levels, threads in saved:
                runtime.omp_set_max_active_levels(levels)
                runtime.omp_set_num_threads(threads)
