"""Eigenvalues inside the spectrum, which the shifted inverse moves to the ends of its own."""

import numpy as np

from .._iteration.completeness import RISK
from .._subspace.block_lanczos import DOMINANCE, BlockLanczos, lanczos_width
from .._types import Array, epsilon
from .pencil import Found, Pencil
from .solves import shifted_solver
from .wanted import Wanted

# An eigenvector with less than this share of its due in a random block of two is very unlikely.
_FAINT = 1e-2
# SciPy's default for maxiter, for each unknown.
_RESTARTS_PER_ROW = 10
# In a space so small that it can be exhausted, passes are cheap and no digit need be given up.
_FINE_SHARE = 0.1
# The second step is the first to show what the start holds.
_FIRST_STEPS = 2
# The pencil measures a residual in another norm than the recurrence, which may differ this much.
_SLACK = 100


def nearest(pencil: Pencil, wanted: Wanted) -> Found:
    """The wanted pairs, whose scores are inverted."""
    space, (solve, shift, width) = pencil.space, shifted_solver(pencil, wanted.centre)
    width = lanczos_width(width, wanted.k)
    # A copy, since a solve may multiply by B too, which may reuse its buffer.
    mass = None if pencil.B.is_identity else lambda block: pencil.B(block).copy()
    lanczos = BlockLanczos(space, solve, mass, width, wanted.k)
    is_finished = _run(lanczos, pencil, wanted, width)
    best = wanted.best(lanczos.thetas + wanted.offset)
    if np.count_nonzero(lanczos.thetas[best]) < wanted.k and is_finished:
        raise ValueError(
            f"There are fewer than k = {wanted.k} finite eigenvalues, since {pencil.B.name} has a "
            "lower rank, or else it is not positive semidefinite. Lower k."
        )
    converged = lanczos.errors[best] <= _goals(pencil, lanczos)[best]
    converged[-1] &= is_finished  # or a rival may yet take its place
    vectors = space.empty(len(best))
    lanczos.write(vectors, best)
    found = Found(shift + 1 / lanczos.thetas[best], vectors, converged)
    return found if pencil.shifted_inverse else _checked(pencil, found, shift)


def _run(lanczos: BlockLanczos, pencil: Pencil, wanted: Wanted, width: int) -> bool:
    """Until the wanted pairs are locked, which returns True, or the restarts are used up."""
    restarts, steps = pencil.maxiter or _RESTARTS_PER_ROW * pencil.space.n, _FIRST_STEPS
    lanczos.begin()
    while True:
        lanczos.advance(steps)
        steps, best = _FIRST_STEPS, wanted.best(lanczos.thetas + wanted.offset)
        new, goals = best[best >= lanczos.locked], _goals(pencil, lanczos)
        if len(new) and lanczos.set_dominant_aside():
            continue
        is_met = lanczos.errors <= goals
        missing, sound = wanted.k - int(is_met[best].sum()), _sound_pairs(pencil, lanczos, is_met)
        if not missing and len(sound) and not np.isin(new, sound).all():
            lanczos.lock(sound)
            lanczos.begin()
        elif lanczos.is_exhausted or (not missing and _rivals_are_out(pencil, wanted, lanczos)):
            is_complete = lanczos.is_exhausted or not _may_lack_copies(pencil, wanted, lanczos, width)
            if not len(new) or (lanczos.lock(new) and is_complete):
                return True
            lanczos.begin()
        elif not lanczos.is_full:
            steps = max(missing // width, 1)  # a column seldom finishes more than one pair
        elif restarts := restarts - 1:
            lanczos.restart(_worth_keeping(wanted, lanczos))
        else:
            return False


def _sound_pairs(pencil: Pencil, lanczos: BlockLanczos, is_met: Array) -> Array:
    """The Ritz pairs that have converged, clear of the rounding errors of the largest."""
    sizes = np.abs(lanczos.thetas[lanczos.locked :])
    share = _FINE_SHARE if lanczos.is_exhausted else epsilon(pencil.space.dtype) ** DOMINANCE
    least = share * sizes.max(initial=0)
    return lanczos.locked + np.flatnonzero(is_met[lanczos.locked :] & (sizes >= least))


def _checked(pencil: Pencil, found: Found, shift: float) -> Found:
    """The recurrence takes its solves on trust, so the pencil has the last word."""
    space, vectors = pencil.space, found.vectors
    pushed = pencil.B(vectors.copy()).copy()
    residuals = pencil.A(vectors.copy()) - pushed * found.values.astype(space.dtype.char.lower())
    values = found.values + space.dots(vectors, residuals)
    allowed = _SLACK * pencil.tol * np.abs(values - shift) * space.norms(pushed)
    allowed += epsilon(space.dtype) ** 0.5 * pencil.norm_at(values) * space.norms(vectors)
    return Found(values, vectors, found.converged & (space.norms(residuals) <= allowed))


def _goals(pencil: Pencil, lanczos: BlockLanczos) -> Array:
    """SciPy's test, or a residual of the pencil that is rounding."""
    sizes, eps = np.abs(lanczos.thetas), epsilon(pencil.space.dtype)
    noise = eps * sizes[lanczos.locked :].max(initial=0)
    return np.maximum(sizes * np.maximum(pencil.tol, pencil.rounding * sizes), noise)


def _rivals_are_out(pencil: Pencil, wanted: Wanted, lanczos: BlockLanczos) -> bool:
    """Whether the next pair at each side is too accurate to hide a better one behind it."""
    scores, goals = lanczos.thetas + wanted.offset, _goals(pencil, lanczos)
    best, n = wanted.best(scores), pencil.space.n
    others = np.setdiff1d(np.arange(lanczos.locked, len(scores)), best)
    if not len(others):
        return False
    rivals, bounds = others[[0, -1]], np.array(wanted.bounds(scores[best]))
    distances = np.abs(scores[rivals] - bounds)
    is_out = lanczos.errors[rivals] <= np.maximum(_FAINT * distances / n**0.5, goals[rivals])
    # Where pairs have converged in this space, what lay as far out by itself would have done so too.
    if (best >= lanczos.locked).any():
        is_out |= distances - lanczos.errors[rivals] > np.abs(bounds) / 2
    return bool(is_out.all())


def _may_lack_copies(pencil: Pencil, wanted: Wanted, lanczos: BlockLanczos, width: int) -> bool:
    """A space that grew from `width` random vectors shows no more copies of a value than that."""
    scores, goals = lanczos.thetas + wanted.offset, _goals(pencil, lanczos)
    best = wanted.best(scores)
    new = best[best >= lanczos.locked]
    lower, upper = wanted.bounds(scores[best])
    beats_last = np.maximum(lower - scores[new], scores[new] - upper) > 2 * goals[new]
    reach = (lanczos.errors[new] + 100 * goals[new].min(initial=np.inf)) / RISK
    copies = (np.abs(scores[new, None] - scores[lanczos.locked :]) <= reach[:, None]).sum(axis=1)
    return bool((beats_last & (copies >= width)).any())


def _worth_keeping(wanted: Wanted, lanczos: BlockLanczos) -> Array:
    """Half of the Ritz pairs, with the rivals at both sides."""
    scores, locked = lanczos.thetas + wanted.offset, lanczos.locked
    count = (len(scores) - locked) // 2
    if wanted.sides:
        low = count * wanted.sides[0] // wanted.k
        wider = Wanted(count, (low, count - low))
    else:
        wider = Wanted(count, None)
    keep = wider.best(scores[locked:])
    others = np.setdiff1d(np.arange(len(scores) - locked), keep)
    return locked + np.union1d(keep, others[[0, -1]])
