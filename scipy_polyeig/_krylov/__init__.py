"""Lanczos's method, for any map that is Hermitian in an inner product. Start reading at `search`.

It may use `_linalg`, and knows nothing of where its map comes from.
"""
