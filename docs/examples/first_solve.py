"""The lowest frequencies of a moving wire: the first example of Benner and Liang."""

from scipy_polyeig import backend, gallery, lobpecg_quadratic, preconditioners

A, B, C = gallery.wiresaw1(n=1000, speed=0.1).coeffs
M = preconditioners.jacobi(C)  # C is diagonal, so this is its inverse
result = lobpecg_quadratic(A, B, C, M=M, k=4, largest=False, full_output=True)
print(result)
print("kernels:", backend())
