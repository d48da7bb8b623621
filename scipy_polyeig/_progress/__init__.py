"""Judging iterates: whether they are done, whether they still improve, and who is told of them.

It may use `_subspace` and the layers below that.
"""
