"""What the package raises and warns with, beyond the built-in classes."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any

import numpy as np

_users_settings: ContextVar[Any] = ContextVar("users_settings")


class NotDefiniteError(ValueError):
    """The problem was shown to lack the definiteness that the request relies on.

    A pencil is not definite, or not on the side asked for; a quadratic is not hyperbolic; or a
    polynomial breaks the assumptions on its interval.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy_polyeig import NotDefiniteError, lobpecg_quadratic
    >>> try:
    ...     lobpecg_quadratic(None, 0.1 * np.eye(9), np.eye(9), k=1)  # underdamped
    ... except NotDefiniteError as error:
    ...     print(str(error).partition(":")[0])
    The quadratic is not hyperbolic
    """


class TooFewError(ValueError):
    """There are fewer eigenvalues of the wanted kind than k. Users know it as a ValueError."""


class RecurrenceOverflowError(ValueError):
    """Lanczos's vectors have overflowed. Its caller knows whether the products are to blame."""


class ComplexProductError(Exception):
    """The operator of this name has proved to be complex. `eigsh` then begins again."""


class ConvergenceWarning(UserWarning):
    """A run returned its best pairs, which miss the tolerance or may not be the wanted ones.

    Examples
    --------
    To treat such a run as an error:

    >>> import warnings
    >>> from scipy_polyeig import ConvergenceWarning
    >>> warnings.simplefilter("error", ConvergenceWarning)
    """


def request_too_large(
    needed: float, usable: float, columns: int, rows: int, remedy: str
) -> MemoryError:
    return MemoryError(
        f"This request needs at least {needed / 1e9:,.1f} GB, for {columns:,} vectors of "
        f"length {rows:,}, but only {usable / 1e9:,.1f} GB can be had. {remedy}"
    )


def factors_too_large(n: int) -> MemoryError:
    return MemoryError(
        f"The factors of a matrix of size {n} do not fit in memory. As a preconditioner, amg needs "
        "far less, and so does M=None."
    )


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Run `pip install {package}`, or "
            f'`pip install ".[{extra}]"` in a checkout of scipy_polyeig.'
        ) from error


@contextmanager
def quiet_arithmetic() -> Iterator[None]:
    """The methods work with infinities, and check what they return, so NumPy need not warn."""
    settings = np.geterr()
    is_nested = set(settings.values()) == {"ignore"}
    token = _users_settings.set(_users_settings.get(settings) if is_nested else settings)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _users_settings.reset(token)


def users_arithmetic() -> np.errstate:
    """For the user's own code, of which NumPy is to report what it does outside a solver."""
    return np.errstate(**_users_settings.get({}))
