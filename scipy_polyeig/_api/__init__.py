"""The public solvers: their signatures, checks and messages."""
