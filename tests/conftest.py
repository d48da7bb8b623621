import os

import pytest
from hypothesis import HealthCheck, settings

from scipy_polyeig._linalg import factorize
from scipy_polyeig._locg import whole_space

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def as_if_large():
    """Never search the whole space, which would hide faults that large problems meet."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(whole_space, "_LARGEST", 0)
        yield


@pytest.fixture(params=["CHOLMOD", "SuperLU"])
def each_library(request, monkeypatch):
    if request.param == "SuperLU":
        monkeypatch.setattr(factorize, "cholmod", lambda: None)
    elif not factorize.cholmod():
        pytest.skip("needs scikit-sparse")
