"""Stein kernels and the statistics built on them."""
