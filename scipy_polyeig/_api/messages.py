"""What a run prints before it starts, and warns when it ends short."""

from collections.abc import Iterator

import numpy as np

from .._driver.call import Request
from .._driver.costs import has_sparse_entries
from .._linalg.backend import slow_path_notice
from .._locg.control import Ending
from .._result import EigenResult
from .._subspace.residual_test import Tolerance
from .._types import DOUBLE_EPS


def heading(request: Request) -> str:
    problem = request.problem
    kind: str = problem.kind
    if problem.is_pencil:
        kind = "generalized" if request.coefficients[0].is_given else "standard"
    manner = "with" if request.m or request.is_auto else "without"
    return (
        f"Solving {kind} eigenvalue problem {manner} "
        f"preconditioning\n\nmatrix size {problem.space.n}\nblock size {request.k}\n"
        f"constraints {request.known.shape[1]}\n"
    ) + "".join(f"{line}\n" for line in slow_path_notice())


def shortfall(request: Request, result: EigenResult, ending: Ending) -> str | None:
    """The warning, if one is due. It begins as SciPy's do, so that filters still match."""
    is_range = bool(request.options.subset_by_value)
    if ending == "callback":
        return None
    if not result.converged.all():
        message = _inaccuracy(request, result, ending)
        may_lack = is_range and not result.certified
        return f"{message} The range may hold more eigenvalues." if may_lack else message
    if not is_range or ending == "converged":
        return None
    remedy = "Raise maxiter" if ending == "maxiter" else "Try a narrower range"
    return (
        f"Exited at iteration {result.iterations - 1} with {len(result.eigenvalues)} eigenvalues "
        f"in subset_by_value, which may hold more. {remedy}."
    )


def _inaccuracy(request: Request, result: EigenResult, ending: Ending) -> str:
    tol = request.options.tol
    tolerance = f"tolerance {tol:.3g}" if tol else "relative tolerance"
    facts = f"with accuracies \n{result.residual_norms}\nnot reaching the requested {tolerance}. "
    worst = result.residual_norms[~result.converged].max()
    if ending == "rounding" and not request.problem.probe.is_inexact:
        return (
            f"Exited postprocessing {facts}That is below the rounding error of the products: in "
            f"{result.eigenvectors.dtype} the reachable accuracy is about {worst:.1e}. Raise tol."
        )
    advice = " ".join(_remedies(request, result))
    if ending != "maxiter":
        return (
            f"Exited postprocessing {facts}Progress ended at a reachable accuracy of about "
            f"{worst:.1e}. {advice}"
        )
    return (
        f"Exited at iteration {result.iterations - 1} {facts}The best pairs are returned. "
        f"Raise maxiter, or go on from them. {advice}"
    )


def _remedies(request: Request, result: EigenResult) -> Iterator[str]:
    problem, options = request.problem, request.options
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
            ', which M="auto" picks' if has_sparse_entries(problem) and not request.is_auto else ""
        )
        yield f"A preconditioner M helps most: {ideal}, such as {known}."
    elif result.preconditioner != "none":
        yield f"A better M helps most: it should be definite, and {ideal}."
    else:
        yield f"M was dropped, since the run did better without it. It should be {ideal}."
    if not options.accelerate:
        yield "accelerate=False makes a run take far more iterations."
    if not all(operator.is_explicit for operator in problem.operators):
        yield "If the unknowns differ in units or have penalties, pass matrices, which get scaled."
    yield "If the wanted values end inside a cluster, raise block_size beyond it."
    if Tolerance(options.tol, options.rtol).is_default:
        yield "If its values need not be told apart, pass rtol."
    if problem.eps > DOUBLE_EPS:
        yield "Double precision resolves closer values."
