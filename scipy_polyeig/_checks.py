"""Checks on single arguments, whose errors name the argument and the remedy."""

import math
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._types import Array


def real(name: str, value: Any, *, finite: bool = True) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number; got {value!r}.")
    if math.isnan(value) or (finite and math.isinf(value)):
        raise ValueError(f"{name} must be a finite number; got {value}.")
    return float(value)


def integer(name: str, value: Any, *, least: int) -> int:
    number = real(name, value)
    if number != int(number) or number < least:
        raise ValueError(f"{name} must be an integer, at least {least}; got {value!r}.")
    return int(number)


def choice(name: str, value: Any, *allowed: str, also: str = "") -> None:
    if value not in allowed:
        listed = " or ".join(map(repr, allowed)) + (f", {also}" if also else "")
        raise ValueError(f"{name} must be {listed}; got {value!r}.")


def checked_interval(ends: Any, name: str = "interval") -> tuple[float, float]:
    if isinstance(ends, str | set | dict) or not np.iterable(ends) or len(pair := [*ends]) != 2:
        raise ValueError(
            f"{name} must be a pair (lower, upper), of which either may be infinite; got {ends!r}."
        )
    lower, upper = (
        real(f"each end of {name} (np.inf for none)", end, finite=False) for end in pair
    )
    if not lower < upper:
        raise ValueError(f"{name} must have lower < upper; got {ends!r}.")
    return lower, upper


def numeric_array(source: Any, name: str) -> Array:
    """`source` as a plain array of finite numbers, without a copy where possible."""
    require_finite(array := numbers_of(source, name), name)
    return array


def numbers_of(source: Any, name: str) -> Array:
    """The same, though they may not be finite."""
    try:
        array = np.asarray(source.toarray() if sp.issparse(source) else source)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but its dtype is {array.dtype}.")
    return array


def require_finite(array: Array, name: str) -> None:
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or Inf. All its entries must be finite.")


def square_size(shape: tuple[int, ...], name: str) -> int:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a square matrix, but its shape is {tuple(shape)}.")
    return int(shape[0])


def as_columns(block: Any, name: str) -> Array:
    array = numeric_array(block, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have the shape (n, k) or (n,), but has {array.shape}.")
    return array[:, None] if array.ndim == 1 else array
