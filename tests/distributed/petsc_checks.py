"""The PETSc adapter, run by test_mpi.py in whichever Python has petsc4py."""

import doctest

from numpy.testing import assert_allclose
from petsc4py import PETSc

from scipy_polyeig import gallery, lobpecg_pencil
from scipy_polyeig.distributed import from_petsc


def assembled(matrix):
    mat = PETSc.Mat().createAIJ(matrix.shape, nnz=9)
    rows = matrix[slice(*mat.getOwnershipRange()), :]
    mat.setValuesCSR(rows.indptr, rows.indices, rows.data)
    mat.assemble()
    return mat


if __name__ == "__main__":
    mesh, comm = gallery.finite_element_pencil(30, 31), PETSc.COMM_WORLD.tompi4py()
    A, B = assembled(mesh.A), assembled(mesh.B)
    for inverse in (PETSc.PC().create(), PETSc.KSP().create()):
        inverse.setOperators(A)
        inverse.setType("gamg" if isinstance(inverse, PETSc.PC) else "cg")
        operators = {"A": from_petsc(A), "B": from_petsc(B), "M": from_petsc(inverse)}
        result = lobpecg_pencil(
            **operators, X=None, k=3, largest=False, comm=comm, full_output=True
        )
        assert_allclose(result.eigenvalues, mesh.eigenvalues()[:3], rtol=1e-10)
        assert result.iterations < 40
    if comm.size == 1:
        example = doctest.DocTestParser().get_doctest(from_petsc.__doc__, {}, "from_petsc", None, 0)
        assert doctest.DocTestRunner().run(example).failed == 0
    print("done")
