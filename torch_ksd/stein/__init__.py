"""The Stein kernel, and the sums over pairs of points that are built on it.

`statistics.py` is the way in, and picks one of three paths to Σ w_i w_j k_p(x_i, x_j):

- `dense.py` is the plain reference, which forms the Gram matrix;
- `tiled.py` is as exact in linear memory, and fast through `factored.py` where a space allows;
- `linear.py` takes linear time, through the `landmarks.py` of a low-rank kernel.

Every loop over tiles, in these and in the fits' `products.py` and the tests' `gram.py`, is the one
in `tiles.py`. `recompute.py` differentiates such a loop without keeping its tiles.
"""
