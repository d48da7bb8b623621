"""The searches that serve `eigsh`, with SciPy's habits. They may use `_runs` and all below it."""
