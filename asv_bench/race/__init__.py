"""The race against ARPACK, PRIMME, SLEPc and SciPy: its problems, its peers and its report."""
