"""The public solvers: their signatures, checks and messages, and the driver that runs a request.

It may use `_automatic` and the layers below that.
"""
