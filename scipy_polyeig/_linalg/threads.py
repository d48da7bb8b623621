"""How many threads the kernels use, and keeping OpenBLAS's asleep during small dense work."""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .machine import usable_cores

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Two matrices of order 16. BLAS wakes no thread for these, and the guard would double their time.
_TINY = 512
_VARIABLES = "OMP_NUM_THREADS OPENBLAS_NUM_THREADS MKL_NUM_THREADS VECLIB_MAXIMUM_THREADS"
# Below this many entries, a kernel is over before a second thread could help.
_LEAST_SHARED = 20_000
# The user's code may leave BLAS's threads spinning. Ours then wait for a core, which only a kernel
# with so many entries can make up for.
_LEAST_SHARED_WITH_OTHERS = 200_000
_fixed = ContextVar("fixed", default=(0, _LEAST_SHARED))


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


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
                counts = [(library, library.get_num_threads()) for library in _setters()]
                self._saved = [(library, count) for library, count in counts if count > 1]
                for library, _ in self._saved:
                    _setters()[library](1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore()

    def _restore(self) -> None:
        for library, count in self._saved:
            if library.get_num_threads() == 1:  # else another thread has set it meanwhile
                _setters()[library](count)
        self._saved = []


@cache
def _setters() -> dict[Any, Callable[[int], None]]:
    """OpenBLAS's own function to set the count, for each copy whose workers spin.

    threadpoolctl's would make this thread the owner of the count, and ignore all others from then.
    """
    names = [f"{a}openblas_set_num_threads{b}" for a in ("", "scipy_") for b in ("", "64_", "_64")]
    setters = {}
    for library in _blas_libraries():
        if getattr(library, "threading_layer", "") == "pthreads":
            handle = ctypes.CDLL(library.filepath)
            for name in filter(partial(hasattr, handle), names):
                setters[library] = getattr(handle, name)
    return setters


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset)


def on_one_blas_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function of small matrices, which then runs under `serial_blas`."""

    @wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for argument in args:
            if isinstance(argument, np.ndarray) and argument.size > _TINY:
                with serial_blas:
                    return function(*args, **kwargs)
        return function(*args, **kwargs)

    return guarded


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
