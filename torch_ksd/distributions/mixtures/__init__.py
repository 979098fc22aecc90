"""Weighted sums of densities. Only this folder knows that a density is one.

`mixture.py` sums any densities. `student_mixture.py` holds the many heavy-tailed components that a
`MixtureHead` predicts, and `modes.py` groups them. `components.py` says what those two need to know
of a space, and `rotations.py`, `poses.py` and `directions.py` each answer for one kind.
"""
