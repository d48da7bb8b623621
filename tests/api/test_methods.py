"""Which methods a call gets, as the manual lists them and as its result names them."""

import gc
import tracemalloc

import pytest
from helpers import Counted, start
from numpy.testing import assert_allclose

from scipy_polyeig import eigsh, gallery, lobpecg_pencil
from scipy_polyeig.preconditioners import factorized

GRID = gallery.laplacian(66, 71)
A, EXACT, N = GRID.A, GRID.eigenvalues(), 66 * 71
INVERSE = factorized(A)
BELOW_THE_FIFTH = EXACT[3:5].mean()

CALLS = {
    "a sparse matrix": (A, {}, ("locg",)),
    "a matrix-free operator": (Counted(A), {}, ("lanczos",)),
    "a rough start": (Counted(A), {"X": start(N, 4), "accelerate": False}, ("lanczos",)),
    "a given M": (Counted(A), {"M": Counted(INVERSE)}, ("davidson",)),
    "an exact inverse": (A, {"M": INVERSE}, ("lanczos",)),
    "the paper's": (Counted(A), {"M": INVERSE, "accelerate": False, "block_size": 4}, ("locg",)),
    "a higher power": (Counted(A), {"M": INVERSE, "m_e": 2}, ("locg",)),
    "block by block": (A, {"M": INVERSE, "block_size": 2}, ("locg",)),
    "steepest descent": (A, {"M": INVERSE, "method": "sd"}, ("sd",)),
    "a range in slices": (A, {"M": "auto", "subset_by_value": (0, BELOW_THE_FIFTH)}, ("slicing",)),
    "a range from products": (A, {"subset_by_value": (0, BELOW_THE_FIFTH)}, ("locg",)),
}


def solved(name):
    operator, options, _ = CALLS[name]
    wanted = {} if "subset_by_value" in options else {"k": 4, "largest": False}
    return lobpecg_pencil(operator, full_output=True, **wanted, **options)


@pytest.mark.parametrize("name", CALLS)
def test_the_methods_of_a_call(name):
    result, methods = solved(name), CALLS[name][2]
    assert_allclose(result.eigenvalues, EXACT[:4], rtol=1e-10)
    assert result.methods == methods and f"by {methods[0]}" in repr(result)


def test_a_slow_krylov_space_gives_way_to_davidson():
    chain = gallery.laplacian(4500)
    result = lobpecg_pencil(Counted(chain.A), k=2, largest=False, full_output=True)
    assert_allclose(result.eigenvalues, chain.eigenvalues()[:2], rtol=1e-8)
    assert result.methods == ("lanczos", "davidson") and "by lanczos then davidson" in repr(result)


def test_a_start_that_has_converged_still_names_a_method():
    X = eigsh(A, 2, sigma=0)[1]
    result = lobpecg_pencil(Counted(A), X, M=Counted(INVERSE), largest=False, full_output=True)
    assert result.iterations == 0 and result.methods == ("davidson",)


def test_many_pairs_of_a_small_problem_are_dense():
    small = gallery.laplacian(40)
    result = lobpecg_pencil(small.A, k=10, largest=False, full_output=True)
    assert_allclose(result.eigenvalues, small.eigenvalues()[:10], rtol=1e-12)
    assert result.methods == ("dense",)


@pytest.mark.parametrize("name", [*CALLS, "eigsh"])
def test_no_basis_waits_for_the_garbage_collector(name):
    gc.disable()
    tracemalloc.start()
    try:
        eigsh(A, 4) if name == "eigsh" else solved(name)
        left = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert left < 12 * N * A.dtype.itemsize
