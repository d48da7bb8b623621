"""The public solvers: signatures, checks and messages. `routes` chooses the method."""
