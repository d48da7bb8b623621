"""How many rounding units each kind of result may hold, for the tests that look for noise."""

from ._types import DOUBLE_EPS, DType, is_single

#: A step of a recurrence, or what exactly dependent columns leave of each other.
IN_A_STEP = 4
#: A quadratic form, or an entry of a projected matrix.
IN_A_FORM = 10
#: A sum of products, such as a residual or an assembled entry.
IN_A_SUM = 32
#: An eigenvalue, or the answer of a stable solve.
IN_A_VALUE = 100
#: No stable computation leaves more, so anything larger is no rounding.
AT_WORST = 1000

#: A correction gains the digits of the working precision, and a penalty of 1e30 needs 19 in single.
MOST_CORRECTIONS = 4
#: Rounding in heavy rows, such as stiff ties, excuses no larger relative error in a value.
MOST_BLUR = 1e-3
#: Rows of ordinary matrices differ by this much, so no smaller contrast is special.
ORDINARY_CONTRAST = 1e3
#: A row counts for at least this share of the largest, or its rounding error would underflow.
LEAST_ROW = 1e-100
# Sizes within this factor of 1 can be squared and inverted.
_SAFE_SINGLE, _SAFE_DOUBLE = 1e12, 1e60


def residual_rounding(eps: float) -> float:
    """The backward error that products leave behind. Single precision has no digits to spare."""
    return eps * (IN_A_STEP if eps > DOUBLE_EPS else IN_A_SUM)


def tolerated_contrast(eps: float) -> float:
    """Rows that differ by no more than this leave three quarters of the digits."""
    return max(eps**-0.25, ORDINARY_CONTRAST)


def is_in_range(size: float, dtype: DType) -> bool:
    """Whether its square, and the reciprocal of that, lie far inside the range of the type."""
    limit = _SAFE_SINGLE if is_single(dtype) else _SAFE_DOUBLE
    return 1 / limit < size < limit
