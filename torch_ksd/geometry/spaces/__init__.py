"""One file a space: a geoopt manifold and its adapter."""
