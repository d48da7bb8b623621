"""Checks on the operators and blocks of a call, which end in the canonical problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._operators import Operator, as_operator, numeric_array
from ._options import Options, real
from ._preconditioning import UserPreconditioner
from ._probe import probe_operators
from ._problem import Kind, Problem, canonical_problem
from ._projected import leading_not_definite
from ._ranks import MpiRanks, Ranks
from ._space import Space
from ._types import Array, DType, OperatorLike, float_type, is_single, working_type


@dataclass
class Request:
    problem: Problem
    options: Options
    k: int
    #: These two may have no columns, and are the user's own arrays: read only.
    start: Array
    known: Array
    preconditioner: UserPreconditioner | None


def prepare(
    kind: Kind,
    coefficients: Any,
    X: Any,
    M: OperatorLike,
    Y: Any,
    options: Options,
    interval: Any = (-np.inf, np.inf),
) -> Request:
    """Check a call. `coefficients` are listed highest degree first; a pencil's are (B, A)."""
    ranks = Ranks() if options.comm is None else MpiRanks(options.comm)
    with ranks.together():
        options.validate()
        interval = checked_interval(interval)
        operators = coefficient_operators(kind, coefficients, ranks)
        preconditioner = None if M is None else UserPreconditioner(M, ranks)
        blocks = {name: as_columns(b, name) for name, b in [("X", X), ("Y", Y)] if b is not None}
        everything = [*operators, *([preconditioner.operator] if preconditioner else [])]
        rows = common_size(everything, blocks)
        k = _wanted_count(options, blocks.get("X"))
        dtype = _dtype_of(operators, everything, blocks)
    start, known = (blocks.get(name, np.empty((rows, 0))) for name in "XY")
    if ranks.size > 1:
        _require_same_call(ranks, options, k, start, known, operators, M is None, interval)
        dtype = working_type(*ranks.gather(dtype))

    space = Space.of(rows, dtype, ranks, options.rng)
    if k > space.n:
        raise ValueError(f"k = {k} pairs are wanted, but the size is only n = {space.n}. Lower k.")
    probe = probe_operators(space, operators)
    if probe.not_hermitian and kind != "lobpcg":
        raise not_hermitian(probe.not_hermitian[0])
    eigentype = options.eigentype
    problem = canonical_problem(
        kind,
        space,
        operators,
        probe,
        largest=options.largest,
        eigentype=eigentype,
        interval=interval,
    )
    _refuse_the_plainly_impossible(problem, eigentype)
    return Request(problem, options, k, start, known, preconditioner)


def coefficient_operators(kind: Kind, coefficients: Any, ranks: Ranks) -> list[Operator]:
    if kind == "polynomial":
        is_stack = isinstance(coefficients, np.ndarray) and coefficients.ndim == 3
        if not (is_stack or isinstance(coefficients, list | tuple)) or len(coefficients) < 2:
            raise ValueError(
                "coeffs must be a list of two or more operators, highest degree first."
            )
        names = [f"coeffs[{i}]" for i in range(len(coefficients))]
    else:
        names = ["A", "B", "C"] if kind == "quadratic" else ["B", "A"]
    for name, source in zip(names[1:], coefficients[1:]):
        if source is None:
            raise ValueError(
                f"{name} must be given: only {names[0]} may be None, for the identity."
            )
    return [as_operator(source, name, ranks) for name, source in zip(names, coefficients)]


def not_hermitian(name: str) -> ValueError:
    return ValueError(
        f"{name} is not Hermitian: u^H {name} v and conj(v^H {name} u) differ for random u and v. "
        "Store both triangles; multiply a skew-symmetric (gyroscopic) matrix by 1j."
    )


def common_size(operators: list[Operator], blocks: dict[str, Array]) -> int:
    sizes = {name: len(block) for name, block in blocks.items()}
    sizes |= {operator.name: operator.size for operator in operators if operator.size is not None}
    if not sizes:
        raise ValueError("The size is unknown: pass X, or an operator that has a shape.")
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"The shapes disagree. All must have the same number of rows: {listed}.")
    return next(iter(sizes.values()))


def as_columns(block: Any, name: str) -> Array:
    array = numeric_array(block, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have the shape (n, k) or (n,), but has {array.shape}.")
    return array[:, None] if array.ndim == 1 else array


def _wanted_count(options: Options, start: Array | None) -> int:
    if options.k is not None:
        return options.k
    if start is None or start.shape[1] == 0:
        raise ValueError("X is None or has no columns, so k must say how many pairs are wanted.")
    return start.shape[1]


def checked_interval(interval: Any) -> tuple[float, float]:
    if np.shape(interval) != (2,):
        raise ValueError(f"interval must be a pair (low, high); got {interval!r}.")
    low, high = (real("each end of interval", end, finite=False) for end in interval)
    if not low < high:
        raise ValueError(f"interval must have low < high; got {interval!r}.")
    return low, high


def _dtype_of(
    operators: list[Operator], everything: list[Operator], blocks: dict[str, Array]
) -> DType:
    """X and the coefficients set the precision. Y and M can only make the run complex."""
    dtypes = [operator.dtype for operator in operators]
    dtypes += [blocks["X"].dtype] if "X" in blocks else []
    others = [operator.dtype for operator in everything] + [b.dtype for b in blocks.values()]
    is_complex = any(dtype is not None and dtype.kind == "c" for dtype in others)
    return float_type(single=is_single(working_type(*dtypes)), is_complex=is_complex)


def _require_same_call(
    ranks: Ranks,
    options: Options,
    k: int,
    start: Array,
    known: Array,
    operators: list[Operator],
    without_m: bool,
    interval: tuple[float, float],
) -> None:
    names = "tol rtol maxiter largest eigentype m_e block_size method accelerate restartControl"
    own = {name: getattr(options, name) for name in names.split()} | {
        "k": k,
        "interval": interval,
        "the number of columns of X": start.shape[1],
        "the number of columns of Y": known.shape[1],
        "whether M is None": without_m,
        "which coefficients are None": [operator.is_identity for operator in operators],
    }
    calls = ranks.gather(own)
    for name in own:
        if any(call[name] != calls[0][name] for call in calls):
            values = [call[name] for call in calls]
            raise ValueError(f"All ranks must agree on {name}, but they passed {values}.")


def _refuse_the_plainly_impossible(problem: Problem, eigentype: str | None) -> None:
    leading = problem.operators[0]
    if problem.kind == "quadratic" and leading.is_explicit and leading.diagonal.min() <= 0:
        raise leading_not_definite()
    if problem.is_standard and eigentype == "negative":
        raise ValueError(
            "With B the identity there are no eigenvalues of negative type, so fewer than k. "
            "eigentype is the sign of x^H B x, not of the eigenvalue: use `largest` to pick an end."
        )
    if eigentype is not None and eigentype != problem.eigentype:
        raise ValueError(
            f"eigentype={eigentype!r} contradicts the sign of F at the end of the interval from "
            f"which the search starts: the eigenvalues there are of {problem.eigentype} type. "
            "Leave eigentype out, or choose another interval."
        )
