"""The search space of LOCG and Davidson, and the Rayleigh-Ritz step, which knows the degree."""
