"""Products of the base kernel's matrix with columns, tile by tile."""

import math

import torch
from torch import Tensor, nn

from torch_ksd.kernels import Kernel
from torch_ksd.manifolds._factored import distance_features
from torch_ksd.stein.blocks import Block, BlockSum, Outputs, Workers, learnt_tensors
from torch_ksd.stein.factored import exponent_scale, gaussian_rate
from torch_ksd.stein.tiled import tile_pairs


class Profile(nn.Module):
    """`Kernel.profile` with its learnt tensors as arguments, so that a block can be recomputed."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel
        self.learnt = learnt_tensors(self)
        self.rate = None if self.learnt else gaussian_rate(kernel)

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.kernel.profile(u)

    def at(self, u: Tensor, tensors: Outputs) -> tuple[Tensor, Tensor, Tensor]:
        replaced = dict(zip(self.learnt, tensors, strict=True))
        profiles: tuple[Tensor, Tensor, Tensor] = torch.func.functional_call(self, replaced, (u,))
        return profiles


def _slices(length: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, length, size)]


def kernel_products(
    kernel: Kernel, targets: Tensor, sources: Tensor, plain: Tensor, sloped: Tensor
) -> Outputs:
    """φ(u) @ `plain` and φ′(u) @ `sloped`, for u between `targets` and `sources` `(B, ·, D)`."""
    profile = Profile(kernel)
    (batch, n), m = targets.shape[:2], sources.shape[1]
    width = min(m, math.isqrt(tile_pairs(targets)))
    height = min(n, tile_pairs(targets) // 2 // width)
    items = max(1, tile_pairs(targets) // 2 // (height * width))

    def tile(
        block: Block, left: Tensor, right: Tensor, a: Tensor, b: Tensor, *tensors: Tensor
    ) -> Outputs:
        u = left @ right.mT
        if profile.rate:
            k = u.exp2_()
            return k @ a, profile.rate * (k @ b)
        k, slope, _ = profile.at(u, tensors)
        return k @ a, slope @ b

    job = BlockSum(
        tile,
        [
            (i, r, c)
            for i in _slices(batch, items)
            for r in _slices(n, height)
            for c in _slices(m, width)
        ],
        [
            (0, (0, 1)),
            *((i, (0, 2)) for i in (1, 2, 3)),
            *((4 + i, ()) for i in range(len(profile.learnt))),
        ],
        [(0, (0, 1)), (1, (0, 1))],
        [(batch, n, plain.shape[-1]), (batch, n, sloped.shape[-1])],
        Workers(),
    )
    features = distance_features(targets, sources, exponent_scale(profile.rate))
    return job(*features, plain, sloped, *profile.learnt.values())
