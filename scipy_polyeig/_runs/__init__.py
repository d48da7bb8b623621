"""From a checked call to its result: by the iteration, in slices, or over a range by products.

Start reading at `request`. This layer may use `_slicing` and all below it.
"""
