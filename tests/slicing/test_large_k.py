"""A large k, found in slices."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spectra_in_ranges import Whole, mixed

from scipy_polyeig import NotDefiniteError, eigsh, gallery, lobpecg_pencil


@pytest.mark.parametrize(
    ("kind", "eigentype", "largest"),
    [
        *[("pencil", "positive", largest) for largest in (False, True)],
        ("negative mass", "negative", True),
        ("indefinite", "positive", False),
        ("indefinite", "negative", True),
        ("flipped", "positive", True),
        *[
            ("free", kind, largest)
            for kind in ("positive", "negative")
            for largest in (False, True)
        ],
    ],
)
def test_every_end(kind, eigentype, largest, small_slices):
    whole = Whole.net(kind)
    values = whole.values
    if len(values) > 195:
        values = np.split(values, 2)[(eigentype == "positive") != (kind == "flipped")]
    result = whole.solve(k=60, eigentype=eigentype, largest=largest)
    whole.check(result, values[:: -1 if largest else 1][:60])
    assert result.certified and result.iterations > 1 and result.methods == ("slicing",)
    assert (result.shift > result.eigenvalues[0]) == largest


@pytest.mark.parametrize("k", [40, 55, 130])
def test_k_may_end_among_copies(k, small_slices):
    whole = mixed(np.r_[np.linspace(0, 1, 39), np.full(90, 1.5), np.linspace(2, 9, 200)])
    result = whole.solve(k=k, largest=False)
    whole.check(result, whole.values[:k])
    assert result.certified


def test_an_end_that_is_out_of_reach_is_still_refused(small_slices):
    with pytest.raises(NotDefiniteError, match="out of reach"):
        Whole.net("indefinite", 6, 7).solve(k=35, largest=True)


def test_a_run_that_is_stopped_still_returns_k_pairs(small_slices):
    def stop(state):
        assert state.eigenvectors.shape == (195, 90) and np.isnan(state.eigenvalues[-1])
        raise StopIteration

    whole = Whole.net("pencil")
    result = whole.solve(k=90, largest=False, callback=stop)
    assert len(result.eigenvalues) == 90 and result.iterations == 1 and not result.certified
    assert_allclose(result.eigenvalues[:10], whole.values[:10], atol=1e-10)


@pytest.mark.parametrize(
    ("which", "sigma"),
    [("LM", 4.0), ("LM", 2.345), ("LM", -1), ("LA", 2.345), ("SA", 2.345), ("SM", None),
     ("SA", None), ("LA", None)],
)  # fmt: skip
def test_eigsh(which, sigma, eigsh_work, small_slices):
    example, k = gallery.laplacian(20, 20), 70
    exact = example.eigenvalues()
    with np.errstate(divide="ignore"):
        scores = exact if sigma is None else 1 / (exact - sigma)
    keys = {"LM": -abs(scores), "SM": abs(scores), "LA": -scores, "SA": scores}[which]
    values, X = eigsh(example.A, k, sigma=sigma, which=which)
    expected, centre = exact[np.argsort(keys)[:k]], sigma or 0
    assert_allclose(np.sort(abs(values - centre)), np.sort(abs(expected - centre)), atol=1e-12)
    assert_allclose(example.A @ X, X * values, atol=1e-12)
    assert_allclose(X.T @ X, np.eye(k), atol=1e-10)
    assert (
        (np.diff(values) >= 0).all() and eigsh_work.methods == ("slicing",) and eigsh_work.certified
    )


def test_memory_is_the_answer_and_one_slice():
    example, k = gallery.laplacian(3000), 900
    tracemalloc.start()
    result = lobpecg_pencil(example.A, M="auto", k=k, largest=False, full_output=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(result.eigenvalues, example.eigenvalues()[:k], atol=1e-13)
    assert result.certified and peak < 2.5 * result.eigenvectors.nbytes
