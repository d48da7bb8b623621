"""Chebyshev acceleration, which stands in for a preconditioner where none is given.

It may use `_subspace` and the layers below that.
"""
