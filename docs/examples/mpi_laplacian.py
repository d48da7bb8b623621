"""Run with: OMP_NUM_THREADS=1 mpiexec -n 2 python -m mpi4py mpi_laplacian.py"""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from scipy_polyeig import lobpecg_pencil
from scipy_polyeig.distributed import RowPartitionedMatrix

comm = MPI.COMM_WORLD
width, height = 150, 200
n = width * height

# Each rank assembles its own rows of the five-point Laplacian, with global column numbers.
mine = np.arange(comm.rank * n // comm.size, (comm.rank + 1) * n // comm.size)
y, x = np.divmod(mine, width)
rows = sp.csr_array((len(mine), n))
for dx, dy, entry in [(0, 0, 4.0), (1, 0, -1.0), (-1, 0, -1.0), (0, 1, -1.0), (0, -1, -1.0)]:
    inside = np.flatnonzero((x + dx >= 0) & (x + dx < width) & (y + dy >= 0) & (y + dy < height))
    columns = mine[inside] + dx + dy * width
    rows += sp.csr_array((np.full(len(inside), entry), (inside, columns)), shape=rows.shape)

A = RowPartitionedMatrix(rows, comm)
result = lobpecg_pencil(A, k=4, largest=False, comm=comm, full_output=True)
if comm.rank == 0:
    print(result)  # the eigenvectors are this rank's rows; all else is the same on every rank
