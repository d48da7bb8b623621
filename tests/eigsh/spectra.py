"""Checking an answer of eigsh against all the eigenvalues, by the definitions of its arguments."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

from scipy_polyeig import eigsh

WHICH = ["LM", "SM", "LA", "SA", "BE"]


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def matrix_free(matrix):
    return LinearOperator(matrix.shape, matrix.dot, matmat=matrix.dot, dtype=matrix.dtype)


def all_values(A, M=None):
    return la.eigvalsh(dense(A), dense(M))


def transformed(values, sigma, mode):
    if sigma is None:
        return values
    numerator = {"normal": 1, "buckling": values, "cayley": values + sigma}[mode]
    with np.errstate(divide="ignore", over="ignore"):
        return numerator / (values - sigma)


def expected(values, k=6, sigma=None, which="LM", mode="normal"):
    keys = transformed(values, sigma, mode)
    ordered = values[np.argsort(np.abs(keys) if which in ("LM", "SM") else keys)]
    low = {"SM": k, "SA": k, "BE": k // 2}.get(which, 0)
    return np.sort(np.r_[ordered[:low], ordered[len(values) - k + low :]])


def assert_pairs(A, M, values, vectors, mode="normal", digits=11):
    """That they are distinct eigenpairs."""
    M = sp.identity(A.shape[0], format="csr") if M is None else M
    values, vectors = values.astype(float), vectors.astype(complex)
    sizes = (abs(A).max() + np.abs(values) * abs(M).max()) * la.norm(vectors, axis=0)
    assert (la.norm(A @ vectors - M @ vectors * values, axis=0) <= 10.0**-digits * sizes).all()
    gram = vectors.conj().T @ ((A if mode == "buckling" else M) @ vectors)
    assert_allclose(gram, np.eye(len(values)), atol=10.0 ** (1 - digits))


def assert_solves(A, M, exact, wrap=lambda matrix: matrix, digits=11, extra=None, **options):
    values, vectors = eigsh(wrap(A), M=M if M is None else wrap(M), **options, **extra or {})
    assert_pairs(A, M, values, vectors, options.get("mode", "normal"), digits)
    right = expected(exact, **options)
    assert_allclose(np.sort(values), right, 10.0**-digits, 10.0**-digits * np.abs(exact).max())
