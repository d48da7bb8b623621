"""How many threads the kernels use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from .blas_guard import serial_blas
from .machine import usable_cores

_VARIABLES = "OMP_NUM_THREADS OPENBLAS_NUM_THREADS MKL_NUM_THREADS VECLIB_MAXIMUM_THREADS"
# Below this many entries, a kernel is over before a second thread could help.
_LEAST_SHARED = 20_000
# The user's code may leave BLAS's threads spinning. Ours then wait for a core, which only a kernel
# with so many entries can make up for.
_LEAST_SHARED_WITH_OTHERS = 200_000
_fixed = ContextVar("fixed", default=(0, _LEAST_SHARED))


@cache
def _environment_limit() -> int:
    settings = [os.environ.get(name, "").split(",")[0].strip() for name in _VARIABLES.split()]
    counts = [int(text) for text in settings if text.isdigit() and int(text) > 0]
    return min([usable_cores(), *counts])


def thread_count(entries: int) -> int:
    """As many threads as BLAS may use now, so that ``threadpool_limits`` binds the kernels too."""
    count, least = _fixed.get()
    if entries < least:
        return 1
    return count or min([_environment_limit(), *serial_blas.users_settings()])


@contextmanager
def fixed_thread_count(ranks: int, *, runs_other_code: bool) -> Iterator[None]:
    """Ask BLAS once for a whole run: asking takes as long as a small kernel."""
    shares_the_cores = ranks > 1 and "OMP_NUM_THREADS" not in os.environ
    count = 1 if shares_the_cores else thread_count(_LEAST_SHARED_WITH_OTHERS)
    token = _fixed.set((count, _LEAST_SHARED_WITH_OTHERS if runs_other_code else _LEAST_SHARED))
    try:
        yield
    finally:
        _fixed.reset(token)
