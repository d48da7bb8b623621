"""Many eigenpairs, anywhere in the spectrum, from shifts that also count them. See `slicing`."""
