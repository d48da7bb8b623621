"""A checked call, and the request that is prepared from it for one end of the spectrum."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import inf

import numpy as np

from .._linalg.orthonormal import orthonormalize
from .._linalg.space import reciprocal
from .._operators.operator import Operator
from .._operators.user_preconditioner import UserPreconditioner
from .._problem.coefficients import Kind, not_hermitian
from .._problem.equilibration import equilibrated, is_positive_diagonal
from .._problem.gap import leading_not_definite
from .._problem.ordering import better_order, reordered
from .._problem.probe import Probe
from .._problem.problem import Problem, canonical_problem
from .._types import Array
from .costs import Costs, has_sparse_entries
from .options import Options


@dataclass(frozen=True, eq=False)
class Call:
    kind: Kind
    #: In the user's units, highest degree first. A pencil's are (B, A).
    coefficients: list[Operator]
    probe: Probe
    options: Options
    #: (rows, any), perhaps without columns. These may be the user's own arrays: read only.
    X: Array
    Y: Array
    m: UserPreconditioner | None = None
    is_auto: bool = False
    interval: tuple[float, float] = (-inf, inf)
    #: The user's row for each row of the coefficients, if they differ.
    order: Array | None = None

    @property
    def k(self) -> int:
        return self.options.k or self.X.shape[1]

    @property
    def runs_other_code(self) -> bool:
        is_foreign = self.m is not None and self.m.operator.is_matrix_free and not self.m.is_ours
        return is_foreign or any(operator.is_matrix_free for operator in self.coefficients)

    def renumbered(self) -> "Call":
        """A given M keeps the user's order, and leaves few products to gain on."""
        if self.probe.space.ranks.size > 1 or self.m or self.options.is_papers_method:
            return self
        if (order := better_order(self.coefficients)) is None:
            return self
        coefficients = [reordered(operator, order) for operator in self.coefficients]
        probe = replace(self.probe, samples=[sample[order] for sample in self.probe.samples])
        return replace(self, coefficients=coefficients, probe=probe, order=order)

    def in_our_order(self, block: Array) -> Array:
        return block if self.order is None else block[self.order]


@dataclass(frozen=True, eq=False, kw_only=True)
class Request(Call):
    problem: Problem
    #: An orthonormal basis of Y, in the problem's order and units.
    known: Array

    @property
    def inside(self) -> int:
        """How many known vectors stay in the search space.

        A pencil's eigenvectors are B-orthogonal, so its known ones can be projected out instead.
        """
        return 0 if self.problem.is_pencil else self.known.shape[1]

    @cached_property
    def costs(self) -> Costs | None:
        """Those among which ``M="auto"`` chooses, if it can."""
        if not (self.is_auto and has_sparse_entries(self.problem)):
            return None
        return Costs.of(self.problem.space, self.problem.operators, self.k)


def prepare(call: Call) -> Request:
    """Bring a call to its canonical problem, in balanced units."""
    options = call.options
    problem = canonical_problem(
        call.kind,
        call.coefficients,
        call.probe,
        largest=options.largest,
        eigentype=options.eigentype,
        interval=call.interval,
    )
    _refuse_the_plainly_impossible(problem, options.eigentype)
    if not options.is_papers_method and not call.probe.not_hermitian:
        problem = equilibrated(problem, call.k + call.Y.shape[1])
        refuse_asymmetry(call.kind, problem.probe, options)  # huge rows may have hidden it
    checked = {field.name: getattr(call, field.name) for field in fields(Call)}
    return Request(
        **checked, problem=problem, known=_basis_of(call.in_our_order(call.Y), problem, call.k)
    )


def refuse_asymmetry(kind: Kind, probe: Probe, options: Options) -> None:
    asked = max(options.tol * float(reciprocal(probe.norms[-1])), options.rtol or 0.0)
    if probe.not_hermitian and kind != "lobpcg" and not probe.is_within(asked):
        raise not_hermitian(probe.not_hermitian[0])


def _basis_of(Y: Array, problem: Problem, k: int) -> Array:
    space = problem.space
    basis = problem.scaling.divided(Y) if problem.scaling else np.array(Y, space.dtype, order="C")
    rank = orthonormalize(space, basis, 0, basis.shape[1])
    if k + rank > space.n:
        raise ValueError(
            f"k = {k} pairs are wanted, but n = {space.n} leaves only {space.n - rank} beside the "
            f"{rank} of Y. Lower k."
        )
    return basis[:, :rank]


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
