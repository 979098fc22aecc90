"""Means, clusters and principal geodesics: summaries of points that need no density."""
