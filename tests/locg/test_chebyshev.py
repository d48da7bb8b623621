from dataclasses import replace

import pytest
from helpers import Counted
from numpy.testing import assert_allclose

from scipy_polyeig import gallery, lobpecg_pencil
from scipy_polyeig._locg import chebyshev


@pytest.mark.parametrize("wrap", [lambda matrix: matrix, Counted])
def test_acceleration_saves_iterations(wrap):
    A, options = wrap(gallery.laplacian(5000).A), {"k": 4, "full_output": True}
    plain = lobpecg_pencil(A, None, accelerate=False, **options)
    assert 4 * lobpecg_pencil(A, None, **options).iterations < plain.iterations


def test_acceleration_recovers_from_a_bound_that_is_too_low(monkeypatch):
    honest, calls = chebyshev.spectral_bounds, []

    def too_low_at_first(*arguments):
        found = honest(*arguments)
        calls.append(None)
        return replace(found, high=(found.low + found.high) / 2) if len(calls) == 1 else found

    monkeypatch.setattr(chebyshev, "spectral_bounds", too_low_at_first)
    grid = gallery.laplacian(12, 15)
    values, _ = lobpecg_pencil(grid.A, None, k=4, largest=False, maxiter=25)
    assert_allclose(values, grid.eigenvalues()[:4], rtol=1e-12)
    assert len(calls) > 1
