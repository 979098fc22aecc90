"""Choosing, weighting and moving points so that they stand for a density."""
