"""What the rest of an iteration costs, in steps of the filter.

Times are for one row of one column, in units of one matrix entry in the fused kernel. The four
figures are fitted to timings of real standard problems on two cores, and only their order of
magnitude matters. ``python asv_bench/measure.py cost_model`` times the same parts on Laplacians,
and prints a least-squares fit of each.
"""

# A filter step reads and writes its blocks, besides the matrix.
_STEP_TRAFFIC = 6
# The rest of an iteration: passes over the basis, dense products for each column of the block,
# and the interpreter, whose time all the entries of the block share.
_BASIS_TRAFFIC, _DENSE_PRODUCTS, _INTERPRETER = 600, 8, 2e7
#: Guards and padding add about this many columns to the wanted ones.
EXTRA_COLUMNS = 8


def iteration_overhead(n: int, wanted: int, entries_per_row: float) -> float:
    """How many filter steps cost as much as the rest of an iteration."""
    interpreter = _INTERPRETER / (n * (wanted + EXTRA_COLUMNS))
    rest = _BASIS_TRAFFIC + _DENSE_PRODUCTS * wanted + interpreter
    return rest / (entries_per_row + _STEP_TRAFFIC)
