"""How many columns a search holds, and how many it takes at a time."""

# A shifted inverse needs nearly three columns for each pair, and then no restart.
_COLUMNS_PER_PAIR, _SPARE_STEPS = 3, 16
# Single columns have at least so many to spare, and up to the second figure while they fit in this
# many numbers: a restart then costs as much as dozens of steps.
_LEAST_SPARE, _MOST_SPARE, _IN_CACHE = 40, 120, 200_000
# So many columns share a pass over the basis, which is bound by memory once there are many pairs.
_MANY_PAIRS, SHARED_COLUMNS = 48, 8
# A dense matrix of this order costs so much more than the interpreter that blocks pay.
_LEAST_DENSE = 2000


def lanczos_width(columns_per_solve: int, k: int) -> int:
    if columns_per_solve == 1 or k == 1:
        return 1
    return max(columns_per_solve, SHARED_COLUMNS * (k >= _MANY_PAIRS))


def dense_width(n: int, k: int) -> int:
    """Several columns share a pass over a dense matrix at no cost."""
    return min(max(k // 2, 1), SHARED_COLUMNS) if n >= _LEAST_DENSE else 1


def room_for(k: int, width: int, n: int) -> int:
    """The columns of a search, with its next block."""
    spare = max(_SPARE_STEPS * width, _LEAST_SPARE, min(_IN_CACHE // n, _MOST_SPARE))
    return min(_COLUMNS_PER_PAIR * k + spare, n + width) + width


def spare_locks(k: int, n: int) -> int:
    """How many unwanted pairs may be locked. Each costs a few steps, cheap in a small space."""
    return k * (1 + _IN_CACHE // n // _SPARE_STEPS)
