"""What a run prints before it starts, and warns when it ends short."""

from collections.abc import Iterator

import numpy as np

from .._automatic.entries import has_sparse_entries
from .._iteration.locg import Ending
from .._iteration.stopping import Tolerance
from .._linalg.backend import slow_path_notice
from .._result import EigenResult
from .._types import DOUBLE_EPS
from .request import Request


def heading(request: Request) -> str:
    problem = request.problem
    kind: str = problem.kind
    if problem.is_pencil:
        kind = "generalized" if request.coefficients[0].is_given else "standard"
    return (
        f"Solving {kind} eigenvalue problem {'with' if request.m else 'without'} "
        f"preconditioning\n\nmatrix size {problem.space.n}\nblock size {request.k}\n"
        f"constraints {request.known.shape[1]}\n"
    ) + "".join(f"{line}\n" for line in slow_path_notice())


def shortfall(request: Request, result: EigenResult, ending: Ending) -> str:
    """The warning, which begins as SciPy's do so that existing filters still match."""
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


def range_shortfall(request: Request, result: EigenResult, ending: Ending) -> str:
    if not result.converged.all():
        incomplete = "" if result.certified else " The range may hold more eigenvalues."
        return shortfall(request, result, ending) + incomplete
    remedy = "Raise maxiter" if ending == "maxiter" else "Try a narrower range"
    return (
        f"Exited at iteration {result.iterations - 1} with {len(result.eigenvalues)} eigenvalues "
        f"in subset_by_value, which may hold more. {remedy}."
    )


def interior_range(request: Request, is_auto: bool) -> ValueError:
    problem = request.problem
    if problem.space.ranks.size > 1:
        remedy = 'Call with M="auto" on one process that holds the whole matrices'
    elif not all(operator.is_explicit for operator in problem.operators):
        remedy = 'Pass arrays or sparse matrices, whose entries are known, and M="auto"'
    elif is_auto:
        remedy = "Its factors do not fit in this machine's memory. Use a larger one"
    else:
        remedy = 'Pass M="auto"'
    return ValueError(
        f"subset_by_value={tuple(request.options.subset_by_value or ())} lies in the interior of "
        f"the spectrum, which only a factorisation can reach. {remedy}, or widen the range to an "
        "end of the spectrum that products can reach."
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
    if not request.m:
        known = "preconditioners.amg or factorized"
        known += (
            ', which M="auto" picks' if has_sparse_entries(problem) and not request.chooser else ""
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
