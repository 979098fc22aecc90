"""Several predictions of one pose, or of a pose that moves, made into one.

They are sketched as mixtures, whose products and compositions are in `mixtures/`.
"""
