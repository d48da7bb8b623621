"""A search that reads `tol`, `ncv` and `v0` as ARPACK's callers mean them."""

import math
from collections.abc import Iterator

import numpy as np

from .._lanczos.control import Search
from .._lanczos.maps import HermitianMap
from .._rounding import IN_A_VALUE
from .._types import DOUBLE_EPS, Array
from .._which import Ranking
from .pencil import LEAST_NCV, Pencil

# ARPACK tests only now and then, so its callers are used to getting more than they ask for.
# Up to this size, half of the digits cost next to nothing.
_AIM, _SMALL = 0.25, 1000


def tolerance(pencil: Pencil) -> float:
    """For residuals, relative to their values."""
    # The last digits of a residual change no value. Single precision has none to spare.
    tightest = pencil.eps * (IN_A_VALUE if pencil.eps == DOUBLE_EPS else 1)
    tol = pencil.tol
    if _is_loose(pencil) and not _trusts_start(pencil):
        tol = min(_AIM * tol, pencil.eps**0.5 if pencil.space.n <= _SMALL else tol)
    return max(tol, tightest)


def new_search(
    pencil: Pencil, T: HermitianMap, ranking: Ranking, width: int = 1, rounding: float = 0.0
) -> Search:
    """For a shifted inverse, `rounding` is that of the pencil's values, which no solve can beat."""
    relative, offset = tolerance(pencil), 0.0 if T.is_inverse else ranking.offset

    def goals(values: Array, _: Array) -> Array:
        sizes = np.abs(values + offset)
        if not rounding:
            return relative * sizes
        return np.maximum(np.minimum(rounding * sizes, DOUBLE_EPS**0.75), relative) * sizes

    return Search(pencil.space, T, ranking, goals, width)


def cycles(pencil: Pencil, search: Search) -> Iterator[None]:
    """Those of the search, from v0 with as much noise as it takes to hide no eigenvector."""
    space, v0, T = pencil.space, pencil.v0, search.lanczos.T
    if v0 is None or search.width > 1 or _trusts_start(pencil):
        return search.cycles(pencil.steps, v0)
    # Noise well below the error of v0 costs nothing. With the root of the tolerance in each row,
    # a value that is better by as much holds up the residual until it has been found.
    image = np.array(T(v0, search.lanczos.push(v0)))
    image *= space.unit_factor(image)
    squared_error = 1 - abs(space.gram(v0, image)[0, 0]) ** 2
    noise = min(max(squared_error, math.sqrt(tolerance(pencil) * space.n)), 1.0)
    random = space.random(1)
    return search.cycles(pencil.steps, v0 + noise * space.unit_factor(random) * random, noise)


def _trusts_start(pencil: Pencil) -> bool:
    """A sweep that asks for a few cheap steps from its last answer wants no more than those."""
    return pencil.v0 is not None and pencil.ncv < LEAST_NCV and _is_loose(pencil)


def _is_loose(pencil: Pencil) -> bool:
    return bool(pencil.tol > DOUBLE_EPS**0.5)
