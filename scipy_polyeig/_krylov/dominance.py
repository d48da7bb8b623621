"""Ritz values so large that their rounding errors would cost the wanted ones their digits."""

import math
from typing import NamedTuple

import numpy as np

from .._types import Array, epsilon
from .lanczos import Lanczos

# A pair is dominant if another has this power of eps times its value. A solve errs by far more than
# eps times its answer, so an inverse needs more care.
_DOMINANCE, _INVERSE_DOMINANCE = 1 / 3, 1 / 5


class Dominant(NamedTuple):
    places: Array
    #: Whether they are a cluster of their own, that takes a third of the others' digits.
    is_swamping: bool


def dominant_pairs(lanczos: Lanczos, wanted: Array) -> Dominant | None:
    """Those before a wide gap, or before a slope that takes half the digits of a `wanted` one."""
    eps = epsilon(lanczos.space.dtype)
    share = eps ** (_INVERSE_DOMINANCE if lanczos.T.is_inverse else _DOMINANCE)
    # They leave a space that is all but invariant.
    if not min(lanczos.lengths) < share**0.5 * lanczos.size * lanczos.unit:
        return None
    least = np.abs(lanczos.values[wanted]).min(initial=math.inf)
    if not least < share * lanczos.size:
        return None
    sizes = np.abs(lanczos.values[lanczos.locked :])
    order = np.argsort(-sizes)
    sizes = sizes[order]
    count = int((sizes > share * sizes[0]).sum())
    # A further copy may be on its way across the gap.
    has_gap = (np.append(sizes, sizes[-1])[2 : count + 2] < share * sizes[:count]).any()
    if not (has_gap or least < eps**0.5 * sizes[0]):
        return None
    is_swamping = bool(has_gap and least < eps**_DOMINANCE * sizes[0])
    return Dominant(np.sort(lanczos.locked + order[:count]), is_swamping)
