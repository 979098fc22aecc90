"""Normalising constants that have a formula or a quadrature. Training needs none of them."""
