"""Blocks, sparse matrices and factorisations, in C or NumPy, across threads and ranks."""
