"""The eigenproblem, its canonical form, and its spectral transformations."""
