"""Spectral transformations: each is a map for the Lanczos engine, and the way back from its pairs.

It may use `_operators` and the layers below that.
"""
