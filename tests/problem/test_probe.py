"""What the first products must reveal: the number type, and a lack of symmetry."""

import numpy as np
import pytest
from helpers import Counted, start
from numpy.testing import assert_allclose

from scipy_polyeig import gallery, lobpecg_pencil, lobpecg_quadratic

GRID = gallery.laplacian(7, 9)
A, DENSE, TOP, X = GRID.A, GRID.A.toarray(), GRID.eigenvalues()[::-1][:3], start(63, 3)


@pytest.mark.parametrize(
    ("matrix", "block", "result"),
    [tuple(case) for case in ["fff", "fdd", "dfd", "FfF", "DdD", "dFD"]],
)
@pytest.mark.parametrize("wrap", [lambda m: m, Counted, lambda m: lambda x: m @ x])
def test_precision_follows_the_input(wrap, matrix, block, result):
    values, vectors = lobpecg_pencil(wrap(A.astype(matrix)), X.astype(block))
    assert (values.dtype.char, vectors.dtype.char) == (result.lower(), result)
    assert_allclose(values, TOP, rtol=1e3 * np.finfo(result).eps)


def test_a_gyroscopic_matrix_needs_its_factor_i():
    mass, gyroscopic, stiffness = gallery.wiresaw1(50).coeffs
    with pytest.raises(ValueError, match=r"B is not Hermitian.*1j"):
        lobpecg_quadratic(mass, gyroscopic.imag, stiffness, None, k=1)


def test_asymmetry_at_rounding_level_is_fine():
    assert_allclose(lobpecg_pencil(DENSE + 1e-14 * start(63, 63), X)[0], TOP, rtol=1e-12)
