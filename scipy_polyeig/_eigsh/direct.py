"""The ends of the spectrum by Lanczos's method on ``inv(B) A``, for as long as that pays."""

import math
from collections.abc import Callable

import numpy as np

from .._acceleration.cost_model import LONE_ENTRY, MOST_RESTARTED_STEPS, START_OF_A_RUN
from .._krylov.ranking import Ranking
from .._krylov.search import Search
from .._krylov.sizes import dense_width
from .._operators.operator import SparseOperator
from .._rounding import tolerated_contrast
from .._transforms.pencil import direct
from .._types import DOUBLE_EPS, Array
from .mass_inverse import mass_inverse
from .pencil import Found, Pencil
from .scipy_habits import cycles, new_search

# A run needs about so many steps for each link across the graph, and at least so many, to find one
# pair. More pairs take more by the root of their number.
_STEPS_PER_LINK, _LEAST_STEPS = 3, 60
# The filter's price is for the default tolerance, which has half of the digits.
_FILTER_DOUBT = 2
# A value is low below this share of the norm.
_LOW = 0.01


def by_lanczos(
    pencil: Pencil,
    ranking: Ranking,
    known: Found | None = None,
    is_hopeless: Callable[[Array], bool] | None = None,
) -> tuple[Found | None, bool]:
    """The best pairs beside the `known` ones, and whether the iteration should take over."""
    space, A, B = pencil.space, pencil.A, pencil.B
    inverse = None if B.is_identity else mass_inverse(pencil, ranking)
    if not (inverse or B.is_identity):
        return None, True
    width = dense_width(space.n, ranking.k) if A.is_dense and B.is_identity else 1
    search = new_search(pencil, direct(space, A, B, inverse).T, ranking, width)
    if known:
        search.exclude(known.vectors)
    gives_way = False
    for _ in cycles(pencil, search):
        pencil.require_hermitian(search.asymmetry)
        if is_hopeless and is_hopeless(search.lanczos.values[search.best]):
            break
        if gives_way := _needs_scaling(pencil, search) or _is_too_slow(pencil, search):
            break
    pencil.require_hermitian(search.asymmetry)
    if (
        search.lanczos.is_indefinite
        or len(search.best) < ranking.k
        or _needs_scaling(pencil, search)
    ):
        return None, True
    return _with_exact_zeros(pencil, Found(*search.answer()), search.lanczos.size), gives_way


def _with_exact_zeros(pencil: Pencil, found: Found, norm: float) -> Found:
    """A Ritz value has the rounding of the norm, of which a Rayleigh quotient has less."""
    is_tiny = np.abs(found.values) < DOUBLE_EPS**0.5 * norm
    if is_tiny.any():
        vectors = np.ascontiguousarray(found.vectors[:, is_tiny])
        if isinstance(pencil.A, SparseOperator):
            # On a constant vector, such as a graph has, the rows would all round the same way.
            images = pencil.A.entries @ vectors.astype(np.result_type(vectors, np.longdouble))
        else:
            images = pencil.A(vectors.copy())
        found.values[is_tiny] = pencil.space.dots(vectors, images.astype(vectors.dtype))
    return found


def lanczos_price(pencil: Pencil) -> float:
    """Of a whole run on a sparse A, as its graph suggests."""
    T = direct(pencil.space, pencil.A, pencil.B).T
    return _likely_steps(pencil) * T.step_cost(pencil.space.n) * LONE_ENTRY


def _likely_steps(pencil: Pencil) -> float:
    return (_STEPS_PER_LINK * pencil.prices.diameter + _LEAST_STEPS) * math.sqrt(pencil.k)


def _is_too_slow(pencil: Pencil, search: Search) -> bool:
    taken, n = search.pace.taken, pencil.space.n
    if not pencil.is_sparse:  # without entries, nothing can be priced
        return taken * search.width > min(MOST_RESTARTED_STEPS, 4 * n)
    step = search.lanczos.step_cost * search.width * LONE_ENTRY
    if search.pace.forecast() * step < START_OF_A_RUN:
        return False
    prices, values = pencil.prices, search.lanczos.values
    rival = START_OF_A_RUN + min(
        prices.factorized, _FILTER_DOUBT * min(prices.filtered, prices.multigrid)
    )
    # The low modes of a mesh are as slow as its graph says. Anything else must show that it is.
    is_low = (
        values.min() * values.max() > 0 and abs(values[search.best[0]]) < _LOW * search.lanczos.size
    )
    if is_low and (_likely_steps(pencil) - taken) * step > rival:
        return True
    return taken * step > rival / 2 and search.pace.forecast() * step > rival


def _needs_scaling(pencil: Pencil, search: Search) -> bool:
    """Whether the rounding errors of heavy rows, such as penalties, may hide the wanted values."""
    least = np.abs(search.lanczos.values[search.best]).min()
    contrast = tolerated_contrast(DOUBLE_EPS)
    if not search.unwanted_size > contrast * least:
        return False
    probe = pencil.probe
    if pencil.B.is_identity:  # heavy rows do no harm once their pairs are locked
        return bool(search.unwanted_size > contrast * probe.light_rows[1])
    return bool((probe.norms > contrast * probe.light_rows).any())
