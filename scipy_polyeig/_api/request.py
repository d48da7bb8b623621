"""Checks on the operators and blocks of a call, which end in the canonical problem."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._automatic.chooser import Chooser
from .._automatic.entries import has_sparse_entries
from .._checks import as_columns, checked_interval, choice
from .._linalg.orthonormal import orthonormalize
from .._linalg.ranks import MpiRanks, Ranks
from .._linalg.vector_space import Space, reciprocal
from .._operators.operator import Operator
from .._operators.user_preconditioner import UserPreconditioner
from .._problem.canonical import Problem, canonical_problem
from .._problem.coefficients import (
    Kind,
    coefficient_operators,
    common_size,
    manner_of,
    not_hermitian,
)
from .._problem.equilibration import equilibrated, is_positive_diagonal
from .._problem.ordering import better_order, reordered
from .._problem.probe import Probe, probe_operators
from .._problem.shifted_inverse import ShiftedInverse
from .._subspace.projected import leading_not_definite
from .._types import Array, DType, OperatorLike, float_type, is_single, working_type
from .options import Options


@dataclass(frozen=True, eq=False)
class Request:
    problem: Problem
    options: Options
    k: int
    #: The user's row for each of ours, if they differ.
    order: Array | None
    #: In the user's units. Those of `problem` may be scaled.
    coefficients: list[Operator]
    #: (rows, any), perhaps without columns. This may be the user's own X: read only.
    start: Array
    #: (rows, any), perhaps without columns: an orthonormal basis of Y, in the problem's units.
    known: Array
    #: The user's own M, or else what chooses one for ``M="auto"`` where that is possible.
    preconditioner: UserPreconditioner | None
    chooser: Chooser | None

    @property
    def m(self) -> UserPreconditioner | None:
        """The one that was given, or has been chosen so far."""
        return self.chooser.preconditioner if self.chooser else self.preconditioner

    @property
    def runs_other_code(self) -> bool:
        given = self.preconditioner
        is_foreign = given is not None and given.operator.is_opaque and not given.is_ours
        return is_foreign or any(operator.is_opaque for operator in self.coefficients)

    @property
    def shifted_inverse(self) -> ShiftedInverse | None:
        """That M, if it is one."""
        return self.chooser.shifted_inverse if self.chooser else self._given_inverse

    @cached_property
    def _given_inverse(self) -> ShiftedInverse | None:
        given = self.preconditioner
        return ShiftedInverse.recognised(given, self.problem, self.options.shift) if given else None

    @property
    def inside(self) -> int:
        """How many known vectors stay in the search space.

        A pencil's eigenvectors are B-orthogonal, so its known ones can be projected out instead.
        """
        return 0 if self.problem.is_pencil else self.known.shape[1]


def prepare(
    kind: Kind,
    coefficients: Any,
    X: Any,
    M: OperatorLike,
    Y: Any,
    options: Options,
    interval: Any = (-np.inf, np.inf),
    *,
    probe: Probe | None = None,
) -> Request:
    """Check a call. `coefficients` are listed highest degree first; a pencil's are (B, A).

    A `probe` of them that the caller has made, and accepted, is not made again.
    """
    ranks = Ranks() if options.comm is None else MpiRanks(options.comm)
    with ranks.together():
        options = options.checked()
        interval = checked_interval(interval)
        operators = coefficient_operators(kind, coefficients, ranks)
        is_auto = is_automatic(kind, M)
        preconditioner = (
            None if M is None or is_auto else UserPreconditioner(M, ranks, manner_of(kind))
        )
        given = {name: as_columns(b, name) for name, b in [("X", X), ("Y", Y)] if b is not None}
        others = [preconditioner.operator] if preconditioner else []
        rows = common_size(operators + others, given)
        k = _wanted_count(options, given.get("X"))
        dtype = _dtype_of(operators, operators + others, given)
    start, known = (given.get(name, np.empty((rows, 0))) for name in "XY")
    if ranks.size > 1:
        _require_same_call(ranks, options, k, start, known, operators, not preconditioner, interval)
        dtype = working_type(*ranks.gather(dtype))

    # A given M keeps the user's order, and leaves few products to gain on.
    may_reorder = ranks.size == 1 and not preconditioner and not options.is_papers_method
    order = better_order(operators) if may_reorder else None
    if order is not None:
        operators = [reordered(operator, order) for operator in operators]
        start, known = start[order], known[order]

    space = Space.of(rows, dtype, ranks, options.rng)
    if k > space.n:
        raise ValueError(f"k = {k} pairs are wanted, but the size is only n = {space.n}. Lower k.")
    if probe is None:
        probe = probe_operators(space, operators)
        _refuse_asymmetry(kind, probe, options)
    elif order is not None:
        probe = replace(probe, samples=[sample[order] for sample in probe.samples])
    eigentype = options.eigentype
    problem = canonical_problem(
        kind,
        operators,
        probe,
        largest=options.largest,
        eigentype=eigentype,
        interval=interval,
    )
    _refuse_the_plainly_impossible(problem, eigentype)
    if not options.is_papers_method and not probe.not_hermitian:
        problem = equilibrated(problem, k + known.shape[1])
        _refuse_asymmetry(kind, problem.probe, options)  # huge rows may have hidden it
    known = _basis_of(known, problem, k)
    can_choose = is_auto and has_sparse_entries(problem)
    chooser = Chooser(problem, k, options.shift) if can_choose else None
    return Request(problem, options, k, order, operators, start, known, preconditioner, chooser)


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


def _refuse_asymmetry(kind: Kind, probe: Probe, options: Options) -> None:
    asked = max(options.tol * float(reciprocal(probe.norms[-1])), options.rtol or 0.0)
    if probe.not_hermitian and kind != "lobpcg" and not probe.is_within(asked):
        raise not_hermitian(probe.not_hermitian[0])


def _basis_of(Y: Array, problem: Problem, k: int) -> Array:
    space = problem.space
    basis = problem.units.divided(Y) if problem.units else np.array(Y, space.dtype, order="C")
    rank = orthonormalize(space, basis, 0, basis.shape[1])
    if k + rank > space.n:
        raise ValueError(
            f"k = {k} pairs are wanted, but n = {space.n} leaves only {space.n - rank} beside the "
            f"{rank} of Y. Lower k."
        )
    return basis[:, :rank]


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


def _refuse_the_plainly_impossible(problem: Problem, eigentype: str | None) -> None:
    leading = problem.operators[0]
    if problem.kind == "quadratic":
        lacks_mass = leading.is_explicit and (leading.diagonal <= 0).any()
        if any(problem.space.ranks.gather(lacks_mass)):
            raise leading_not_definite()
    if problem.is_pencil and eigentype == "negative" and is_positive_diagonal(problem):
        raise ValueError(
            "A positive definite B has no eigenvalues of negative type, so fewer than k. "
            "eigentype is the sign of x^H B x, not of the eigenvalue: use `largest` to pick an end."
        )
    if eigentype is not None and eigentype != problem.eigentype:
        raise ValueError(
            f"eigentype={eigentype!r} contradicts the sign of F at the end of the interval from "
            f"which the search starts: the eigenvalues there are of {problem.eigentype} type. "
            "Leave eigentype out, or choose another interval."
        )
