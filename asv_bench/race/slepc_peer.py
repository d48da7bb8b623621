"""One SLEPc solve, in the system's Python. The race passes matrices and answers as files."""

import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from slepc4py import SLEPc


def main(folder: Path, kind: str, k: int, tol: float, options: str) -> None:
    PETSc.Options().insertString(options)
    matrices = []
    for path in sorted(folder.glob("?.npz")):
        source = sp.load_npz(path).sorted_indices()
        arrays = source.indptr.astype(np.int32), source.indices.astype(np.int32), source.data
        matrices.append(PETSc.Mat().createAIJ(source.shape, csr=arrays))
        matrices[-1].setOption(PETSc.Mat.Option.SYMMETRIC, True)

    started = time.perf_counter()
    if kind == "hyperbolic":
        solver = SLEPc.PEP().create()
        solver.setOperators(matrices[::-1])
        solver.setProblemType(SLEPc.PEP.ProblemType.HERMITIAN)
    else:
        # An indefinite B is best met by swapping the matrices and seeking the largest 1 / lam.
        solver = SLEPc.EPS().create()
        solver.setOperators(*(matrices[::-1] if kind == "swapped" else matrices))
        types = SLEPc.EPS.ProblemType
        solver.setProblemType(types.HEP if len(matrices) == 1 else types.GHEP)
    solver.setConvergenceTest(type(solver).Conv.ABS)
    if kind != "sliced":
        solver.setDimensions(k)
    solver.setTolerances(tol, 100_000)
    solver.setFromOptions()
    solver.solve()
    seconds = time.perf_counter() - started

    vector, values, vectors = matrices[0].createVecRight(), [], []
    for index in range(k):
        value = solver.getEigenpair(index, vector).real
        values.append(1 / value if kind == "swapped" else value)
        vectors.append(vector.getArray().copy())
    np.savez(folder / "answer.npz", values=values, vectors=np.transpose(vectors), seconds=seconds)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]), float(sys.argv[4]), sys.argv[5])
