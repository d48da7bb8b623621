"""One timed solve with a million unknowns, on however many ranks mpiexec started."""

import time
import tracemalloc

import numpy as np
from mpi4py import MPI

from scipy_polyeig import gallery, lobpecg_pencil
from scipy_polyeig.distributed import RowPartitionedMatrix

comm = MPI.COMM_WORLD
example = gallery.laplacian(99, 100, 102)
n = example.A.shape[0]
rows = example.A[comm.rank * n // comm.size : (comm.rank + 1) * n // comm.size]

tracemalloc.start()
A = RowPartitionedMatrix(rows, comm)
comm.Barrier()
started = time.perf_counter()
result = lobpecg_pencil(A, None, k=10, tol=1e-7, largest=False, comm=comm, full_output=True)
seconds = time.perf_counter() - started
peak = comm.allreduce(tracemalloc.get_traced_memory()[1], MPI.MAX)
np.testing.assert_allclose(result.eigenvalues, example.eigenvalues()[:10], rtol=1e-8)
if comm.rank == 0:
    work = f"{result.iterations} iterations, {result.products['A']} products"
    print(f"n = {n}, {comm.size} ranks: {seconds:.2f} s, {work}, {peak / 1e6:.0f} MB a rank")
