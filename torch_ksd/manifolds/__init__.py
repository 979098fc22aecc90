"""Spaces: each is a geoopt manifold paired with a Killing-field adapter."""
