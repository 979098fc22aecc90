"""Spaces: each is a geoopt manifold paired with a Killing-field adapter."""

from torch_ksd.manifolds import euclidean, product, spd, sphere  # noqa: F401  (they register)
