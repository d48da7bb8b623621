"""`eigsh`: SciPy's interface and habits, over the solver. Nothing else depends on this folder."""
