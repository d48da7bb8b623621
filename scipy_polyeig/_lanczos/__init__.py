"""Lanczos's method, for any map that is Hermitian in an inner product. See `thick_restart`."""
