"""Runs that read `tol`, `ncv` and `v0` as ARPACK's callers mean them."""

import math
from typing import Any

import numpy as np

from .._errors import request_too_large
from .._lanczos.control import LanczosControl
from .._lanczos.decomposition import room_for
from .._lanczos.maps import HermitianMap
from .._lanczos.thick_restart import thick_restart_lanczos
from .._linalg.machine import usable_memory
from .._pairs import Pairs
from .._rounding import IN_A_VALUE
from .._stop import Ending, Reason
from .._types import DOUBLE_EPS, Array
from .._which import Extreme, Nearest
from .call import Call

#: SciPy's default for few pairs. An update of another method is worth at least so many steps.
LEAST_NCV = 20
# ARPACK tests only now and then, so its callers are used to getting more than they ask for.
# Up to this size, its first cycle often gives half of the digits, and they cost next to nothing.
_AIM, _SMALL = 0.25, 200


def is_loose(tol: float) -> bool:
    return bool(tol > DOUBLE_EPS**0.5)


def ritz_tolerance(call: Call[Any]) -> float:
    """For the residuals of Lanczos's method, relative to their Ritz values."""
    tol, eps = call.stop.rtol or 0.0, call.problem.given_eps
    if is_loose(tol) and not call.settings.trusts_start:
        tol = min(_AIM * tol, eps**0.5 if call.problem.space.n <= _SMALL else tol)
    # The last digits of a residual change no value. Single precision has none to spare.
    return max(tol, eps * (IN_A_VALUE if eps == DOUBLE_EPS else 1))


def relative_tolerance(call: Call[Any], shift: float | None) -> float | None:
    """The rtol of any other method.

    SciPy's is relative to the distance from sigma, for which the default test is the nearest.
    """
    tol = max(call.stop.rtol or 0.0, call.problem.probe.eps, call.problem.given_eps)
    tightest = 2 * IN_A_VALUE * DOUBLE_EPS  # the last digit costs the most, and changes no value
    if not shift:
        return max(tol / 2, tightest)
    return None if tol >= DOUBLE_EPS**0.5 else tightest


def refuse_unless_vectors_fit(k: int, n: int, itemsize: int, basis: int = 0) -> None:
    """The k of the answer, and the columns of a `basis` with the matrix projected on them."""
    needed = ((k + basis) * n + basis**2) * itemsize
    if needed > (usable := usable_memory()):
        raise request_too_large(needed, usable, k + basis, n, f"Lower k, which is {k}.")


def refuse_unless_lanczos_fits(call: Call[Any]) -> None:
    """The methods that may take over from it need more, so this comes before any factorisation."""
    space = call.problem.space
    refuse_unless_vectors_fit(call.k, space.n, space.dtype.itemsize, room_for(call.k, 1, space.n))


def lanczos_control(
    call: Call[Any], T: HermitianMap, which: Extreme, width: int = 1, rounding: float = 0.0
) -> LanczosControl:
    """For a shifted inverse, `rounding` is that of the pencil's values, which no solve can beat."""
    relative, offset = ritz_tolerance(call), 0.0 if T.is_inverse else which.offset

    def goals(values: Array, _: Array) -> Array:
        sizes = np.abs(values + offset)
        if not rounding:
            return relative * sizes
        return np.maximum(np.minimum(rounding * sizes, DOUBLE_EPS**0.75), relative) * sizes

    return LanczosControl(call.problem.space, T, which, goals, call.stop.most_steps, width)


def lanczos_from_v0(call: Call[Any], control: LanczosControl) -> tuple[Array, Reason]:
    """With as much noise as it takes to hide no eigenvector."""
    space, v0, Q = call.problem.space, call.settings.X, control.Q
    call.monitor.work.note_method("lanczos")
    if not v0.shape[1] or control.width > 1 or call.settings.trusts_start:
        return thick_restart_lanczos(Q, control, v0)
    # Noise well below the error of v0 costs nothing. With the root of the tolerance in each row,
    # a value that is better by as much holds up the residual until it has been found.
    image = np.array(Q.T(v0, Q.push(v0)))
    image *= space.unit_factor(image)
    squared_error = 1 - abs(space.gram(v0, image)[0, 0]) ** 2
    noise = min(max(squared_error, math.sqrt(ritz_tolerance(call) * space.n)), 1.0)
    random = space.random(1)
    return thick_restart_lanczos(Q, control, v0 + noise * space.unit_factor(random) * random, noise)


def answer(pairs: Pairs, which: Extreme | Nearest) -> tuple[Pairs, Ending]:
    """The wanted ones among `pairs`, the most wanted first."""
    pairs = pairs[which.best(pairs.values)]
    return pairs, Ending.CONVERGED if pairs.converged.all() else Ending.MAXITER
