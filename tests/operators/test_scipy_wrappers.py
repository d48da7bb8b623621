"""SciPy's own wrappers are opened, and nothing else is."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import Counted, diagonal, hermitian_part, start
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator
from scipy.sparse.linalg import aslinearoperator as wrap

from scipy_polyeig import gallery, lobpecg_pencil

N = 420
L, D = gallery.laplacian(20, 21).A, diagonal(np.linspace(1, 2, N))
TALL = start(500, N) + 1j * start(500, N, 1)
G, THIN = sp.csr_array(TALL * (abs(TALL) > 2.2)), sp.csr_array(TALL * (abs(TALL) > 3.3))
H = hermitian_part(TALL[:N])
LINKS = sp.csr_array(L != 0)

#: One that is merged into a sparse matrix has products cheap enough for LOCG.
OPENED = {
    "sparse": (wrap(L), "locg"),
    "sum of multiples": (0.5 * wrap(L) - wrap(D) * (1 / 3), "locg"),
    "booleans add up": (wrap(LINKS) + wrap(LINKS), "locg"),
    "scaled on both sides": (wrap(D) @ wrap(L) @ wrap(D), "locg"),
    "square": (wrap(L) ** 2, "locg"),
    "product with little fill": (wrap(THIN).H @ wrap(THIN), "locg"),
    "product with much fill": (wrap(G).H @ wrap(G), "lanczos"),
    "transpose of a product": ((wrap(G).H @ wrap(G) + wrap(L)).T, "lanczos"),
    "adjoint of a transpose": ((1j * wrap(G)).T.H.H @ (1j * wrap(G)).T.H, "lanczos"),
    "dense": (wrap(H), "lanczos"),
    "dense adjoint": (wrap(H).H, "lanczos"),
    "dense and sparse": (-wrap(H) + wrap(L), "lanczos"),
    "dense product": (wrap(TALL).H @ wrap(TALL), "lanczos"),
    "real dense product": (wrap(TALL.real).T @ wrap(TALL.real), "lanczos"),
}


@pytest.mark.parametrize("name", OPENED)
def test_wrappers_run_on_the_kernels_and_agree_with_lapack(name, monkeypatch):
    source, method = OPENED[name]
    matrix = source @ np.eye(N)
    exact = la.eigvalsh(matrix)[::-1]
    with monkeypatch.context() as patch:
        for product in ("matvec", "matmat"):
            patch.setattr(LinearOperator, product, None)
        result = lobpecg_pencil(source, k=3, full_output=True)
        assert_allclose(result.eigenvalues, exact[:3], rtol=1e-10)
        assert result.methods[0] == method
        for width in (2, 5, 40):
            values = lobpecg_pencil(source, TALL[:N, :1], block_size=width)[0]
            assert_allclose(values, exact[:1], rtol=1e-10)
    assert_array_equal(source @ np.eye(N), matrix)


def test_the_precision_is_the_one_that_scipy_would_use():
    parts = [matrix.astype(np.float32) for matrix in (L / 3, D)]
    source = wrap(parts[0]) + wrap(parts[1])
    assert lobpecg_pencil(source, None, k=2)[0].dtype == np.float32
    exact = la.eigvalsh(sum(part.toarray().astype(float) for part in parts))[:-3:-1]
    assert_allclose(lobpecg_pencil(source, start(N, 2))[0], exact, rtol=1e-13)


class Doubled(type(wrap(L))):
    def _matmat(self, block):
        return 2 * (self.A @ block)


class DoubledMatrix(sp.csr_array):
    def dot(self, block):
        return 2 * (L @ block)

    __matmul__ = dot


def patched():
    source = wrap(L)
    vars(source)["_matmat"] = lambda block: 2 * (L @ block)
    return source


@pytest.mark.parametrize("doubled", [Doubled(L), wrap(DoubledMatrix(L)), patched(), Counted(2 * L)])
def test_the_users_own_code_is_never_bypassed(doubled):
    source = doubled + wrap(D)
    exact = la.eigvalsh((2 * L + D).toarray())[:-3:-1]
    assert_allclose(lobpecg_pencil(source, None, k=2)[0], exact, rtol=1e-12)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (wrap(G), "A must be a square matrix"),
        (wrap(TALL) @ wrap(H), "A must be a square matrix"),
        (np.nan * wrap(H), "A contains NaN or Inf"),
        (wrap(L) + wrap(np.full((N, N), np.inf)), "A contains NaN or Inf"),
        (wrap(D) @ wrap(L), "A is not Hermitian"),
    ],
)
def test_faults_inside_a_wrapper_are_named(source, message):
    with pytest.raises(ValueError, match=message):
        lobpecg_pencil(source, None, k=2)
