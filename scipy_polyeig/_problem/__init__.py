"""From a list of coefficients to the one canonical problem that the iteration solves.

It may use `_operators` and the layers below that.
"""
