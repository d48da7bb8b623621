"""Arithmetic on tall blocks and sparse matrices, in C or NumPy, across threads and ranks.

The lowest layer: it uses only the types and checks at the top of the package.
"""
