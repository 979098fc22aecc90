"""Unnormalised densities: one file a family."""
