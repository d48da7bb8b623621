"""From the arguments of `lobpcg` and its kin to a checked call."""

from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from .._checks import as_columns, checked_interval, choice
from .._driver.call import Call, refuse_asymmetry
from .._driver.options import Options
from .._linalg.ranks import MpiRanks, Ranks
from .._linalg.space import Space
from .._operators.operator import Operator
from .._operators.user_preconditioner import UserPreconditioner
from .._problem.coefficients import Kind, coefficient_operators, common_size, manner_of
from .._problem.probe import probe_operators
from .._types import Array, DType, OperatorLike, float_type, is_single, working_type


def checked_call(
    kind: Kind,
    coefficients: Any,
    X: Any,
    M: OperatorLike,
    Y: Any,
    options: Options,
    interval: Any = (-inf, inf),
) -> Call:
    """`coefficients` are listed highest degree first; a pencil's are (B, A)."""
    ranks = Ranks() if options.comm is None else MpiRanks(options.comm)
    with ranks.together():
        if options.subset_by_value is not None:
            _refuse_rivals(options, Y)
            options = replace(options, k=1, largest=False, eigentype="positive")
        options, interval = options.checked(), checked_interval(interval)
        operators = coefficient_operators(kind, coefficients, ranks)
        is_auto = _is_automatic(kind, M)
        m = None if M is None or is_auto else UserPreconditioner(M, ranks, manner_of(kind))
        given = {name: as_columns(b, name) for name, b in [("X", X), ("Y", Y)] if b is not None}
        everything = [*operators, m.operator] if m else operators
        rows = common_size(everything, given)
        k = _wanted_count(options, given.get("X"))
        dtype = _dtype_of(operators, everything, given)
    start, known = (given.get(name, np.empty((rows, 0))) for name in "XY")
    if ranks.size > 1:
        _require_same_call(ranks, options, k, start, known, operators, not m, interval)
        dtype = working_type(*ranks.gather(dtype))

    space = Space.of(rows, dtype, ranks, options.rng)
    if k > space.n:
        raise ValueError(f"k = {k} pairs are wanted, but the size is only n = {space.n}. Lower k.")
    probe = probe_operators(space, operators)
    refuse_asymmetry(kind, probe, options)
    options = replace(options, k=k)
    return Call(kind, operators, probe, options, start, known, m, is_auto, interval).renumbered()


def _is_automatic(kind: Kind, M: OperatorLike) -> bool:
    if not isinstance(M, str):
        return False
    if kind == "lobpcg":
        raise TypeError(
            f"M must be an operator or None in lobpcg, as in SciPy; got {M!r}. For M='auto', call "
            "lobpecg_pencil, which takes the same arguments."
        )
    choice("M", M, "auto", also="None or an operator")
    return True


def _refuse_rivals(options: Options, Y: Any) -> None:
    if options.k is not None:
        raise ValueError(
            f"k = {options.k!r} cannot be given with subset_by_value, since the range decides how "
            "many pairs there are. Leave one of them out."
        )
    if Y is not None:
        raise ValueError(
            "Y cannot be given with subset_by_value, which finds every eigenvalue in the range. "
            "Leave Y out, or narrow the range."
        )


def _wanted_count(options: Options, start: Array | None) -> int:
    if options.k is not None:
        return options.k
    if start is None or start.shape[1] == 0:
        raise ValueError("X is None or has no columns, so k must say how many pairs are wanted.")
    return start.shape[1]


def _dtype_of(
    operators: list[Operator], everything: list[Operator], given: dict[str, Array]
) -> DType:
    """X and the coefficients set the precision. Y and M can only make the run complex."""
    dtypes = [operator.dtype for operator in operators]
    dtypes += [given["X"].dtype] if "X" in given else []
    others = [operator.dtype for operator in everything] + [b.dtype for b in given.values()]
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
        "subset_by_value": options.subset_by_value,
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
