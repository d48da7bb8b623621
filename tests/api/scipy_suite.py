"""Run the installed SciPy's tests of lobpcg and svds against this package's lobpcg."""

import os
import sys

import pytest
import scipy
from scipy.sparse.linalg._eigen import _svds

from scipy_polyeig import lobpcg

LEFT_OUT = {
    "test_b_orthonormalize": "tests a private function of SciPy's",
    "test_inplace_warning": "expects a warning about SciPy's own use of memory",
    "test_maxit": "requires failure on a problem that this solver solves in time",
}
if scipy.__version__.startswith("1.10."):
    LEFT_OUT |= dict.fromkeys(
        ["test_ElasticRod", "test_failure_to_run_iterations"], "as test_maxit"
    )


class Substitution:
    def pytest_collection_modifyitems(self, items):
        items[:] = [item for item in items if item.originalname not in LEFT_OUT]
        for module in [_svds, *(item.module for item in items)]:
            if hasattr(module, "lobpcg"):
                module.lobpcg = lobpcg


if __name__ == "__main__":
    package = "scipy.sparse.linalg._eigen"
    modules = [f"{package}.lobpcg.tests.test_lobpcg", f"{package}.tests.test_svds"]
    options = ["-q", "--disable-warnings", "-pno:cacheprovider", "-c", os.devnull, "-k", "lobpcg"]
    sys.exit(pytest.main([*options, "--pyargs", *modules], plugins=[Substitution()]))
