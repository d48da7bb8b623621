"""From the arguments of a call to its pencil. Errors are of the classes that SciPy raises."""

from typing import Any
from zlib import crc32

import numpy as np

from .._api.options import generator
from .._checks import as_columns, choice, integer, real
from .._errors import NotDefiniteError
from .._linalg.csr import Csr
from .._linalg.ranks import Ranks
from .._linalg.vector_space import Space, reciprocal
from .._operators.conversion import as_operator
from .._operators.operator import Operator, SparseOperator
from .._problem.coefficients import common_size, not_hermitian
from .._problem.probe import probe_operators
from .._types import Array, DType, epsilon, working_type
from .pencil import LEAST_NCV, Pencil
from .signs import row_sizes, sketch
from .wanted import Wanted

# Rounding units by which assembly and products may move an eigenvalue.
_BLUR = 100
# Lanczos steps in which a mass matrix may show a negative eigenvalue.
_MASS_STEPS = 6
# ARPACK tests only now and then, so its callers are used to far more digits than a loose tol asks
# for. Up to this size, half of the digits cost next to nothing.
_SMALL = 1000


def checked_operators(**given: Any) -> tuple[dict[str, Operator], int]:
    """Those that are not None, by their names, and their size."""
    if given["A"] is None:
        raise TypeError("A must be an array, a sparse matrix or a LinearOperator; got None.")
    operators = {
        name: as_operator(source, name, Ranks())
        for name, source in given.items()
        if source is not None
    }
    return operators, common_size([*operators.values()], {})


def checked_wanted(
    operators: dict[str, Operator], k: int, which: Any, sigma: Any, mode: Any
) -> Wanted:
    choice("which", which, "LM", "SM", "LA", "SA", "BE")
    choice("mode", mode, "normal", "buckling", "cayley")
    if working_type(operators["A"].dtype).kind == "c" and (which == "BE" or mode != "normal"):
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
    ncv = (
        max(2 * wanted.k + 1, LEAST_NCV) if ncv is None else integer("ncv", ncv, least=wanted.k + 1)
    )
    maxiter = 10 * n if maxiter is None else integer("maxiter", maxiter, least=1)
    A, B = operators["A"], operators.get("M") or Operator("M")
    given_type = working_type(*(operator.dtype for operator in (A, B) if operator.is_given))
    v0 = None if v0 is None else _checked_start(v0, n)
    # One vector cannot start a search for copies, but different ones should give different runs.
    seed = [generator(rng).integers(2**63), 0 if v0 is None else crc32(v0.tobytes())]
    space = Space.of(n, _run_type([*operators.values()], given_type), Ranks(), generator(seed))
    # Where OPinv defines the problem, A need not even have products.
    inverse, sigma = operators.get("OPinv"), 0.0 if sigma is None else float(np.real(sigma))
    if not wanted.is_inverted or (wanted.centre != sigma and not is_buckling):
        inverse = None
    if is_buckling:
        A, B = B if B.is_given else _identity(n), A
    probe = probe_operators(space, [B, inverse or A])
    if names := [name for name in probe.not_hermitian if name != "OPinv"]:
        raise not_hermitian(names[0])
    space = probe.space
    _require_semidefinite(space, B)
    scale = 0.0 if inverse else probe.light_rows[1] * reciprocal(probe.norms[0])
    scale, eps = float(scale) + abs(wanted.centre), max(epsilon(given_type), probe.eps)
    tol = min(real("tol", tol), eps**0.5 if n <= _SMALL else 1.0)
    return Pencil(
        A,
        B,
        space,
        probe.norms,
        blur=_BLUR * eps * scale,
        rounding=epsilon(space.dtype) * scale,
        tol=max(tol, eps if eps > epsilon(space.dtype) else 0.0),
        steps=maxiter * ncv,
        v0=v0,
        B_inverse=operators.get("Minv"),
        shifted_inverse=(inverse, -sigma if is_buckling else 1.0) if inverse else None,
    )


def _run_type(operators: list[Operator], given: DType) -> DType:
    """Sparse matrices run in double precision at little cost. Other code gets the type it has."""
    are_sparse = all(isinstance(operator, SparseOperator) for operator in operators)
    is_complex = any(working_type(operator.dtype).kind == "c" for operator in operators)
    return working_type(
        given, np.float64 if are_sparse else None, np.complex64 if is_complex else None
    )


def _identity(n: int) -> Operator:
    return SparseOperator("M", Csr.from_diagonal(np.ones(n)))


def _require_semidefinite(space: Space, mass: Operator) -> None:
    """As far as its diagonal and a few products can tell."""
    if mass.is_identity:
        return
    # Lumping leaves entries that should be zero with either sign.
    noise = _BLUR * epsilon(space.dtype)
    is_refuted = mass.is_explicit and mass.diagonal.min() < -noise * mass.diagonal.max()
    if not is_refuted and not (mass.is_explicit and mass.is_diagonal):
        terms = [(1.0, mass)]
        is_refuted = sketch(space, terms, _MASS_STEPS, row_sizes(terms, space.n))[0] < 0
    if is_refuted:
        remedy = "Check its sign" if mass.name == "A" else "Use mode='buckling' for a definite A"
        raise NotDefiniteError(
            f"{mass.name} must be positive definite, or semidefinite if sigma is given, but "
            f"x^H {mass.name} x < 0 for some x. {remedy}, or use lobpecg_pencil."
        )


def _checked_start(v0: Any, n: int) -> Array:
    column = as_columns(v0, "v0")
    if column.shape != (n, 1):
        raise ValueError(f"v0 must have the shape ({n},), but has {np.shape(v0)}.")
    return column
