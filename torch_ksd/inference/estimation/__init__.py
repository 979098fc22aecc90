"""Fitting densities by minimum KSD estimation (MKSDE), and mixtures of them by KSD-EM."""
