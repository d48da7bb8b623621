"""Which kernels run."""

import os
from typing import Literal

_is_turned_off = os.environ.get("SCIPY_POLYEIG_BACKEND", "").lower() == "numpy"
try:
    from . import _kernels as kernels
except ImportError:
    compiled = False
else:
    compiled = not _is_turned_off

__all__ = ["backend", "compiled", "kernels", "slow_path_notice"]


def slow_path_notice() -> list[str]:
    """The line that printed output gains if the C extension is not doing the work."""
    if compiled:
        return []
    remedy = (
        "Unset SCIPY_POLYEIG_BACKEND to use it."
        if _is_turned_off
        else "Install a wheel, or install again with GCC or Clang on the path."
    )
    return [f"Running on NumPy, several times slower than with the C extension. {remedy}"]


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
