import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from scipy_polyeig import gallery


@pytest.mark.parametrize(
    "example",
    [
        gallery.laplacian(3, 4, 2),
        gallery.magnetic_laplacian(4, 5),
        gallery.finite_element_pencil(3, 4, 2),
        gallery.linear_response(3, 4),
        gallery.damped_springs(9),
        gallery.wiresaw1(12, 0.4),
        gallery.gen_hyper2([-3, 0.5, 1, 2, 4, 9]),
        gallery.monotone_polynomial(8, 4),
    ],
)
def test_the_stated_eigenvalues_make_f_singular_with_the_stated_type(example):
    n = example.coeffs[1].shape[0]
    coeffs = [
        np.eye(n) if c is None else c.toarray() if sp.issparse(c) else c for c in example.coeffs
    ]
    for matrix in coeffs:
        assert_allclose(matrix, matrix.conj().T, atol=1e-14)

    def positives(value):
        return (np.linalg.eigvalsh(sum(c * value**p for p, c in enumerate(coeffs[::-1]))) > 0).sum()

    for eigentype, sign in [("positive", 1), ("negative", -1)]:
        values = example.eigenvalues(eigentype)
        for value in values:
            copies = (abs(values - value) < 1e-9).sum()
            assert positives(value + 1e-9) - positives(value - 1e-9) == sign * copies
    assert len(example.eigenvalues()) >= n // 2


@pytest.mark.parametrize(
    "example",
    [gallery.damped_membrane(3, 4, alpha=3), gallery.spinning_shaft(5), gallery.absorbing_duct(7)],
)
def test_the_stated_complex_eigenvalues_are_the_roots_of_the_determinant(example):
    K, C, M = (A.toarray() for A in example.coeffs)
    for point in (0, 1, 2j):
        product = np.linalg.det(M) * np.prod(point - example.eigenvalues())
        assert_allclose(product, np.linalg.det(K + point * C + point**2 * M), rtol=1e-9)


@pytest.mark.parametrize("name", sorted(set(gallery.__all__) - {"Example", "DampedExample"}))
def test_examples_pickle(name):
    example = getattr(gallery, name)(6)
    assert_allclose(pickle.loads(pickle.dumps(example)).eigenvalues(), example.eigenvalues())
