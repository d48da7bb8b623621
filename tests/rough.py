"""Problems at the edge of what rounding allows, each as a check with a budget of products."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from helpers import Counted, diagonal
from numpy.testing import assert_allclose
from structures import Structure, beam, loose_parts, sheet

from scipy_polyeig import eigsh, gallery, preconditioners


def penalised(side, penalty, decades):
    """A sheet with a tenth of its nodes held by a `penalty`, in units that span `decades`."""
    rng, (K, M) = np.random.default_rng(side), sheet(side, side + 3)
    is_held = rng.random(K.shape[0]) < 0.1
    free = np.ix_(~is_held, ~is_held)
    modes = la.eigvalsh(K.toarray()[free], M.toarray()[free])
    problem = Structure.of("pencil", sp.csr_array(K + diagonal(penalty * is_held)), M, modes)
    return problem.in_units(10 ** rng.uniform(0, decades, K.shape[0]))


def stiff(degree, elements):
    """A beam, whose modes span ten decades. Damping crowds their slow motions at one value."""
    K, M = beam(elements, 1.0)
    modes = np.sort(1 / la.eigvalsh(M.toarray(), K.toarray()))
    if degree != "damped":
        return Structure.of(degree, K, M, modes)
    middle = 2 * modes + 3
    values = np.sort(-2 * modes / (middle + np.sqrt(middle**2 - 4 * modes)))
    return Structure([M, 2 * K + 3 * M, K], values, -0.6)


def loose(degree, count, decades):
    return Structure.of(degree, *loose_parts(count, decades))


def products_for(problem, k, m=None, wrap=Counted, **options):
    """Those of a run that finds the right values. `m` names one of the preconditioners."""
    definite = -sum(c * problem.low**power for power, c in enumerate(problem.coeffs[::-1]))
    M = getattr(preconditioners, m)(definite) if m else None
    result = problem.solve(wrap=wrap, k=k, M=M, **options)
    assert_allclose(result.eigenvalues, problem.values[:k], rtol=1e-6, atol=1e-9)
    if len(problem.coeffs) == 2:
        X = result.eigenvectors
        assert_allclose(X.T @ problem.coeffs[0] @ X, np.eye(k), atol=1e-10)
    return max(result.products.values())


def massless(side, share):
    """A held sheet, of whose nodes only this share have a mass."""
    rng, K = np.random.default_rng(side), gallery.laplacian(side, side + 3).A
    masses = rng.uniform(0.5, 2, K.shape[0]) * (rng.random(K.shape[0]) < share)
    inverses = la.eigvalsh(np.diag(masses), K.toarray())[-np.count_nonzero(masses) :]
    return Structure.of("pencil", K, diagonal(masses), np.sort(1 / inverses))


def eigsh_products_for(problem, k, wrap, **options):
    M, K = wrap(problem.coeffs[0]), wrap(-problem.coeffs[1])
    assert_allclose(eigsh(K, k, M, **options)[0], problem.values[:k], rtol=1e-6, atol=1e-9)
    return getattr(K, "columns", 1)


class Noisy(Counted):
    """Each entry of a product is off by up to 1e-11 of itself."""

    def _matmat(self, block):
        return super()._matmat(block) * (1 + 1e-11 * np.sin(1e9 * abs(block)))
