"""Reading points, poses, images and meshes from files. The entry point is `points.read_points`.

It has `sources.py` open a file, through `tables/`, `arrays.py` or `bop/`. `meaning/` turns the
numbers into the `Rows` of `rows.py`, and `validation.py` checks those and gives `Points`.
"""
