"""The exact sum and its gradient in the density from one pass of matrix products over the tiles."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ksd.kernels import GaussianKernel, Kernel
from torch_ksd.manifolds._factored import Factored, distance_features
from torch_ksd.stein.blocks import Block, Workers


def tile_dtype(kernel: Kernel, embedded: Tensor, usual: torch.dtype) -> torch.dtype:
    """float64 if the kernel is so narrow that distances by matrix products would be too coarse."""
    _, slope, curvature = kernel.profile(embedded.new_tensor(0.0))
    reach = (curvature / slope).abs() * embedded.square().sum(-1).max()
    return embedded.dtype if reach > 50 else usual


def gaussian_rate(kernel: Kernel) -> float | None:
    """−τ/2 for the Gaussian kernel, whose derivatives are multiples of itself."""
    return kernel.tau.item() / -2 if type(kernel) is GaussianKernel else None


class _Pass:
    """Accumulates, without the diagonal, K (w scores), K′ (w columns) and the sum of K″ c2."""

    def __init__(self, f: Factored, weights: Tensor, kernel: Kernel, dtype: torch.dtype) -> None:
        self.kernel, self.rate = kernel, gaussian_rate(kernel)
        scale = self.rate or 1.0
        self.left, self.right = (
            part.to(dtype) for part in distance_features(f.embedded, f.embedded, scale)
        )
        w = weights.unsqueeze(-1)
        self.widths = [f.scores.shape[-1], f.columns.shape[-1]]
        # Transposed, as products with few rows are faster than those with few columns.
        self.both_ways = (w * torch.cat([f.scores, f.columns], -1)).mT.to(dtype).contiguous()
        self.one_way = (w * f.second_columns).mT.to(dtype).contiguous()
        self.second, self.weights = (w * f.second).mT, w.mT.to(dtype).contiguous()
        self.radial = f.radial / f.radial.new_tensor([scale, scale**2])
        self.has_radial = bool(self.radial.any())
        self.products = torch.zeros_like(self.both_ways, dtype=weights.dtype)
        self.rest = weights.new_zeros(len(weights))

    def add(self, block: Block) -> None:
        items, rows, cols = block
        u = torch.bmm(self.left[items, rows], self.right[items, cols].mT)
        profiles = (u.exp(),) if self.rate else self.kernel.profile(u)
        if rows == cols:
            for matrix in profiles:
                matrix.diagonal(0, 1, 2).zero_()
        self.products[items, :, cols] += self._times(self.both_ways[items, :, rows], profiles)
        if rows != cols:
            flipped = [matrix.mT for matrix in profiles]
            self.products[items, :, rows] += self._times(self.both_ways[items, :, cols], flipped)
        copies = 1 if rows == cols else 2
        if self.one_way.shape[1] > 0:
            sums = torch.bmm(self.one_way[items, :, rows], profiles[-1])
            self.rest[items] += copies * (sums * self.second[items, :, cols]).sum((1, 2))
        if self.has_radial:
            self.rest[items] += copies * self._radial_sum(block, u, profiles[-1])

    def _times(self, features: Tensor, profiles: Sequence[Tensor]) -> Tensor:
        if self.rate:
            return torch.bmm(features, profiles[0])
        scores, columns = features.split(self.widths, 1)
        return torch.cat([torch.bmm(scores, profiles[0]), torch.bmm(columns, profiles[1])], 1)

    def _radial_sum(self, block: Block, u: Tensor, curvature: Tensor) -> Tensor:
        items, rows, cols = block
        left, right = self.weights[items, :, rows], self.weights[items, :, cols]
        sums = [torch.bmm(left, curvature.mul_(u)) for _ in range(2)]  # of K″u, then of K″u²
        moments = (torch.cat(sums, 1).to(self.rest) * right).sum(-1)
        return (moments * self.radial[items]).sum(-1)


def factored_sum(
    f: Factored,
    weights: Tensor,
    kernel: Kernel,
    blocks: Sequence[Block],
    diagonal: bool,
    dtype: torch.dtype,
    workers: Workers,
) -> tuple[Tensor, Tensor]:
    """Σ w_i w_j k_p `(B,)`, and a scalar whose gradient in the density is that of their sum."""
    with torch.no_grad():
        sweep = _Pass(f, weights, kernel, tile_dtype(kernel, f.embedded, dtype))
        for block in workers.share(blocks):
            sweep.add(block)
        workers.pool(sweep.products, sweep.rest)
        smoothed, moments = sweep.products.mT.split(sweep.widths, -1)
        rate, w = sweep.rate or 1.0, weights.unsqueeze(-1)
        moments = rate * moments
        if diagonal:
            k, slope, _ = kernel.profile(weights.new_zeros(()))
            smoothed, moments = smoothed + k * w * f.scores, moments + slope * w * f.columns
        smoothed, moments = w * smoothed, w * moments
    quadratic, linear = (f.scores * smoothed).sum((1, 2)), 2 * (f.first * moments).sum((1, 2))
    return (quadratic + linear).detach() + rate**2 * sweep.rest, (2 * quadratic + linear).sum()
