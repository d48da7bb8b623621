"""What two random vectors tell about the coefficients: type, size and symmetry."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._linalg import blocks
from .._linalg.orthonormal import orthonormalize
from .._linalg.space import Space, reciprocal
from .._operators.operator import DenseOperator, Operator, SparseOperator
from .._rounding import AT_WORST
from .._types import Array, epsilon, is_single, working_type

# Asymmetry above this is not the error of an inner solve or of six-digit data.
_PLAIN_ASYMMETRY = 1e-5
# An operator that is further from Hermitian is a mistake, however loose the tolerance.
_GROSS_ASYMMETRY = 0.05
#: Enough rows to place a median and a first percentile.
SAMPLE_SIZE = 500
# A dense matrix is compared with its transpose in squares of this side, which stay in cache.
_TILE = 192


@dataclass(frozen=True, eq=False)
class Probe:
    """Arrays of facts have one entry for each coefficient."""

    #: The space of the run, whose type is wide enough for what the operators answer.
    space: Space
    #: The orthonormal vectors, then their images, each (rows, 2).
    samples: list[Array]
    #: The rounding unit of the least precise product.
    eps: float
    norms: Array
    #: The median and the first percentile of the sizes of the nonzero rows.
    typical_rows: Array
    light_rows: Array
    #: The first vector's quadratic forms.
    forms: Array
    #: The largest relative asymmetry, which is also what an inexact operator's noise looks like.
    asymmetry: float
    #: Names of the operators that are plainly not Hermitian.
    not_hermitian: list[str]

    @property
    def is_inexact(self) -> bool:
        return self.asymmetry > AT_WORST * self.eps

    def is_within(self, tolerance: float) -> bool:
        """Whether the asymmetry may be the error of an operator that is good enough for this."""
        return self.asymmetry <= tolerated_asymmetry(self.eps, tolerance)

    @cached_property
    def is_complex(self) -> bool:
        """Whether the coefficients are, and not just their type."""
        if self.space.dtype.kind != "c":
            return False
        imaginary = [np.abs(image[:, 0].imag).max(initial=0) for image in self.samples[1:]]
        entries = self.norms / np.sqrt(self.space.n)
        return any(self.space.ranks.gather(bool((imaginary > self.eps**0.5 * entries).any())))

    @cached_property
    def row_sizes(self) -> Array:
        """(terms, rows): a rough norm for each row."""
        return (
            np.sqrt(self.space.n) / 2 * np.array([_row_sums(image) for image in self.samples[1:]])
        )


def tolerated_asymmetry(eps: float, tolerance: float = 0.0) -> float:
    return max(_PLAIN_ASYMMETRY, AT_WORST * eps, min(tolerance, _GROSS_ASYMMETRY))


def probe_operators(
    space: Space, operators: list[Operator], constrain: Callable[[Array], Array] | None = None
) -> Probe:
    """`constrain` projects the vectors onto the part of the space that is to be probed."""
    vectors = space.random(min(2, space.n))
    vectors = vectors[:, : orthonormalize(space, vectors, 0, vectors.shape[1], constrain)]
    images = [np.array(operator.first_product(vectors)) for operator in operators]
    dtypes = [dtype for own in space.ranks.gather([i.dtype for i in images]) for dtype in own]
    eps = max(epsilon(dtype) for dtype in [space.dtype, *dtypes])
    widest = working_type(space.dtype, *(dtype for dtype in dtypes if dtype.kind in "fc"))
    widened = is_single(space.dtype) and not is_single(widest)
    space = replace(space, dtype=widest)
    if widened:  # the vectors are orthonormal in single precision only
        return probe_operators(space, operators)

    vectors, *images = (blocks.as_block(block, space.dtype) for block in [vectors, *images])
    facts = [
        (1.0, 1.0, 1.0, 1.0, 0.0) if operator.is_identity else _measure(space, vectors, image)
        for operator, image in zip(operators, images)
    ]
    norms, typical, light, forms, asymmetries = np.array(facts).T
    plain = tolerated_asymmetry(eps)
    names = [operator.name for operator, size in zip(operators, asymmetries) if size > plain]
    return Probe(
        space, [vectors, *images], eps, norms, typical, light, forms, asymmetries.max(), names
    )


def _row_sums(image: Array) -> Array:
    return np.abs(image[:, 0]).astype(np.float64) + np.abs(image[:, -1])


def _measure(space: Space, vectors: Array, image: Array) -> tuple[float, ...]:
    """Norm, typical and light row, form and relative asymmetry of one operator."""
    rows = _row_sums(image)
    sample = np.sort(rows[rows > 0][:: len(rows) // SAMPLE_SIZE + 1])
    local = (rows.max(), *sample[[len(sample) // 2, len(sample) // 100]]) if len(sample) else None
    shares = np.array([share for share in space.ranks.gather(local) if share] or [(0, 0, 0)])
    peak, median, light = shares[:, 0].max(), shares[:, 1].max(), shares[:, 2].min()
    rows = rows[:, None] * reciprocal(peak)
    norm = peak * space.norms(rows)[0] / 2
    gram = space.gram(vectors, image)
    # For unit random u and v, u^H (A - A^H) v is about ||(A - A^H) v|| / sqrt(n).
    asymmetry = np.abs(gram - gram.conj().T).max() * np.sqrt(space.n) * reciprocal(norm)
    return norm, *np.sqrt(space.n) / 2 * np.array([median, light]), gram[0, 0].real, asymmetry


def unsymmetric_entry(operator: Operator) -> tuple[int, int] | None:
    """The place of an entry that differs from its mirror image, by more than data or sums explain.

    Such an entry may be small beside the norm, and still make the lowest eigenvalues complex.
    """
    if not isinstance(operator, SparseOperator | DenseOperator) or not operator.size:
        return None
    rounding = AT_WORST * epsilon(working_type(operator.dtype))
    for rows, columns, own, mirrored in _unequal_entries(operator.entries):
        roots = np.sqrt(rounding * operator.absolute_row_sums)
        excess = np.abs(own - mirrored) - _PLAIN_ASYMMETRY * (np.abs(own) + np.abs(mirrored))
        if len(places := np.flatnonzero(excess > roots[rows] * roots[columns])):
            place = np.unravel_index(places[excess.flat[places].argmax()], excess.shape)
            row, column = (np.broadcast_to(index, excess.shape)[place] for index in (rows, columns))
            return int(row), int(column)
    return None


def _unequal_entries(matrix: Any) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Rows, columns, entries and their mirror images, in parts that cover all that differ."""
    if sp.issparse(matrix):
        rows, columns = (matrix != matrix.conj().T).nonzero()
        if len(rows):
            yield rows, columns, matrix[rows, columns], matrix[columns, rows].conj()
        return
    places = np.arange(len(matrix))
    tiles = [slice(first, first + _TILE) for first in places[::_TILE]]
    for rows, columns in combinations_with_replacement(tiles, 2):
        own, mirrored = matrix[rows, columns], matrix[columns, rows].T
        mirrored = mirrored.conj() if matrix.dtype.kind == "c" else mirrored
        if not np.array_equal(own, mirrored):
            yield places[rows, None], places[columns], 1.0 * own, 1.0 * mirrored
