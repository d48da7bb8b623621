"""The search space, and the Rayleigh-Ritz step on it: the only code that knows the degree.

It may use `_problem` and the layers below that.
"""
