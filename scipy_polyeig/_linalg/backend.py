"""Which kernels run."""

import os
from typing import Literal

try:
    from . import _kernels as kernels
except ImportError:
    compiled = False
else:
    compiled = os.environ.get("SCIPY_POLYEIG_BACKEND", "").lower() != "numpy"

__all__ = ["backend", "compiled", "kernels"]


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
