"""Finding out that there are fewer eigenvalues of the wanted kind than were asked for."""

from .._errors import TooFewError
from .._problem.canonical import Problem
from .._subspace.ritz import Ritz
from .stopping import Iterate

# A pencil that has eigenvalues of the wanted type nearly always shows one by this update.
_EXAMINE_AT = 15
# In a survey, an eigenvalue beyond zero grows by 1e9 against a spectrum that ends this share of
# its width short of zero.
_CLEARANCE = 0.005


def refuse_if_too_few(problem: Problem, iterate: Iterate, wanted: int, update: int) -> None:
    """Raise if the best candidate for the next eigenvalue has converged without becoming one."""
    ritz = iterate.ritz
    if ritz.proper[:wanted].all():
        return
    if iterate.nearly_met[: ritz.proper.argmin() + 1].all():
        raise too_few(problem, ritz, wanted)
    if update == _EXAMINE_AT and problem.is_pencil and not ritz.proper.any():
        # Candidates converge slowly if B is definite with the wrong sign, but Lanczos sees it soon.
        values = problem.surveyed_masses()
        if values[-1] < _CLEARANCE * values[0]:
            raise too_few(problem, ritz, wanted)


def too_few(problem: Problem, ritz: Ritz, wanted: int) -> ValueError:
    missing = wanted - ritz.proper[:wanted].sum()
    if problem.kind == "polynomial":
        return TooFewError(
            f"The interval holds fewer eigenvalues than k: at least {missing} too few. Lower k, "
            "or widen `interval`."
        )
    if problem.kind == "lobpcg":
        remedy = "B must be positive definite, but is singular to rounding"
    else:
        remedy = "Lower k, or check `eigentype`, `largest` and the sign of B"
    return TooFewError(
        f"The pencil has fewer eigenvalues of {problem.eigentype} type at this end than k: at "
        f"least {missing} too few. {remedy}; a singular B puts eigenvalues at infinity."
    )
