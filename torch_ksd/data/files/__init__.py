"""Reading points and poses from files. The entry point is `points.read_points`."""
