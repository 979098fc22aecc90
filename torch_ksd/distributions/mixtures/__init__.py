"""Mixtures of many heavy-tailed components, which `MixtureHead` predicts.

`space.py` says what a mixture needs to know of its space, and `rotations.py`, `poses.py` and
`directions.py` each answer for one kind. `modes.py` and `density.py` are written once for all,
and so are the `head.py` that trains a mixture and the `layout.py` of its outputs.
"""
