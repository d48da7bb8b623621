"""From the arguments of `eigsh` to a checked call. Errors are of the classes that SciPy raises."""

from functools import lru_cache
from typing import Any

import numpy as np

from .._checks import choice, integer, numeric_array, real
from .._driver.arpack_rules import LEAST_NCV, is_loose
from .._driver.call import Call, Settings
from .._errors import NotDefiniteError
from .._lanczos.maps import HermitianMap
from .._lanczos.recurrence import Recurrence
from .._linalg.csr import Csr
from .._linalg.ranks import Ranks
from .._linalg.space import Space
from .._operators.chebyshev import STEPS_FOR_SIGNS
from .._operators.conversion import as_operator
from .._operators.operator import Operator, SparseOperator
from .._problem.coefficients import common_size, not_hermitian
from .._problem.monitor import Monitor
from .._problem.probe import probe_operators, tolerated_asymmetry
from .._problem.problem import Problem
from .._rounding import IN_A_VALUE
from .._stop import Stop
from .._types import Array, DType, epsilon, working_type
from .._which import Extreme, Nearest
from .checks import generator

# Keeps the random stream unrelated to data that came from the same seed.
_SALT = 0x5EED


def checked_operators(**given: Any) -> tuple[dict[str, Operator], int]:
    """Those that are not None, by their names, and their size."""
    if given["A"] is None:
        raise TypeError("A must be an array, a sparse matrix or a LinearOperator; got None.")
    operators = {
        name: as_operator(source, name, Ranks(), "eigsh")
        for name, source in given.items()
        if source is not None
    }
    return operators, common_size([*operators.values()], {})


def checked_which(
    operators: dict[str, Operator], k: int, which: Any, sigma: Any, mode: Any
) -> Extreme | Nearest:
    is_complex = working_type(operators["A"].dtype).kind == "c"
    if is_complex and which in ("SR", "LR"):
        which = which[0] + "A"
    choice("which", which, "LM", "SM", "LA", "SA", "BE")
    mode = "normal" if sigma is None else mode
    choice("mode", mode, "normal", "buckling", "cayley")
    if is_complex and (which == "BE" or mode != "normal"):
        culprit = "which='BE'" if which == "BE" else f"mode={mode!r}"
        raise ValueError(
            f"A complex A cannot have {culprit}, as in SciPy. Use mode='normal', and ask for one "
            "end at a time."
        )
    if sigma is None and "OPinv" in operators:
        raise ValueError("OPinv is the inverse of A - sigma M, so sigma must be given with it.")
    if "Minv" in operators and (sigma is not None or "M" not in operators):
        raise ValueError("Minv is only for a call with M and without sigma. Leave it out.")
    if isinstance(sigma, complex | np.complexfloating) and not sigma.imag:
        sigma = sigma.real
    sigma = None if sigma is None else real("sigma", sigma)
    if sigma == 0 and mode != "normal":
        raise ValueError(
            f"With mode={mode!r}, sigma=0 gives every eigenvalue the transformed value 1. Pass "
            "another sigma, or use mode='normal'."
        )
    return _which_of(k, which, sigma, mode)


def checked_eigsh_call(
    operators: dict[str, Operator],
    n: int,
    which: Extreme | Nearest,
    *,
    sigma: Any,
    is_buckling: bool,
    v0: Any,
    ncv: Any,
    maxiter: Any,
    tol: Any,
    rng: Any,
) -> Call[Extreme | Nearest]:
    k = which.k
    ncv = max(2 * k + 1, LEAST_NCV) if ncv is None else integer("ncv", ncv, least=k + 1)
    if maxiter is not None:
        maxiter = integer("maxiter", int(real("maxiter", maxiter)), least=1)
    A, B = operators["A"], operators.get("M") or Operator("M")
    given_type = working_type(A.dtype, B.dtype)
    stream = generator(_salted(rng or 0) if rng is None or (type(rng) is int and rng >= 0) else rng)
    space = Space(Ranks(), n, 0, n, _run_type([*operators.values()], given_type), stream)
    # Where OPinv defines the problem, A need not even have products.
    inverse, sigma = operators.get("OPinv"), 0.0 if sigma is None else float(np.real(sigma))
    if not isinstance(which, Nearest) or (which.centre != sigma and not is_buckling):
        inverse = None
    if is_buckling:
        A, B = B if B.is_given else _identity(n), A
    tol, eps = max(min(real("tol", tol), 1.0), 0.0), epsilon(given_type)
    nothing = np.empty((n, 0), space.dtype)
    X = nothing if v0 is None else _checked_start(v0, space)
    settings = Settings(
        X,
        # A sweep that asks for a few cheap steps from its last answer wants no more than those.
        trusts_start=bool(X.shape[1]) and ncv < LEAST_NCV and is_loose(tol),
        lanczos_first=True,
        B_inverse=operators.get("Minv"),
        shifted_inverse=(inverse, -sigma if is_buckling else 1.0) if inverse else None,
    )
    limit = tolerated_asymmetry(eps, tol)
    pencil = Problem("pencil", space, [B, A], nothing, given_eps=eps, asymmetry_limit=limit)
    if not B.is_identity:
        _require_semidefinite(pencil)
    stop = Stop(rtol=tol, most_steps=(maxiter or 10 * n) * ncv)
    return Call(pencil, which, stop, settings, Monitor(space, k))


@lru_cache(maxsize=1)
def _salted(seed: int) -> np.random.SeedSequence:
    """Mixing a seed takes as long as a few steps."""
    return np.random.SeedSequence([seed, _SALT])


def _which_of(k: int, which: str, sigma: float | None, mode: str) -> Extreme | Nearest:
    """In the buckling mode, these are the eigenvalues ``1 / lam`` of the pencil (M, A)."""
    sides = {"SA": (k, 0), "LA": (0, k), "BE": (k // 2, k - k // 2)}.get(which)
    if sigma is None:
        return Nearest(0.0, Extreme(k, sides)) if which == "SM" else Extreme(k, sides)
    # SciPy's transformed value is the score times -1 / sigma, or times 2 sigma for Cayley.
    if sides and mode != "normal" and (sigma > 0) == (mode == "buckling"):
        sides = sides[1], sides[0]
    if mode == "cayley":
        centre = -sigma if which == "SM" else sigma  # which turns that into its reciprocal
        return Nearest(centre, Extreme(k, sides, 0.5 / centre))
    centre = 1 / sigma if mode == "buckling" else sigma
    return Extreme(k, sides, -centre) if which == "SM" else Nearest(centre, Extreme(k, sides))


def _run_type(operators: list[Operator], given: DType) -> DType:
    """Sparse matrices run in double precision at little cost. Other code gets the type it has."""
    are_sparse = all(isinstance(operator, SparseOperator) for operator in operators)
    is_complex = any(working_type(operator.dtype).kind == "c" for operator in operators)
    return working_type(
        given, np.float64 if are_sparse else None, np.complex64 if is_complex else None
    )


def _identity(n: int) -> Operator:
    return SparseOperator("M", Csr.from_diagonal(np.ones(n)))


def _require_semidefinite(pencil: Problem) -> None:
    """As far as the diagonal of B and a few products can tell. Those show any asymmetry too."""
    space, mass = pencil.space, pencil.B
    noise = (
        IN_A_VALUE * pencil.given_eps
    )  # lumping leaves entries that should be zero with either sign
    is_refuted = mass.is_explicit and mass.diagonal.min() < -noise * mass.diagonal.max()
    if not is_refuted and not (mass.is_explicit and mass.is_diagonal):
        recurrence = Recurrence(space, HermitianMap((mass.as_factor(space),)))
        recurrence.begin(space.random(1), is_stored=False)
        diagonal = recurrence.walk(min(STEPS_FOR_SIGNS, space.n))
        limit = pencil.asymmetry_limit
        if recurrence.asymmetry > limit and probe_operators(space, [mass]).asymmetry > limit:
            raise not_hermitian(mass.name)
        values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(recurrence.lengths[:-1], -1))
        is_refuted = values[0] < -(pencil.given_eps**0.5) * abs(values[-1])
    if is_refuted:
        remedy = "Check its sign" if mass.name == "A" else "Use mode='buckling' for a definite A"
        raise NotDefiniteError(
            f"{mass.name} must be positive definite, or semidefinite if sigma is given, but "
            f"x^H {mass.name} x < 0 for some x. {remedy}, or use lobpecg_pencil."
        )


def _checked_start(v0: Any, space: Space) -> Array:
    """As a unit column, or as none if it is zero."""
    vector = numeric_array(v0, "v0")
    if vector.size != space.n or space.n not in vector.shape:
        raise ValueError(f"v0 must have the shape ({space.n},), but has {np.shape(v0)}.")
    vector = vector.reshape(-1, 1) if space.dtype.kind == "c" else vector.real.reshape(-1, 1)
    column = np.array(vector, working_type(vector.dtype, space.dtype))
    column *= space.unit_factor(column)
    return column.astype(space.dtype, copy=False)[:, : int(column.any())]
