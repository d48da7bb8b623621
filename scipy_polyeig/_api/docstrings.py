"""Docstring sections that the solvers share."""

from collections.abc import Callable
from inspect import cleandoc
from typing import TypeVar

Function = TypeVar("Function", bound=Callable[..., object])

_SECTIONS = {
    "start": """
        X : array_like, shape (n, k) or (n,), or None
            Start vectors. Missing or dependent columns are replaced by random ones. None, for a
            random start, needs `k` and an operator that has a shape.""",
    "preconditioner": """
        M : operator, optional
            A preconditioner: roughly the inverse of ``F(mu)``, of either sign, for a `mu` just
            outside the wanted end. See `scipy_polyeig.preconditioners`. If it projects, and `X`
            lies in its range, the search stays there.""",
    "automatic_preconditioner": """
        M : operator or "auto", optional
            A preconditioner: roughly the inverse of ``F(mu)``, of either sign, for a `mu` just
            outside the wanted end. See `scipy_polyeig.preconditioners`. For sparse matrices,
            ``"auto"`` picks among none, multigrid and a factorisation, and finds `mu` itself.
            If `M` projects, and `X` lies in its range, the search stays there.""",
    "known": """
        Y : array_like, shape (n, j), optional
            The eigenvectors of the first j eigenvalues at this end. The next `k` are returned.""",
    "stopping": """
        tol : float, optional
            A pair has converged when ``||F(lam) x|| <= tol``. None, or a value that is not
            positive, leaves the decision to `rtol`.
        maxiter : int, optional
            At most ``maxiter + 1`` updates run, as in SciPy. By default the run goes on until it
            converges or stagnates, for at most 10,000 updates of each block. An update is a step
            of LOCG, a slice, or the steps of Davidson or Lanczos from one restart to the next.""",
    "reporting": """
        largest : bool, default True
            Whether the largest or the smallest eigenvalues are wanted.
        verbosityLevel : int, default 0
            If not 0, print the values and residual norms of every iteration.
        retLambdaHistory, retResidualNormsHistory : bool, default False
            Whether to return the histories of the values and of the residual norms.
        restartControl : int, default 20
            Recompute all products if the residuals grow by a factor ``2**restartControl``.""",
    "options": """
        m_e : int, default 1
            Each vector adds the Krylov space of ``M F(rho)`` up to this power.
        k : int, optional
            The number of pairs wanted; by default the number of columns of `X`.
        block_size : int, optional
            Vectors iterated together. Those beyond `k` are guards, which speed up the last wanted
            pairs. With fewer than `k`, converged pairs lock and the block moves on. Giving it
            chooses LOCG, where Davidson's or Lanczos's method might otherwise run.
        eigentype : {"positive", "negative"}
            The sign of ``x^H F'(lam) x`` for the wanted pairs.
        shift : float, optional
            A point where ``F`` is definite. It is only a hint: one is found without it.
        rtol : float, optional
            A pair has converged when ``||F(lam) x|| <= rtol * sum_i |lam|^(m-i) ||A_i x||``, or
            when its residual is down to the rounding error of the products. With `tol` too,
            meeting either is enough. With neither, it is ``sqrt(eps)``, in a form that depends on
            neither the origin of the spectrum nor the units of the unknowns.
        method : {"locg", "sd"}
            ``"sd"``, steepest descent, leaves the previous step out of the search space. The
            default leaves the choice to the solver, and `EigenResult.methods` says what ran.
        accelerate : "auto", False or int
            Chebyshev acceleration where no `M` is given: adaptive, off, or at most this degree.
            False also keeps a useless `M`, and never searches a slow problem's whole space.
        callback : callable, optional
            Called with an `IterationState` after each update. Raising `StopIteration` ends the
            run, without a warning.
        progress : bool, default False
            Show a progress bar. Needs tqdm.
        rng : int or numpy.random.Generator, optional
            The source of random vectors. The default is a fixed seed.
        comm : mpi4py.MPI.Comm, optional
            Run on these ranks. Blocks and operators then hold this rank's rows.
        full_output : bool, default False
            Return an `EigenResult` in place of the tuple.
        trust_start : bool, default False
            Vouch that `X` lacks no wanted eigenvector. That skips the check for missed
            eigenvalues, which costs about as much as one pair from a random start. It has no
            effect on a range, or if `X` has fewer than `k` columns.""",
    "range": """
        subset_by_value : (float, float), optional
            Find every eigenvalue in ``(lower, upper]``, of either type, in ascending order. Either
            end may be infinite. This takes the place of `k`, `largest`, `eigentype` and `Y`. With
            matrices and ``M="auto"`` the range may lie anywhere, and a count by inertia proves that
            none is missing. Otherwise it must reach an end of the spectrum.""",
    "returns": """
        eigenvalues : ndarray, shape (k,)
            Ascending, or descending if `largest`. A range is always ascending.
        eigenvectors : ndarray, shape (n, k)
            One column for each eigenvalue, normalised as described above.
        lambda_history, residual_history : list of ndarray, optional
            One entry for the start, one for each update, and last the answer.""",
    "warns": """
        ConvergenceWarning
            If a pair misses the tolerance, the check for missed eigenvalues cannot decide, or
            single precision resolves none of the values. The best pairs are still returned.""",
}


def with_shared_sections(function: Function) -> Function:
    """Replace each ``{name}`` in the docstring by that section."""
    if function.__doc__:
        sections = {name: cleandoc(text) for name, text in _SECTIONS.items()}
        function.__doc__ = cleandoc(function.__doc__).format(**sections)
    return function
