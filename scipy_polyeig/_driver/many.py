"""A large k, in slices: at one end of the spectrum, or around sigma."""

from dataclasses import replace
from functools import partial

from .._slicing.limits import around, from_wanted_end
from .call import prepare
from .ends import relative_tolerance
from .options import Options
from .outcome import watching
from .pencil import Found, Pencil
from .sliced import follow, planned
from .wanted import Wanted


def in_slices(pencil: Pencil, wanted: Wanted) -> Found | None:
    """The most wanted first. None if anything is amiss, which another search will then name."""
    largest = wanted.ends[0] > 0 and not wanted.is_inverted
    rtol = relative_tolerance(pencil, wanted.centre)
    options = Options(tol=0.0, k=pencil.k, largest=largest, rtol=rtol)
    request = prepare(replace(pencil.call, options=options))
    beside = partial(around, centre=wanted.centre, sides=wanted.ends[::-1])
    march = planned(request, beside if wanted.is_inverted else from_wanted_end)
    if not (march and march.spectrum.has_positive_mass):
        return None
    with watching(request) as monitor:
        try:
            pairs, ending = follow(request, march, monitor)
        except ValueError:
            return None
        vectors = monitor.in_users_terms(pairs.vectors)
    return Found(pairs.values, vectors, pairs.converged) if ending == "converged" else None
