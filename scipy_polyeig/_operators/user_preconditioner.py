"""The user's preconditioner M, as the iteration applies it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg import blocks
from .._linalg.ranks import Ranks
from .._rounding import is_in_range
from .._types import Array, DType, OperatorLike, float_type, is_single
from .conversion import as_operator
from .matrix_free import Manner, MatrixFreeOperator
from .scipy_adapter import BlockOperator, DefiniteInverse


@dataclass(frozen=True)
class Varying:
    """A preconditioner that is told the Ritz values; see `preconditioners.varying`."""

    function: Callable[[Array, Array], Array]


class UserPreconditioner:
    def __init__(self, source: OperatorLike, ranks: Ranks, manner: Manner = "own") -> None:
        self._ranks, self.varies = ranks, isinstance(source, Varying)
        self.operator = as_operator(source.function if self.varies else source, "M", ranks, manner)
        self.is_ours = isinstance(source, BlockOperator)
        self.inverts = source if isinstance(source, DefiniteInverse) and ranks.size == 1 else None

    @cached_property
    def is_definite(self) -> bool:
        """Whether that is known. Any other may be indefinite, or project on purpose."""
        entries = self.operator
        is_positive = entries.is_explicit and (entries.diagonal > 0).all() and entries.is_diagonal
        return self.inverts is not None or all(self._ranks.gather(bool(is_positive)))

    def __call__(self, block: Array, values: Array) -> None:
        """Overwrite a block of unit residuals."""
        self.apply_into(block, block, None, values)

    def apply_into(self, out: Array, block: Array, factors: Array | None, values: Array) -> None:
        """``out = M block``, for residuals that these `factors` make unit vectors."""
        operator = self.operator
        if isinstance(operator, MatrixFreeOperator):
            # Compiled solvers often insist on their own type, so M gets the one that it declares.
            declared = block.dtype if operator.dtype is None else operator.dtype
            given = np.empty(
                block.shape, _like(block, is_single(declared) or is_single(block.dtype))
            )
            blocks.rescale(given, block, factors)
            if declared.kind != "c" and not self.varies:
                given, out = blocks.real_view(given), blocks.real_view(out)
            result = operator.checked(
                given, *([values] if self.varies else []), columns=len(values)
            )
        else:
            if out is not block or factors is not None:
                blocks.rescale(out, block, factors)
            result = operator(out)
        if out.dtype.kind != "c":
            result = result.real  # of a Hermitian definite M, still definite
        if is_single(block.dtype):  # an answer in double precision may not fit
            peak = max(self._ranks.gather(float(np.abs(result).max(initial=0))))
            result = result / peak if peak and not is_in_range(peak, block.dtype) else result
        blocks.assign(out, result)


def _like(block: Array, single: bool) -> DType:
    return float_type(single=single, is_complex=block.dtype.kind == "c")
