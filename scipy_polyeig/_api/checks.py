"""From the arguments of `lobpcg` and its kin to a checked call."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from .._checks import as_columns, checked_interval, choice, integer, real, require_finite
from .._driver.call import Call, Settings, prepared, refuse_asymmetry
from .._driver.dimensions import LEAST_ROWS_PER_PAIR
from .._linalg.csr import Csr
from .._linalg.ranks import MpiRanks, Ranks
from .._linalg.space import Space
from .._operators.operator import Operator
from .._operators.user_preconditioner import UserPreconditioner
from .._problem.coefficients import Kind, coefficient_operators, common_size, manner_of
from .._problem.monitor import Monitor
from .._problem.ordering import renumbered
from .._problem.probe import probe_operators
from .._problem.problem import Problem
from .._result import IterationState
from .._stop import Stop
from .._types import Array, DType, OperatorLike, float_type, is_single, working_type
from .._which import LOWER, UPPER, Extreme, Interval

# Up to so many columns, passes over a dense Y cost less than a sparse solve does.
_WIDEST_DENSE = 64


@dataclass(frozen=True)
class Options:
    """In the order of the public signatures. Once `checked`, an unused tol is 0."""

    tol: Any = None
    maxiter: int | None = None
    largest: bool = True
    verbosityLevel: int = 0
    retLambdaHistory: bool = False
    retResidualNormsHistory: bool = False
    restartControl: float = 20
    m_e: int = 1
    k: int | None = None
    block_size: int | None = None
    eigentype: str | None = "positive"
    shift: float | None = None
    rtol: float | None = None
    method: str = "locg"
    accelerate: Literal["auto"] | int = "auto"
    callback: Callable[[IterationState], object] | None = None
    progress: bool = False
    rng: Any = None
    comm: Any = None
    full_output: bool = False
    trust_start: bool = False
    subset_by_value: Any = None

    def checked(self) -> "Options":
        """A copy in which each option is valid and has one spelling."""
        if isinstance(self.largest, str):
            raise ValueError(f"largest must be True or False; got {self.largest!r}.")
        if self.eigentype is not None:
            choice("eigentype", self.eigentype, "positive", "negative")
        choice("method", self.method, "locg", "sd")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable or None; got {self.callback!r}.")
        rtol = None if self.rtol is None else real("rtol", self.rtol)
        if rtol is not None and rtol < 0:
            raise ValueError(f"rtol must not be negative; got {rtol}.")
        if (bounds := self.subset_by_value) is not None:
            bounds = Interval(*checked_interval(bounds, "subset_by_value"))
        return replace(
            self,
            tol=0.0 if self.tol is None else max(real("tol", self.tol), 0.0),
            maxiter=_optional_integer("maxiter", self.maxiter, least=0),
            restartControl=real("restartControl", self.restartControl),
            m_e=integer("m_e", self.m_e, least=1),
            k=_optional_integer("k", self.k, least=1),
            block_size=_optional_integer("block_size", self.block_size, least=1),
            shift=None if self.shift is None else real("shift", self.shift),
            rtol=rtol,
            accelerate=_degree(self.accelerate),
            rng=generator(self.rng),
            subset_by_value=bounds,
        )


def _optional_integer(name: str, value: Any, *, least: int) -> int | None:
    return None if value is None else integer(name, value, least=least)


def _degree(accelerate: Any) -> Literal["auto"] | int:
    if isinstance(accelerate, str) or accelerate is None:
        choice("accelerate", accelerate, "auto", also="False or a degree")
        return "auto"
    if isinstance(accelerate, bool | np.bool_):
        return "auto" if accelerate else 0
    return integer("accelerate", accelerate, least=0)


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(0 if rng is None else rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a numpy Generator: {error}") from None


def checked_call(
    kind: Kind,
    coefficients: Any,
    X: Any,
    M: OperatorLike,
    Y: Any,
    options: Options,
    interval: Any = (-inf, inf),
) -> Call[Any]:
    """Prepared for the driver. `coefficients` are highest degree first; a pencil's are (B, A)."""
    ranks = Ranks() if options.comm is None else MpiRanks(options.comm)
    with ranks.together():
        if options.subset_by_value is not None:
            _refuse_rivals(options, Y)
            options = replace(options, k=1, largest=False, eigentype="positive")
        options, interval = options.checked(), checked_interval(interval)
        operators = coefficient_operators(kind, coefficients, ranks)
        is_auto = is_automatic(kind, M)
        m = None if M is None or is_auto else UserPreconditioner(M, ranks, manner_of(kind))
        given = {} if X is None else {"X": as_columns(X, "X")}
        k = _wanted_count(options, given.get("X"))
        if Y is not None:
            given["Y"] = _constraints(Y, may_stay_sparse=kind in ("lobpcg", "pencil"))
        everything = [*operators, m.operator] if m else operators
        rows = common_size(everything, given)
        dtype = _dtype_of(operators, everything, given)
    start, known = (given.get(name, np.empty((rows, 0))) for name in "XY")
    if ranks.size > 1:
        _require_same_call(ranks, options, k, start, known, operators, not m, interval)
        dtype = working_type(*ranks.gather(dtype))

    space = Space.of(rows, dtype, ranks, options.rng)
    if k > space.n:
        raise ValueError(f"k = {k} pairs are wanted, but the size is only n = {space.n}. Lower k.")
    probe, stop = (
        probe_operators(space, operators),
        Stop(options.tol, options.rtol, options.maxiter),
    )
    leaves_room = known.shape[1] <= space.n - LEAST_ROWS_PER_PAIR * k
    if not all(ranks.gather(sp.issparse(known) and leaves_room)) and sp.issparse(known):
        known = as_columns(known, "Y")
    known, sparse = (np.empty((rows, 0)), known) if sp.issparse(known) else (known, None)
    problem = Problem(kind, probe.space, operators, known, interval, sparse, probed=probe)
    refuse_asymmetry(problem, stop)
    settings = _settings(options, k, start, m, is_auto)
    # A given M keeps the user's order, and leaves few products to gain on.
    problem = problem if m or settings.is_papers_method else renumbered(problem)
    which = options.subset_by_value or Extreme.at(
        UPPER if options.largest else LOWER, k, options.eigentype
    )
    return prepared(Call(problem, which, stop, settings, _monitor(options, probe.space, k)))


def _constraints(Y: Any, *, may_stay_sparse: bool) -> Any:
    """A sparse one stays so, unless it is narrow."""
    if may_stay_sparse and sp.issparse(Y) and Y.ndim == 2 and Y.shape[1] > _WIDEST_DENSE:
        matrix = Csr.from_sparse(Y, "Y").in_precision(np.dtype(float))
        require_finite(matrix.values, "Y")
        return matrix.scipy
    return as_columns(Y, "Y")


def _settings(
    options: Options, k: int, X: Array, M: UserPreconditioner | None, is_auto: bool
) -> Settings:
    return Settings(
        X,
        M,
        is_auto,
        # X can vouch only for as many pairs as it has columns.
        trusts_start=bool(options.trust_start) and X.shape[1] >= k and not options.subset_by_value,
        shift=options.shift,
        block_size=options.block_size,
        m_e=options.m_e,
        method=options.method,
        accelerate=options.accelerate,
        restart_control=options.restartControl,
    )


def _monitor(options: Options, space: Space, k: int) -> Monitor:
    histories = options.retLambdaHistory, options.retResidualNormsHistory
    return Monitor(
        space,
        None if options.subset_by_value else k,
        options.callback,
        verbose=bool(options.verbosityLevel),
        progress=options.progress,
        shows_history=options.full_output or any(histories),
    )


def is_automatic(kind: Kind, M: OperatorLike) -> bool:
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
        "trust_start": bool(options.trust_start),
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
