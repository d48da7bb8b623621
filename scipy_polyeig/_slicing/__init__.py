"""Many eigenpairs, anywhere in the spectrum, from shifts whose factors also count them.

Start reading at `march`. This layer may use `_automatic` and all below it.
"""
