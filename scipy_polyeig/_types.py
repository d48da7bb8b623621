"""Type aliases, and the four working precisions."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
#: An array, a sparse matrix, a LinearOperator, a callable on blocks, or anything with ``@``.
OperatorLike: TypeAlias = Any

DOUBLE_EPS = float(np.finfo(np.float64).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)


def float_type(*, single: bool, is_complex: bool) -> DType:
    if is_complex:
        return np.dtype(np.complex64 if single else np.complex128)
    return np.dtype(np.float32 if single else np.float64)


def is_single(dtype: DType) -> bool:
    return dtype.char in "efF"


def epsilon(dtype: DType) -> float:
    return SINGLE_EPS if is_single(dtype) else DOUBLE_EPS


def working_type(*dtypes: DTypeLike | None) -> DType:
    """The LAPACK type to which `dtypes` promote. Integers, or nothing known, give float64."""
    known = [dtype for dtype in dtypes if dtype is not None]
    common = np.result_type(*known) if known else np.dtype(np.float64)
    return float_type(single=is_single(common), is_complex=common.kind == "c")
