"""A large k, in slices: at one end of the spectrum, or around sigma."""

from .._api.options import Options
from .._api.request import prepare
from .._iteration.stopping import Tolerance
from .._slicing import routes
from .._slicing.march import March
from .._slicing.spectrum import Spectrum
from .ends import relative_tolerance
from .pencil import LEAST_NCV, Found, Pencil
from .wanted import Wanted


def in_slices(pencil: Pencil, wanted: Wanted) -> Found | None:
    """The most wanted first. None where that would not pay, or something is amiss."""
    ranking, k, n = wanted.ranking, pencil.k, pencil.space.n
    sides = [side for side, count in zip((-1, 1), ranking.sides or (k, k)) if count]
    is_one_stretch = len(sides) == 1 or (wanted.is_inverted and not ranking.sides)
    is_given = pencil.shifted_inverse or pencil.B_inverse
    if (
        not (routes.may_pay(k) and is_one_stretch and pencil.is_sparse)
        or is_given
        or ranking.offset
    ):
        return None
    if pencil.steps < LEAST_NCV * k or not routes.pays(pencil.prices, n, k, wanted.is_inverted):
        return None
    options = Options(k=k, largest=sides[0] > 0 and not wanted.is_inverted, rng=pencil.space.rng)
    operators, size = [pencil.B, pencil.A], routes.slice_size(pencil.prices, n)
    problem = prepare("pencil", operators, None, None, None, options, probe=pencil.probe).problem
    if not routes.can_factorize(problem, pencil.prices):
        return None
    try:
        spectrum = Spectrum(problem, operators, None)
        if not spectrum.has_positive_mass:
            return None
        if wanted.is_inverted:
            route = routes.around(spectrum, wanted.centre, sides[::-1], k, size)
        else:
            route = routes.from_wanted_end(spectrum, k, size)
        if not route or not routes.fits(spectrum, route):
            return None
        march = March(spectrum, route, Tolerance(0.0, relative_tolerance(pencil, wanted.centre)))
        for _ in march.slices():
            pass
    except ValueError:
        return None
    harvest = march.harvest
    pairs = harvest.pairs(harvest.distances(harvest.values), with_vectors=True)
    is_sound = march.is_complete and pairs.converged.all()
    return Found(pairs.values, pairs.vectors, pairs.converged) if is_sound else None
