"""The race against ARPACK, PRIMME, SLEPc and SciPy: its problems, its peers and its report."""

import os

# SCIPY_POLYEIG_BENCH=small checks the answers, and takes no care over the times.
_IS_QUICK = os.environ.get("SCIPY_POLYEIG_BENCH") == "small"
#: The most runs of which the fastest counts.
MOST_REPEATS = 1 if _IS_QUICK else 15
#: Seconds in which the threads that earlier work has woken go back to sleep.
PAUSE = 0.0 if _IS_QUICK else 0.2
