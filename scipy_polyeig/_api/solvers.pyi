# What each solver returns, for each way of asking. tests/test_typing.py keeps this in step.
# fmt: off
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias, TypedDict, overload

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import Unpack

from .._result import EigenResult, IterationState
from .._types import Array, OperatorLike

_No: TypeAlias = Literal[False]
_Yes: TypeAlias = Literal[True]
_Pairs: TypeAlias = tuple[Array, Array]
_OneHistory: TypeAlias = tuple[Array, Array, list[Array]]
_TwoHistories: TypeAlias = tuple[Array, Array, list[Array], list[Array]]

class _Options(TypedDict, total=False):
    m_e: int
    k: int | None
    block_size: int | None
    eigentype: Literal["positive", "negative"]
    shift: float | None
    rtol: float | None
    method: Literal["locg", "sd"]
    accelerate: Literal["auto"] | int
    callback: Callable[[IterationState], object] | None
    progress: bool
    rng: int | np.random.Generator | None
    comm: Any
    trust_start: bool

class _RangeOptions(_Options, total=False):
    subset_by_value: tuple[float, float] | None

@overload
def lobpcg(
    A: OperatorLike, X: ArrayLike, B: OperatorLike = ..., M: OperatorLike = ...,
    Y: ArrayLike | None = ..., tol: float | None = ..., maxiter: int | None = ...,
    largest: bool = ..., verbosityLevel: int = ..., retLambdaHistory: _No = ...,
    retResidualNormsHistory: _No = ..., restartControl: int = ...,
) -> _Pairs: ...
@overload
def lobpcg(
    A: OperatorLike, X: ArrayLike, B: OperatorLike = ..., M: OperatorLike = ...,
    Y: ArrayLike | None = ..., tol: float | None = ..., maxiter: int | None = ...,
    largest: bool = ..., verbosityLevel: int = ..., *, retLambdaHistory: _Yes,
    retResidualNormsHistory: _No = ..., restartControl: int = ...,
) -> _OneHistory: ...
@overload
def lobpcg(
    A: OperatorLike, X: ArrayLike, B: OperatorLike = ..., M: OperatorLike = ...,
    Y: ArrayLike | None = ..., tol: float | None = ..., maxiter: int | None = ...,
    largest: bool = ..., verbosityLevel: int = ..., retLambdaHistory: _No = ..., *,
    retResidualNormsHistory: _Yes, restartControl: int = ...,
) -> _OneHistory: ...
@overload
def lobpcg(
    A: OperatorLike, X: ArrayLike, B: OperatorLike = ..., M: OperatorLike = ...,
    Y: ArrayLike | None = ..., tol: float | None = ..., maxiter: int | None = ...,
    largest: bool = ..., verbosityLevel: int = ..., *, retLambdaHistory: _Yes,
    retResidualNormsHistory: _Yes, restartControl: int = ...,
) -> _TwoHistories: ...
@overload
def lobpcg(
    A: OperatorLike, X: ArrayLike, B: OperatorLike = ..., M: OperatorLike = ...,
    Y: ArrayLike | None = ..., tol: float | None = ..., maxiter: int | None = ...,
    largest: bool = ..., verbosityLevel: int = ..., retLambdaHistory: bool = ...,
    retResidualNormsHistory: bool = ..., restartControl: int = ...,
) -> Any: ...

@overload
def lobpecg_pencil(
    A: OperatorLike, X: ArrayLike | None = ..., B: OperatorLike = ..., M: OperatorLike = ...,
    Y: ArrayLike | None = ..., tol: float | None = ..., maxiter: int | None = ...,
    largest: bool = ..., verbosityLevel: int = ..., retLambdaHistory: _No = ...,
    retResidualNormsHistory: _No = ..., restartControl: int = ..., *, full_output: _No = ...,
    **options: Unpack[_RangeOptions],
) -> _Pairs: ...
@overload
def lobpecg_pencil(
    A: OperatorLike, X: ArrayLike | None = ..., B: OperatorLike = ..., M: OperatorLike = ...,
    Y: ArrayLike | None = ..., tol: float | None = ..., maxiter: int | None = ...,
    largest: bool = ..., verbosityLevel: int = ..., *, retLambdaHistory: _Yes,
    retResidualNormsHistory: _No = ..., restartControl: int = ..., full_output: _No = ...,
    **options: Unpack[_RangeOptions],
) -> _OneHistory: ...
@overload
def lobpecg_pencil(
    A: OperatorLike, X: ArrayLike | None = ..., B: OperatorLike = ..., M: OperatorLike = ...,
    Y: ArrayLike | None = ..., tol: float | None = ..., maxiter: int | None = ...,
    largest: bool = ..., verbosityLevel: int = ..., retLambdaHistory: _No = ..., *,
    retResidualNormsHistory: _Yes, restartControl: int = ..., full_output: _No = ...,
    **options: Unpack[_RangeOptions],
) -> _OneHistory: ...
@overload
def lobpecg_pencil(
    A: OperatorLike, X: ArrayLike | None = ..., B: OperatorLike = ..., M: OperatorLike = ...,
    Y: ArrayLike | None = ..., tol: float | None = ..., maxiter: int | None = ...,
    largest: bool = ..., verbosityLevel: int = ..., *, retLambdaHistory: _Yes,
    retResidualNormsHistory: _Yes, restartControl: int = ..., full_output: _No = ...,
    **options: Unpack[_RangeOptions],
) -> _TwoHistories: ...
@overload
def lobpecg_pencil(
    A: OperatorLike, X: ArrayLike | None = ..., B: OperatorLike = ..., M: OperatorLike = ...,
    Y: ArrayLike | None = ..., tol: float | None = ..., maxiter: int | None = ...,
    largest: bool = ..., verbosityLevel: int = ..., retLambdaHistory: bool = ...,
    retResidualNormsHistory: bool = ..., restartControl: int = ..., *, full_output: _Yes,
    **options: Unpack[_RangeOptions],
) -> EigenResult: ...
@overload
def lobpecg_pencil(
    A: OperatorLike, X: ArrayLike | None = ..., B: OperatorLike = ..., M: OperatorLike = ...,
    Y: ArrayLike | None = ..., tol: float | None = ..., maxiter: int | None = ...,
    largest: bool = ..., verbosityLevel: int = ..., retLambdaHistory: bool = ...,
    retResidualNormsHistory: bool = ..., restartControl: int = ..., *, full_output: bool = ...,
    **options: Unpack[_RangeOptions],
) -> Any: ...

@overload
def lobpecg_quadratic(
    A: OperatorLike, B: OperatorLike, C: OperatorLike, X: ArrayLike | None = ...,
    M: OperatorLike = ..., Y: ArrayLike | None = ..., tol: float | None = ...,
    maxiter: int | None = ..., largest: bool = ..., verbosityLevel: int = ...,
    retLambdaHistory: _No = ..., retResidualNormsHistory: _No = ..., restartControl: int = ..., *,
    full_output: _No = ..., **options: Unpack[_RangeOptions],
) -> _Pairs: ...
@overload
def lobpecg_quadratic(
    A: OperatorLike, B: OperatorLike, C: OperatorLike, X: ArrayLike | None = ...,
    M: OperatorLike = ..., Y: ArrayLike | None = ..., tol: float | None = ...,
    maxiter: int | None = ..., largest: bool = ..., verbosityLevel: int = ..., *,
    retLambdaHistory: _Yes, retResidualNormsHistory: _No = ..., restartControl: int = ...,
    full_output: _No = ..., **options: Unpack[_RangeOptions],
) -> _OneHistory: ...
@overload
def lobpecg_quadratic(
    A: OperatorLike, B: OperatorLike, C: OperatorLike, X: ArrayLike | None = ...,
    M: OperatorLike = ..., Y: ArrayLike | None = ..., tol: float | None = ...,
    maxiter: int | None = ..., largest: bool = ..., verbosityLevel: int = ...,
    retLambdaHistory: _No = ..., *, retResidualNormsHistory: _Yes, restartControl: int = ...,
    full_output: _No = ..., **options: Unpack[_RangeOptions],
) -> _OneHistory: ...
@overload
def lobpecg_quadratic(
    A: OperatorLike, B: OperatorLike, C: OperatorLike, X: ArrayLike | None = ...,
    M: OperatorLike = ..., Y: ArrayLike | None = ..., tol: float | None = ...,
    maxiter: int | None = ..., largest: bool = ..., verbosityLevel: int = ..., *,
    retLambdaHistory: _Yes, retResidualNormsHistory: _Yes, restartControl: int = ...,
    full_output: _No = ..., **options: Unpack[_RangeOptions],
) -> _TwoHistories: ...
@overload
def lobpecg_quadratic(
    A: OperatorLike, B: OperatorLike, C: OperatorLike, X: ArrayLike | None = ...,
    M: OperatorLike = ..., Y: ArrayLike | None = ..., tol: float | None = ...,
    maxiter: int | None = ..., largest: bool = ..., verbosityLevel: int = ...,
    retLambdaHistory: bool = ..., retResidualNormsHistory: bool = ..., restartControl: int = ..., *,
    full_output: _Yes, **options: Unpack[_RangeOptions],
) -> EigenResult: ...
@overload
def lobpecg_quadratic(
    A: OperatorLike, B: OperatorLike, C: OperatorLike, X: ArrayLike | None = ...,
    M: OperatorLike = ..., Y: ArrayLike | None = ..., tol: float | None = ...,
    maxiter: int | None = ..., largest: bool = ..., verbosityLevel: int = ...,
    retLambdaHistory: bool = ..., retResidualNormsHistory: bool = ..., restartControl: int = ..., *,
    full_output: bool = ..., **options: Unpack[_RangeOptions],
) -> Any: ...

@overload
def lobpecg_polynomial(
    coeffs: Sequence[OperatorLike], X: ArrayLike | None, interval: tuple[float, float],
    M: OperatorLike = ..., Y: ArrayLike | None = ..., tol: float | None = ...,
    maxiter: int | None = ..., largest: bool = ..., verbosityLevel: int = ...,
    retLambdaHistory: _No = ..., retResidualNormsHistory: _No = ..., restartControl: int = ..., *,
    full_output: _No = ..., **options: Unpack[_Options],
) -> _Pairs: ...
@overload
def lobpecg_polynomial(
    coeffs: Sequence[OperatorLike], X: ArrayLike | None, interval: tuple[float, float],
    M: OperatorLike = ..., Y: ArrayLike | None = ..., tol: float | None = ...,
    maxiter: int | None = ..., largest: bool = ..., verbosityLevel: int = ..., *,
    retLambdaHistory: _Yes, retResidualNormsHistory: _No = ..., restartControl: int = ...,
    full_output: _No = ..., **options: Unpack[_Options],
) -> _OneHistory: ...
@overload
def lobpecg_polynomial(
    coeffs: Sequence[OperatorLike], X: ArrayLike | None, interval: tuple[float, float],
    M: OperatorLike = ..., Y: ArrayLike | None = ..., tol: float | None = ...,
    maxiter: int | None = ..., largest: bool = ..., verbosityLevel: int = ...,
    retLambdaHistory: _No = ..., *, retResidualNormsHistory: _Yes, restartControl: int = ...,
    full_output: _No = ..., **options: Unpack[_Options],
) -> _OneHistory: ...
@overload
def lobpecg_polynomial(
    coeffs: Sequence[OperatorLike], X: ArrayLike | None, interval: tuple[float, float],
    M: OperatorLike = ..., Y: ArrayLike | None = ..., tol: float | None = ...,
    maxiter: int | None = ..., largest: bool = ..., verbosityLevel: int = ..., *,
    retLambdaHistory: _Yes, retResidualNormsHistory: _Yes, restartControl: int = ...,
    full_output: _No = ..., **options: Unpack[_Options],
) -> _TwoHistories: ...
@overload
def lobpecg_polynomial(
    coeffs: Sequence[OperatorLike], X: ArrayLike | None, interval: tuple[float, float],
    M: OperatorLike = ..., Y: ArrayLike | None = ..., tol: float | None = ...,
    maxiter: int | None = ..., largest: bool = ..., verbosityLevel: int = ...,
    retLambdaHistory: bool = ..., retResidualNormsHistory: bool = ..., restartControl: int = ..., *,
    full_output: _Yes, **options: Unpack[_Options],
) -> EigenResult: ...
@overload
def lobpecg_polynomial(
    coeffs: Sequence[OperatorLike], X: ArrayLike | None, interval: tuple[float, float],
    M: OperatorLike = ..., Y: ArrayLike | None = ..., tol: float | None = ...,
    maxiter: int | None = ..., largest: bool = ..., verbosityLevel: int = ...,
    retLambdaHistory: bool = ..., retResidualNormsHistory: bool = ..., restartControl: int = ..., *,
    full_output: bool = ..., **options: Unpack[_Options],
) -> Any: ...
