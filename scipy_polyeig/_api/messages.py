"""What a run prints before it starts, and warns when it ends short."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._driver.call import Call
from .._driver.costs import has_sparse_entries
from .._linalg.backend import slow_path_notice
from .._operators.operator import Operator
from .._problem.probe import unsymmetric_entry
from .._problem.problem import Problem
from .._result import EigenResult
from .._rounding import IN_A_FORM
from .._stop import Doubt, Ending
from .._types import DOUBLE_EPS
from .._which import Interval


def heading(call: Call[Any]) -> str:
    problem = call.problem
    kind: str = problem.kind
    if problem.is_pencil:
        kind = "generalized" if problem.unscaled.B.is_given else "standard"
    manner = "with" if call.settings.M or call.settings.is_auto else "without"
    return (
        f"Solving {kind} eigenvalue problem {manner} "
        f"preconditioning\n\nmatrix size {problem.space.n}\nblock size {call.k}\n"
        f"constraints {problem.constraints}\n"
    ) + "".join(f"{line}\n" for line in slow_path_notice())


def shortfall(call: Call[Any], result: EigenResult, ending: Ending) -> str | None:
    """The warning, if one is due. It begins as SciPy's do, so that filters still match."""
    is_range = isinstance(call.which, Interval)
    if ending is Ending.STOPPED:
        return None
    if not result.converged.all():
        message = _inaccuracy(call, result, ending)
        may_lack = is_range and not result.certified
        return f"{message} The range may hold more eigenvalues." if may_lack else message
    if not is_range or ending is Ending.CONVERGED:
        return doubt_warning(call)
    if ending is Ending.DOUBT:
        wider = ", or use double precision" * (call.problem.eps > DOUBLE_EPS)
        return (
            f"Exited postprocessing with {len(result.eigenvalues)} eigenvalues in subset_by_value, "
            "but that count is not certain: rounding errors are as large as the distances between "
            f"some values, or from them to an end. Move the ends into wider gaps{wider}."
        )
    remedy = "Raise maxiter" if ending is Ending.MAXITER else "Try a narrower range"
    return (
        f"Exited at iteration {result.iterations - 1} with {len(result.eigenvalues)} eigenvalues "
        f"in subset_by_value, which may hold more. {remedy}."
    )


def doubt_warning(call: Call[Any]) -> str | None:
    """For pairs that have met their tolerance, but may not be the wanted ones."""
    doubts = call.monitor.work.doubts
    if Doubt.BELOW_ROUNDING in doubts:
        return (
            "Exited postprocessing with values that all lie within the rounding error of the "
            "products. They cannot be told from zero or from each other in single precision, and "
            "may be wrong by any factor. Pass operators that compute in double precision, or "
            "matrices."
        )
    if Doubt.OUT_OF_RANGE in doubts:
        return (
            "Exited postprocessing with eigenpairs that lie outside the range of M, though X lies "
            "in it. The projection in M is too inexact: make it more accurate, or pass what it "
            "removes as Y."
        )
    if Doubt.UNCHECKED in doubts:
        remedy = 'M="auto"' if has_sparse_entries(call.problem) else "a better, definite M"
        return (
            "Exited postprocessing with accurate eigenpairs, but the check for missed eigenvalues "
            f"could not tell whether they are the extreme ones. Call lobpecg_* with {remedy}, or "
            "with trust_start=True if you know that X lacks none."
        )
    return None


def _inaccuracy(call: Call[Any], result: EigenResult, ending: Ending) -> str:
    tol = call.stop.tol
    tolerance = f"tolerance {tol:.3g}" if tol else "relative tolerance"
    if call.stop.asks_for_three_digits:
        tolerance = f"tolerance {call.stop.ceiling:.3g}, and three digits of each value"
    facts = f"with accuracies \n{result.residual_norms}\nnot reaching the requested {tolerance}. "
    worst = result.residual_norms[~result.converged].max()
    if ending is Ending.ROUNDING and not call.problem.probe.is_inexact:
        remedy = "Raise tol" if tol else "Pass a larger rtol, or a tol"
        if call.stop.is_default:
            remedy = "Pass a tol above that to accept it, or make the largest entries smaller"
        return (
            f"Exited postprocessing {facts}That is below the rounding error of the products: in "
            f"{result.eigenvectors.dtype} the reachable accuracy is about {worst:.1e}. {remedy}."
        )
    advice = " ".join(_remedies(call, result))
    if ending is not Ending.MAXITER:
        return (
            f"Exited postprocessing {facts}Progress ended at a reachable accuracy of about "
            f"{worst:.1e}. {advice}"
        )
    return (
        f"Exited at iteration {result.iterations - 1} {facts}The best pairs are returned. "
        f"Raise maxiter, or go on from them. {advice}"
    )


def _remedies(call: Call[Any], result: EigenResult) -> Iterator[str]:
    problem, settings = call.problem, call.settings
    if problem.probe.is_inexact:
        yield (
            f"The operators are inexact or not Hermitian, by {problem.probe.asymmetry:.0e} of "
            "their size, and no residual can be much smaller than that."
        )
    if np.isinf(result.residual_norms).any():
        yield "An infinite residual marks a pair not yet found: there may be fewer than k."
    ideal = "roughly the inverse of F(mu), for a mu just outside the wanted end"
    if "M" not in result.products:
        known = "preconditioners.amg or factorized"
        known += (
            ', which M="auto" picks' if has_sparse_entries(problem) and not settings.is_auto else ""
        )
        yield f"A preconditioner M helps most: {ideal}, such as {known}."
    elif result.preconditioner != "none":
        yield f"A better M helps most: it should be definite, and {ideal}."
    else:
        yield f"M was dropped, since it did not help. It should be {ideal}."
    if not settings.accelerate:
        yield "accelerate=False makes a run take far more iterations."
    if problem.scaling and settings.M:
        yield "If the unknowns differ in units or have penalties, M must allow for that."
    yield "If the wanted values end inside a cluster, raise block_size beyond it."
    if call.stop.is_default and problem.kind != "lobpcg":
        yield "If its values need not be told apart, pass rtol."
    if problem.eps > DOUBLE_EPS:
        yield "Double precision resolves closer values."


def asymmetry_warning(problem: Problem) -> str | None:
    """For matrices whose asymmetry is too small to be refused. Only that costs a look at them."""
    given = problem.unscaled
    shown = max(given.probe.asymmetry, problem.probe.asymmetry)
    if given.probe.not_hermitian or shown <= IN_A_FORM * given.probe.eps:
        return None
    for operator in given.operators:
        for place in filter(None, given.space.ranks.gather(_global_place(given, operator))):
            name, (i, j) = operator.name, place
            return (
                f"{name} is not Hermitian: {name}[{i}, {j}] is not the conjugate of "
                f"{name}[{j}, {i}]. Only its Hermitian part is solved for, though the true "
                f"eigenvalues may be complex. If that is meant, pass ({name} + {name}^H) / 2; "
                f"otherwise call {problem.polyeig_call}."
            )
    return None


def _global_place(problem: Problem, operator: Operator) -> list[int] | None:
    if not (place := unsymmetric_entry(operator)):
        return None
    order, first = problem.order, problem.space.first_row
    return [first + (row if order is None else int(order[row])) for row in place]
