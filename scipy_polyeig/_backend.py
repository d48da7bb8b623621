"""Which kernels run, and on how many threads."""

import os
from functools import cache
from typing import Any, Literal

from threadpoolctl import ThreadpoolController

try:
    from . import _kernels as kernels
except ImportError:
    compiled = False
else:
    compiled = os.environ.get("SCIPY_POLYEIG_BACKEND", "").lower() != "numpy"

__all__ = ["backend", "compiled", "kernels", "thread_count"]


def backend() -> Literal["c", "numpy"]:
    """Tell whether the C extension or its NumPy stand-in is doing the work.

    The extension is built at install time if a compiler is found. Setting the environment
    variable ``SCIPY_POLYEIG_BACKEND=numpy`` before the import turns it off.

    Returns
    -------
    {"c", "numpy"}
        The active path.

    Examples
    --------
    >>> import scipy_polyeig
    >>> scipy_polyeig.backend() in ("c", "numpy")
    True
    """
    return "c" if compiled else "numpy"


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _environment_limit() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    names = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"]
    settings = [os.environ.get(name, "").split(",")[0].strip() for name in names]
    return min([cores or 1] + [int(text) for text in settings if text.isdigit() and int(text) > 0])


def thread_count() -> int:
    """As many threads as BLAS may use now, so that ``threadpool_limits`` binds the kernels too."""
    count = _environment_limit()
    for library in _blas_libraries():
        count = min(count, library.get_num_threads() or count)
    return count
