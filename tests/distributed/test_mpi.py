"""Real runs under mpiexec, each with a time limit."""

import os
import shutil
import subprocess
import sys
from glob import glob
from importlib.util import find_spec
from pathlib import Path

import pytest
from helpers import run_python

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
MPIEXEC = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)
SETTINGS = {
    "PYTHONPATH": str(HERE.parent),  # for helpers.py
    "OMP_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}
needs_mpi = pytest.mark.skipif(
    not (MPIEXEC and find_spec("mpi4py")), reason="MPI is absent: pip install mpi4py mpich"
)


@needs_mpi
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks(ranks):
    launcher = [MPIEXEC, "-n", str(ranks), sys.executable, "-m", "mpi4py"]
    output = run_python(HERE / "mpi_checks.py", launcher=launcher, timeout=200, **SETTINGS)
    assert output.count("done") == ranks


@needs_mpi
def test_the_example_in_the_docs():
    script = ROOT / "docs" / "examples" / "mpi_laplacian.py"
    launcher = [MPIEXEC, "-n", "2", sys.executable, "-m", "mpi4py"]
    assert "4 of 4 pairs converged" in run_python(script, launcher=launcher, **SETTINGS)


@pytest.mark.parametrize("ranks", [1, 2])
def test_petsc(ranks):
    python, homes = "/usr/bin/python3", sorted(glob("/usr/lib/petscdir/petsc3*/*-real"))
    settings = SETTINGS | {"PETSC_DIR": homes[-1] if homes else "", "PYTHONPATH": str(ROOT)}
    probe = [python, "-c", "import petsc4py, mpi4py, scipy, threadpoolctl"]
    if (
        not homes
        or subprocess.run(probe, env=os.environ | settings, capture_output=True).returncode
    ):
        pytest.skip("needs Debian's python3-{petsc4py-real,mpi4py,scipy,threadpoolctl}")
    launcher = ["/usr/bin/mpiexec", "-n", str(ranks), python, "-m", "mpi4py"]
    assert (
        run_python(HERE / "petsc_checks.py", launcher=launcher, **settings).count("done") == ranks
    )
