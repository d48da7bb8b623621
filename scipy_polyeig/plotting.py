"""Plots of a run. They need Matplotlib."""

from typing import Any

import numpy as np

from ._checks import real
from ._errors import import_extra
from ._result import EigenResult
from .diagnostics import ConvergenceRate

__all__ = ["plot_convergence"]

# With more pairs than this, a legend would cover the curves.
_MOST_LABELS = 8


def plot_convergence(
    result: EigenResult, ax: Any = None, *, rate: ConvergenceRate | float | None = None
) -> Any:
    """Plot each pair's residual norm against the iteration.

    Parameters
    ----------
    result : EigenResult
        From a solver called with ``full_output=True``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.
    rate : ConvergenceRate or float, optional
        A prediction from `diagnostics.convergence_rate`, or its `eta`, to draw for the first pair.
        Residuals go as the root of the error in the value, so its slope is ``sqrt(eta)``.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from scipy_polyeig import gallery, lobpecg_pencil
    >>> from scipy_polyeig.plotting import plot_convergence
    >>> result = lobpecg_pencil(gallery.laplacian(30, 40).A, k=3, full_output=True)
    >>> len(plot_convergence(result).lines)
    3
    """
    if not isinstance(result, EigenResult):
        raise TypeError("result must be an EigenResult: call the solver with full_output=True.")
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot", "plot_convergence").subplots()[1]
    norms = np.array(result.residual_history[:-1], float)
    norms[~(np.isfinite(norms) & (norms > 0))] = np.nan
    few = norms.shape[1] <= _MOST_LABELS
    for column, value in zip(norms.T, result.eigenvalues):
        ax.semilogy(column, label=f"λ = {value:.6g}" if few else None)
    if rate is not None:
        eta = rate.eta if isinstance(rate, ConvergenceRate) else real("rate", rate)
        known = np.flatnonzero(np.isfinite(norms[:, 0]))
        if len(known):
            # The rate is asymptotic, so the line starts once the run has settled.
            steps = known[len(known) // 4 :]
            predicted = norms[steps[0], 0] * np.sqrt(eta) ** (steps - steps[0])
            ax.semilogy(steps, predicted, "k--", label=f"predicted, η = {eta:.3g}")
    ax.set(xlabel="iteration", ylabel="residual norm")
    ax.xaxis.get_major_locator().set_params(integer=True)
    if few or rate is not None:
        ax.legend()
    return ax
