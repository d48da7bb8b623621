"""From the arguments of a call to its pencil. Errors are of the classes that SciPy raises."""

from typing import Any

import numpy as np

from .._checks import choice, integer, numeric_array, real
from .._driver.options import generator
from .._driver.pencil import LEAST_NCV, Pencil
from .._driver.wanted import Wanted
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
from .._problem.probe import probe_operators
from .._rounding import IN_A_VALUE
from .._types import Array, DType, epsilon, working_type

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


def checked_wanted(
    operators: dict[str, Operator], k: int, which: Any, sigma: Any, mode: Any
) -> Wanted:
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
    return Wanted.of(k, which, sigma, mode)


def checked_pencil(
    operators: dict[str, Operator],
    n: int,
    wanted: Wanted,
    *,
    sigma: Any,
    is_buckling: bool,
    v0: Any,
    ncv: Any,
    maxiter: Any,
    tol: Any,
    rng: Any,
) -> Pencil:
    k = wanted.ranking.k
    ncv = max(2 * k + 1, LEAST_NCV) if ncv is None else integer("ncv", ncv, least=k + 1)
    if maxiter is not None:
        maxiter = integer("maxiter", int(real("maxiter", maxiter)), least=1)
    A, B = operators["A"], operators.get("M") or Operator("M")
    given_type = working_type(A.dtype, B.dtype)
    stream = generator([rng or 0, _SALT] if rng is None or type(rng) is int else rng)
    space = Space(Ranks(), n, 0, n, _run_type([*operators.values()], given_type), stream)
    # Where OPinv defines the problem, A need not even have products.
    inverse, sigma = operators.get("OPinv"), 0.0 if sigma is None else float(np.real(sigma))
    if not wanted.is_inverted or (wanted.centre != sigma and not is_buckling):
        inverse = None
    if is_buckling:
        A, B = B if B.is_given else _identity(n), A
    pencil = Pencil(
        A,
        B,
        space,
        k,
        eps=epsilon(given_type),
        tol=max(min(real("tol", tol), 1.0), 0.0),
        ncv=ncv,
        steps=(maxiter or 10 * n) * ncv,
        v0=None if v0 is None else _checked_start(v0, space),
        B_inverse=operators.get("Minv"),
        shifted_inverse=(inverse, -sigma if is_buckling else 1.0) if inverse else None,
    )
    if not B.is_identity:
        _require_semidefinite(pencil)
    return pencil


def _run_type(operators: list[Operator], given: DType) -> DType:
    """Sparse matrices run in double precision at little cost. Other code gets the type it has."""
    are_sparse = all(isinstance(operator, SparseOperator) for operator in operators)
    is_complex = any(working_type(operator.dtype).kind == "c" for operator in operators)
    return working_type(
        given, np.float64 if are_sparse else None, np.complex64 if is_complex else None
    )


def _identity(n: int) -> Operator:
    return SparseOperator("M", Csr.from_diagonal(np.ones(n)))


def _require_semidefinite(pencil: Pencil) -> None:
    """As far as the diagonal of B and a few products can tell. Those show any asymmetry too."""
    space, mass = pencil.space, pencil.B
    noise = IN_A_VALUE * pencil.eps  # lumping leaves entries that should be zero with either sign
    is_refuted = mass.is_explicit and mass.diagonal.min() < -noise * mass.diagonal.max()
    if not is_refuted and not (mass.is_explicit and mass.is_diagonal):
        recurrence = Recurrence(space, HermitianMap((mass.as_factor(space),)))
        recurrence.begin(space.random(1), is_stored=False)
        diagonal = recurrence.walk(min(STEPS_FOR_SIGNS, space.n))
        limit = pencil.tolerated_asymmetry
        if recurrence.asymmetry > limit and probe_operators(space, [mass]).asymmetry > limit:
            raise not_hermitian(mass.name)
        values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(recurrence.lengths[:-1], -1))
        is_refuted = values[0] < -(pencil.eps**0.5) * abs(values[-1])
    if is_refuted:
        remedy = "Check its sign" if mass.name == "A" else "Use mode='buckling' for a definite A"
        raise NotDefiniteError(
            f"{mass.name} must be positive definite, or semidefinite if sigma is given, but "
            f"x^H {mass.name} x < 0 for some x. {remedy}, or use lobpecg_pencil."
        )


def _checked_start(v0: Any, space: Space) -> Array | None:
    """As a unit column, unless it is zero."""
    vector = numeric_array(v0, "v0")
    if vector.size != space.n or space.n not in vector.shape:
        raise ValueError(f"v0 must have the shape ({space.n},), but has {np.shape(v0)}.")
    vector = vector.reshape(-1, 1) if space.dtype.kind == "c" else vector.real.reshape(-1, 1)
    column = np.array(vector, working_type(vector.dtype, space.dtype))
    column *= space.unit_factor(column)
    return column.astype(space.dtype, copy=False) if column.any() else None
