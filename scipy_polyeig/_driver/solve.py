"""Which method serves which call.

A call takes the first row of its table whose condition holds. A method that answers None has found
on the way that it does not fit, and the call goes on down the table.
"""

from collections.abc import Callable

from .._problem.costs import START_OF_A_RUN
from .by_products import range_by_products
from .call import Request
from .ends import beside_an_end, farthest, lanczos_cost
from .extreme import iterate
from .many import in_slices
from .nearest import nearest
from .outcome import Outcome
from .pencil import LEAST_NCV, Found, Pencil
from .sizes import LEAST_ROWS_PER_PAIR
from .sliced import can_factorize, first_k_in_slices, range_in_slices, slices_may_pay, slices_pay
from .wanted import Wanted

# A slice nearly always gives more pairs than this, and counts as an update.
_PAIRS_PER_UPDATE = 8
# Up to this size, no factorisation costs much more than finding out its price.
_ALWAYS_CHEAP = 400


def serve(request: Request) -> Outcome:
    """For `lobpcg` and the ``lobpecg_*`` functions."""
    is_range = bool(request.options.subset_by_value)
    table: list[tuple[bool, Callable[[Request], Outcome | None]]] = [
        (is_range and can_factorize(request),      range_in_slices),
        (is_range,                                 range_by_products),
        (not is_range and _slices_pay(request),    first_k_in_slices),
        (True,                                     iterate),
    ]  # fmt: skip
    return next(filter(None, (method(request) for applies, method in table if applies)))


def serve_eigsh(pencil: Pencil, wanted: Wanted) -> Found:
    """The k pairs, the most wanted first."""
    is_inverted = wanted.is_inverted
    table: list[tuple[bool, Callable[[Pencil, Wanted], Found | None]]] = [
        (_slices_pay_in_eigsh(pencil, wanted),         in_slices),
        (not is_inverted,                              farthest),
        (is_inverted and not _inverts_at_once(pencil), beside_an_end),
        (True,                                         nearest),
    ]  # fmt: skip
    return next(filter(None, (method(pencil, wanted) for applies, method in table if applies)))


def _slices_pay(request: Request) -> bool:
    options, k = request.options, request.k
    is_plain = (options.block_size, options.m_e, options.method) == (None, 1, "locg")
    has_time = options.maxiter is None or options.maxiter * _PAIRS_PER_UPDATE >= k
    if not (is_plain and has_time) or request.known.shape[1] or request.kind == "polynomial":
        return False
    return request.costs is not None and slices_pay(request.costs, request.problem.space.n, k)


def _slices_pay_in_eigsh(pencil: Pencil, wanted: Wanted) -> bool:
    k, has_inverse = pencil.k, pencil.shifted_inverse or pencil.B_inverse
    if not (slices_may_pay(k) and wanted.is_one_stretch and pencil.is_sparse) or has_inverse:
        return False
    has_time = pencil.steps >= LEAST_NCV * k
    return has_time and slices_pay(pencil.costs, pencil.space.n, k, wanted.is_inverted)


def _inverts_at_once(pencil: Pencil) -> bool:
    """Otherwise products come first, in case the wanted values are an end of the spectrum."""
    n = pencil.space.n
    if pencil.shifted_inverse or n < LEAST_ROWS_PER_PAIR * pencil.k:
        return True
    if not pencil.is_sparse:  # a dense factorisation needs no more memory than the matrix
        return pencil.has_entries
    if n <= _ALWAYS_CHEAP:
        return True
    costs = pencil.costs
    if pencil.B.is_identity and lanczos_cost(pencil) < costs.factorization:
        return False
    return costs.factorizes_first or costs.factorization < START_OF_A_RUN
