"""Factorisations, the solves with them, and the counts that they give.

They may use `_linalg`, and know matrices only, not the problems that these come from.
"""
