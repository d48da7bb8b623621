"""scipy_suite.py lobpcg|eigsh: run the installed SciPy's tests against this package's function."""

import os
import sys

import pytest
import scipy
from scipy.sparse.linalg._eigen import _svds

import scipy_polyeig

#: For each function, the module of its tests, and which of those and of svds's to run.
SUITES = {
    "lobpcg": ("lobpcg.tests.test_lobpcg", "lobpcg"),
    "eigsh": (
        "arpack.tests.test_arpack",
        "test_symmetric or test_hermitian or test_eigsh or Test_SVDS_ARPACK",
    ),
}
LEFT_OUT = {
    "test_b_orthonormalize": "tests a private function of SciPy's",
    "test_inplace_warning": "expects a warning about SciPy's own use of memory",
    "test_maxit": "requires failure on a problem that this solver solves in time",
    "test_symmetric_no_convergence": "as test_maxit",
}
if scipy.__version__.startswith("1.10."):
    LEFT_OUT |= dict.fromkeys(
        ["test_ElasticRod", "test_failure_to_run_iterations"], "as test_maxit"
    )


class Substitution:
    def __init__(self):
        #: The calls that have reached this package, from SciPy's tests and from its svds.
        self.calls = {"tests": 0, "svds": 0}

    def pytest_collection_modifyitems(self, items):
        items[:] = [item for item in items if item.originalname not in LEFT_OUT]
        for module in {_svds, *(item.module for item in items)}:
            if hasattr(module, name):
                setattr(module, name, self._counted("svds" if module is _svds else "tests"))

    def _counted(self, caller):
        def call(*arguments, **options):
            self.calls[caller] += 1
            return getattr(scipy_polyeig, name)(*arguments, **options)

        return call


if __name__ == "__main__":
    name, package = sys.argv[1], "scipy.sparse.linalg._eigen"
    own_tests, selection = SUITES[name]
    modules = [f"{package}.{own_tests}", f"{package}.tests.test_svds"]
    options = ["-q", "--disable-warnings", "-pno:cacheprovider", "-c", os.devnull, "-k", selection]
    substitution = Substitution()
    status = pytest.main([*options, "--pyargs", *modules], plugins=[substitution])
    assert all(substitution.calls.values()), f"{name} was not swapped in: {substitution.calls}"
    sys.exit(status)
