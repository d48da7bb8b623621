"""Extreme eigenpairs of definite pencils, hyperbolic quadratics and Hermitian matrix polynomials.

The methods are the extended LOBPCG of Benner and Liang, generalized Davidson, Lanczos, and spectrum
slicing. All but the last need only products with the operators. `polyeig` solves damped and general
polynomials, whose eigenvalues are complex.
"""

from . import diagnostics, distributed, gallery, plotting, preconditioners
from ._api.eigsh import eigsh
from ._api.polyeig import polyeig
from ._api.solvers import lobpcg, lobpecg_pencil, lobpecg_polynomial, lobpecg_quadratic
from ._errors import ConvergenceWarning, NotDefiniteError
from ._linalg.backend import backend
from ._result import EigenResult, IterationState

__version__ = "0.2.0"

__all__ = [
    "ConvergenceWarning",
    "EigenResult",
    "IterationState",
    "NotDefiniteError",
    "backend",
    "diagnostics",
    "distributed",
    "eigsh",
    "gallery",
    "lobpcg",
    "lobpecg_pencil",
    "lobpecg_polynomial",
    "lobpecg_quadratic",
    "plotting",
    "polyeig",
    "preconditioners",
]
