"""Finding the modes of a density that is only a function, and weighing them by its values.

`landscape.py` climbs to peaks, `basins.py` groups points by the peak that they belong to, and
`masses.py` integrates over each group.
"""
