"""The methods for matrix polynomials with no symmetry, whose eigenvalues are complex."""
