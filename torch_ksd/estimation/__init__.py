"""Fitting densities and summarising points: MKSDE, KSD-EM, Fréchet means."""
