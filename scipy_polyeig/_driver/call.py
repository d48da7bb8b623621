"""A checked call, in the four records that the driver works with, and its canonical form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Literal, TypeVar

import numpy as np

from .._errors import quiet_arithmetic
from .._linalg.csr import Csr
from .._linalg.orthonormal import orthonormal_range
from .._linalg.space import reciprocal
from .._operators.conversion import hermitian_part
from .._operators.operator import Operator
from .._operators.user_preconditioner import UserPreconditioner
from .._problem.coefficients import not_hermitian
from .._problem.equilibration import equilibrated, is_positive_diagonal
from .._problem.gap import leading_not_definite
from .._problem.monitor import Monitor
from .._problem.ordering import renumbered
from .._problem.probe import probe_operators
from .._problem.problem import Problem, canonical
from .._stop import Stop
from .._types import Array, working_type
from .._which import LOWER, UPPER, Extreme, Interval, Which
from .costs import Costs, has_sparse_entries

W = TypeVar("W", bound=Which)


@dataclass(frozen=True, eq=False)
class Settings:
    """What the user has said of how to solve the problem."""

    #: (rows, any), perhaps without columns. This may be the user's own array: read only.
    X: Array
    M: UserPreconditioner | None = None
    #: Whether the driver may build an M.
    is_auto: bool = False
    #: Whether X is taken to lack no wanted eigenvector.
    trusts_start: bool = False
    shift: float | None = None
    block_size: int | None = None
    m_e: int = 1
    method: str = "locg"
    accelerate: Literal["auto"] | int = "auto"
    restart_control: float = 20

    # The rest is for `eigsh`.
    #: Whether to begin with Lanczos's method at once, before the problem is probed or scaled.
    lanczos_first: bool = False
    #: The user's Minv, and OPinv with the factor that it needs.
    B_inverse: Operator | None = None
    shifted_inverse: tuple[Operator, float] | None = None

    @property
    def is_papers_method(self) -> bool:
        """Whether the user has asked for plain LOCG(block_size, m_e), with nothing added."""
        return not self.accelerate and self.block_size is not None

    @property
    def may_project(self) -> bool:
        """Whether M and X are of a kind that could keep the search in a subspace."""
        is_foreign = self.M is not None and not (self.M.is_ours or self.M.is_definite)
        return is_foreign and self.X.shape[1] > 0

    @property
    def leaves_the_method_open(self) -> bool:
        return (self.block_size, self.m_e, self.method) == (None, 1, "locg")


@dataclass(frozen=True, eq=False)
class Call(Generic[W]):
    problem: Problem
    which: W
    stop: Stop
    settings: Settings
    monitor: Monitor

    @property
    def k(self) -> int:
        """A range is prepared as if for its first pair."""
        return 1 if isinstance(self.which, Interval) else self.which.k

    @property
    def runs_other_code(self) -> bool:
        M = self.settings.M
        is_foreign = M is not None and M.operator.is_matrix_free and not M.is_ours
        return is_foreign or any(operator.is_matrix_free for operator in self.problem.operators)

    @cached_property
    def costs(self) -> Costs:
        """Of a sparse problem. Finding them takes some twenty products, so easy calls never ask."""
        return Costs.of(self.problem.space, self.problem.operators, self.k)

    @property
    def auto_costs(self) -> Costs | None:
        """Those among which ``M="auto"`` chooses, if it can."""
        return self.costs if self.settings.is_auto and has_sparse_entries(self.problem) else None

    @cached_property
    def preconditioned(self) -> tuple[Problem, Settings]:
        """A call of `eigsh`, as the methods other than Lanczos's take it."""
        problem, B_inverse = self.problem, self.settings.B_inverse
        if problem.probe.is_inexact and problem.has_entries:  # which would keep true residuals up
            operators = [hermitian_part(operator) for operator in problem.operators]
            probe = probe_operators(problem.space, operators)
            problem = replace(problem, operators=operators, probed=probe)
        if B_inverse and not problem.has_entries:
            return problem, Settings(problem.Y, UserPreconditioner(B_inverse, problem.space.ranks))
        return renumbered(problem), Settings(problem.Y, is_auto=True)

    def count_products(self, solves: int | None = None) -> None:
        """Book those of each coefficient, and the `solves` with M. Their counts then begin anew."""
        counts, M = self.monitor.work.products, self.settings.M
        pairs = zip(self.problem.unscaled.operators, self.problem.operators)
        for given, used in sorted(pairs, key=lambda pair: pair[0].name):
            if given.is_given:
                counts[given.name] += sum(operator.products for operator in {given, used})
            given.products = used.products = 0
        if solves is not None:
            counts["M"] += solves
        if M:
            M.operator.products = 0


def prepared(call: Call[W]) -> Call[W]:
    """With its problem in canonical form, and in balanced units."""
    given, which = call.problem.unscaled, call.which
    end = which if isinstance(which, Extreme) else Extreme.at(LOWER, call.k)
    problem = canonical(given, largest=end.ends == [UPPER], eigentype=end.eigentype)
    _refuse_the_plainly_impossible(problem, end.eigentype)
    if not call.settings.is_papers_method and not given.probe.not_hermitian:
        with quiet_arithmetic():
            wanted = which if isinstance(which, Interval) else call.k + given.constraints
            problem = equilibrated(problem, wanted)
        refuse_asymmetry(problem, call.stop)  # huge rows may have hidden it
    problem.Y = _basis_of(given.in_our_order(given.Y), problem, call.k)
    if given.sparse_Y is not None:
        Y = given.in_our_order(given.sparse_Y)
        rows = problem.scaling.from_user(np.ones((Y.shape[0], 1))) if problem.scaling else None
        problem.sparse_Y = Y if rows is None else Csr.from_diagonal(rows[:, 0]).scipy @ Y
    return replace(call, problem=problem)


def in_double_precision(call: Call[W], X: Array) -> Call[W]:
    """A prepared call with matrices in single precision, to go on from `X`.

    The default test asks for no more digits than single precision could return.
    """
    given, stop = call.problem.unscaled, call.stop
    space = replace(given.space, dtype=working_type(given.space.dtype, np.float64))
    problem = replace(given, space=space, probed=probe_operators(space, given.operators))
    stop = replace(stop, three_digits=True)
    return prepared(Call(problem, call.which, stop, replace(call.settings, X=X), call.monitor))


def refuse_asymmetry(problem: Problem, stop: Stop) -> None:
    probe = problem.probe
    asked = max(stop.tol * float(reciprocal(probe.norms[-1])), stop.rtol or 0.0)
    if probe.not_hermitian and problem.kind != "lobpcg" and not probe.is_within(asked):
        raise not_hermitian(probe.not_hermitian[0], problem.polyeig_call)


def _basis_of(Y: Array, problem: Problem, k: int) -> Array:
    space = problem.space
    basis = problem.scaling.divided(Y) if problem.scaling else np.array(Y, space.dtype, order="C")
    basis = orthonormal_range(space, basis)
    if k + (rank := basis.shape[1]) > space.n:
        raise ValueError(
            f"k = {k} pairs are wanted, but n = {space.n} leaves only {space.n - rank} beside the "
            f"{rank} of Y. Lower k."
        )
    return basis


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
