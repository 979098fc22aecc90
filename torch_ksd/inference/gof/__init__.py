"""Goodness-of-fit tests and model criticism."""
