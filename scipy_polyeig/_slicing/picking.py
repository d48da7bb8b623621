"""Which of a slice's vectors join the harvest, and how long that may take to grow."""

import numpy as np

from .._linalg import blocks
from .._progress.stopping import Tolerance
from .._transforms.pencil import ShiftInvert
from .._types import Array
from .harvest import Harvest
from .independence import orthonormalized
from .slice import Memory, Slice, Task
from .spectrum import Shift, Spectrum
from .verdict import NEARLY, Judge

#: After each slice that gives nothing, the search may be this many times less strict.
RELENT = 4
# After so many in a row, that holds for the accuracy too. After the second figure, it ends.
_STRICT_TRIES, _PATIENCE = 5, 20


class Picker:
    def __init__(
        self, spectrum: Spectrum, harvest: Harvest, tolerance: Tolerance, size: int
    ) -> None:
        self._spectrum, self._harvest, self._tolerance = spectrum, harvest, tolerance
        self._memory = Memory(spectrum.lanczos_space, min(size, harvest.capacity))
        #: The slices since the harvest last gained, and whether the last had pairs that failed.
        self.fruitless, self._has_refused = 0, False
        #: Whether a pair was kept that is too rough to stand for an eigenvalue in a count.
        self.is_in_doubt = False

    @property
    def has_given_up(self) -> bool:
        return self.fruitless >= _PATIENCE

    def take_slice(self, shift: Shift, task: Task) -> Array:
        """Returns Ritz values that show where more is to be found."""
        spectrum, harvest, memory = self._spectrum, self._harvest, self._memory
        is_easy = self._tolerance.is_default and not self._has_refused
        inverse = spectrum.inverse(shift)
        values, block, hints = Slice(spectrum, inverse, harvest, task, memory).search(is_easy)
        T, self.fruitless = inverse.T, self.fruitless + 1
        for is_cleaned in (False, True):
            if is_cleaned and len(values):
                # One more solve removes what noise or a null space of B has left in them.
                block = blocks.copy(T(block, T.metric(block) if T.metric else block))
            if len(values):
                block, places = orthonormalized(spectrum, harvest, block, inverse, memory.images)
                values = values[places]
            if len(values):
                is_left = self._keep(inverse, task, values, block, is_last_try=is_cleaned)
                values, block = values[is_left], block.compress(is_left, axis=1)
        self._has_refused = bool(len(values))
        return np.append(hints, values)

    def _keep(
        self, inverse: ShiftInvert, task: Task, values: Array, block: Array, *, is_last_try: bool
    ) -> Array:
        """Harvest the pairs that are accurate enough. Tells which are not."""
        harvest, t = self._harvest, inverse.shift
        spread = np.ptp(np.concatenate([values, harvest.values, [t]]))
        judge = Judge(self._spectrum, inverse, self._tolerance, spread)
        pairs, excess = judge(values, block, self._memory.images)
        is_kept = excess <= 1
        if is_last_try and self._has_refused:  # another shift has not helped
            is_kept |= excess <= RELENT ** (self.fruitless - _STRICT_TRIES)
        is_kept &= task.is_open(pairs.values)
        self.is_in_doubt |= bool((is_kept & (excess > NEARLY)).any())
        if (harvest.distances(pairs.values[is_kept]) < harvest.horizon).any():
            self.fruitless = 0
        if is_kept.any():
            harvest.add(pairs if is_kept.all() else pairs[is_kept])
        return ~is_kept
