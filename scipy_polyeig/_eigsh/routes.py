"""Which search serves which call. The cheapest comes first, and gives way on evidence."""

from .._acceleration.cost_model import START_OF_A_RUN
from .._api.sizes import LEAST_ROWS_PER_PAIR
from .._errors import NotDefiniteError, TooFewError
from .direct import lanczos_price
from .ends import beside_an_end
from .farthest import farthest
from .inside import nearest
from .many import in_slices
from .pencil import ALWAYS_CHEAP, Found, Pencil
from .wanted import Wanted


def search(pencil: Pencil, wanted: Wanted) -> Found:
    """The k pairs, the most wanted first."""
    if found := in_slices(pencil, wanted):
        return found
    try:
        if not wanted.is_inverted:
            found = farthest(pencil, wanted.ranking)
        elif _inverts_at_once(pencil):
            found = nearest(pencil, wanted)
        else:
            found = beside_an_end(pencil, wanted) or nearest(pencil, wanted)
    except (NotDefiniteError, TooFewError) as error:
        raise NotDefiniteError(
            f"{pencil.B.name} must be positive definite for this end of the spectrum, but it is "
            "singular or indefinite. With sigma and which='LM' it may be singular, and "
            "lobpecg_pencil takes an indefinite one."
        ) from error
    return found[wanted.best(found.values)]


def _inverts_at_once(pencil: Pencil) -> bool:
    """Otherwise products come first, in case the wanted values are an end of the spectrum."""
    n = pencil.space.n
    if pencil.shifted_inverse or n < LEAST_ROWS_PER_PAIR * pencil.k:
        return True
    if not pencil.is_sparse:  # a dense factorisation needs no more memory than the matrix
        return pencil.has_entries
    if n <= ALWAYS_CHEAP:
        return True
    prices = pencil.prices
    if pencil.B.is_identity and lanczos_price(pencil) < prices.factorization:
        return False
    return prices.factorizes_first or prices.factorization < START_OF_A_RUN
