"""What a run prints before it starts, and warns when it ends short."""

import numpy as np

from .._iteration.extraction import Pairs
from .._iteration.locg import Ending
from .request import Request


def heading(request: Request) -> str:
    problem = request.problem
    kind: str = problem.kind
    if problem.is_pencil:
        kind = "generalized" if problem.operators[0].is_given else "standard"
    return (
        f"Solving {kind} eigenvalue problem {'with' if request.preconditioner else 'without'} "
        f"preconditioning\n\nmatrix size {problem.space.n}\nblock size {request.k}\n"
        f"constraints {request.known.shape[1]}\n"
    )


def shortfall(pairs: Pairs, ending: Ending, iterations: int, tol: float) -> str:
    """The warning, which begins as SciPy's do so that existing filters still match."""
    tolerance = f"tolerance {tol:.3g}" if tol else "relative tolerance"
    facts = f"with accuracies \n{pairs.norms}\nnot reaching the requested {tolerance}. "
    worst = pairs.norms[~pairs.converged].max()
    if ending == "rounding":
        return (
            f"Exited postprocessing {facts}That is below the rounding error of the products: in "
            f"{pairs.vectors.dtype} the reachable accuracy is about {worst:.1e}. Raise tol."
        )
    if ending == "stagnation":
        return (
            f"Exited postprocessing {facts}Progress ended at a reachable accuracy of about "
            f"{worst:.1e}. Check that the operators are Hermitian and accurate, and M definite."
        )
    advice = "The best pairs are returned. Raise maxiter or block_size, or pass a better M."
    if np.isinf(worst):
        advice += " An infinite residual marks a pair not yet found: there may be fewer than k."
    return f"Exited at iteration {iterations - 1} {facts}{advice}"
