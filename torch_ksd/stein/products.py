"""Products of the base kernel's matrix with columns, tile by tile, which is what a fit needs."""

import math

from torch import Tensor

from torch_ksd.geometry import distance_features
from torch_ksd.stein.factored import exponent_scale, gaussian_rate
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.recompute import Learnt, Named, Output, TileSum
from torch_ksd.stein.tiles import BY_COLUMN, BY_ROW, Tile, Tiling, tile_pairs


def kernel_products(
    kernel: Kernel, targets: Tensor, sources: Tensor, plain: Tensor, sloped: Tensor
) -> tuple[Tensor, Tensor]:
    """φ(u) @ `plain` and φ′(u) @ `sloped`, each `(B, n, ·)`.

    u holds the squared distances from `targets` `(B, n, D)` to `sources` `(B, m, D)`, and `plain`
    and `sloped` are `(B, m, ·)`.
    """
    learnt = Learnt(kernel)
    rate = None if learnt.tensors else gaussian_rate(kernel)
    (batch, n), m, pairs = targets.shape[:2], sources.shape[1], tile_pairs(targets)
    width = min(m, math.isqrt(pairs))
    height = min(n, pairs // 2 // width)  # half of the pairs, as a tile holds both φ and φ′
    tiling = Tiling((batch, n, m), (max(1, pairs // 2 // (height * width)), height, width))

    def multiply(tile: Tile, pieces: Named) -> Named:
        u = pieces["left"] @ pieces["right"].mT
        k, slope = (u.exp2_(),) * 2 if rate else learnt.call(pieces, kernel.profile, u)[:2]
        return {"plain": k @ pieces["plain"], "sloped": (rate or 1.0) * (slope @ pieces["sloped"])}

    left, right = distance_features(targets, sources, exponent_scale(rate))
    columns = {"plain": plain, "sloped": sloped}
    axes = {"left": BY_ROW, "right": BY_COLUMN} | dict.fromkeys(columns, BY_COLUMN)
    outputs = {name: Output(BY_ROW, [batch, n, x.shape[-1]]) for name, x in columns.items()}
    inputs = {"left": left, "right": right, **columns, **learnt.tensors}
    found = TileSum(multiply, tiling, axes, outputs)(inputs)
    return found["plain"], found["sloped"]
