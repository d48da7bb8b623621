"""How many threads the kernels use, and how they keep out of BLAS's way."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_VARIABLES = "OMP_NUM_THREADS OPENBLAS_NUM_THREADS MKL_NUM_THREADS VECLIB_MAXIMUM_THREADS"
# Below this many entries, a kernel is over before a second thread could help.
_LEAST_SHARED = 20_000
_fixed_count = ContextVar("fixed_count", default=0)


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _environment_limit() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    settings = [os.environ.get(name, "").split(",")[0].strip() for name in _VARIABLES.split()]
    return min([cores or 1] + [int(text) for text in settings if text.isdigit() and int(text) > 0])


def thread_count(entries: int) -> int:
    """As many threads as BLAS may use now, so that ``threadpool_limits`` binds the kernels too."""
    if entries < _LEAST_SHARED:
        return 1
    return _fixed_count.get() or min([_environment_limit(), *serial_blas.users_settings()])


@contextmanager
def fixed_thread_count(ranks: int) -> Iterator[None]:
    """Ask BLAS once for a whole run: asking takes as long as a small kernel."""
    shares_the_cores = ranks > 1 and "OMP_NUM_THREADS" not in os.environ
    token = _fixed_count.set(1 if shares_the_cores else thread_count(_LEAST_SHARED))
    try:
        yield
    finally:
        _fixed_count.reset(token)


class _SerialBlas:
    """A context for small dense work, in which OpenBLAS stays on one thread.

    Once woken, its workers spin for a tenth of a second, which halves the speed of the kernels
    that follow. The setting is global, so the first thread to enter makes it and the last to
    leave undoes it.
    """

    def __init__(self) -> None:
        self._saved: list[tuple[Any, int]] = []
        self.reset()

    def reset(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._restore()

    def users_settings(self) -> list[int]:
        """Each library's number of threads, apart from what this context has done to it."""
        with self._lock:
            saved = dict(self._saved)
            counts = [saved.get(lib) or lib.get_num_threads() for lib in _blas_libraries()]
        return [count for count in counts if count]

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                counts = [(library, library.get_num_threads()) for library in _spinning()]
                self._saved = [(library, count) for library, count in counts if count > 1]
                for library, _ in self._saved:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore()

    def _restore(self) -> None:
        for library, count in self._saved:
            library.set_num_threads(count)
        self._saved = []


@cache
def _spinning() -> list[Any]:
    return [lib for lib in _blas_libraries() if getattr(lib, "threading_layer", "") == "pthreads"]


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset)
