"""The exact sum and its gradient in the density from one pass of matrix products over the tiles."""

import math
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


def exponent_scale(rate: float | None) -> float:
    """What u is multiplied by in a tile: for the Gaussian, so that k is `exp2` of the result.

    On some CPUs `exp2` is several times as fast as `exp`.
    """
    return 1.0 if rate is None else rate / math.log(2)


def padded(columns: Tensor) -> Tensor:
    """With zeros up to a multiple of eight columns, which matrix products are faster with."""
    return torch.nn.functional.pad(columns, (0, -columns.shape[-1] % 8))


class _Pass:
    """Accumulates, without the diagonal, K (w scores), K′ (w columns) and the sum of K″ c2."""

    def __init__(self, f: Factored, weights: Tensor, kernel: Kernel, dtype: torch.dtype) -> None:
        self.kernel, self.rate = kernel, gaussian_rate(kernel)
        scale = exponent_scale(self.rate)
        left, right = distance_features(f.embedded, f.embedded, scale)
        self.left, self.right = left.to(dtype), right.to(dtype).mT.contiguous()
        w = weights.unsqueeze(-1)
        self.widths = [f.scores.shape[-1], f.columns.shape[-1]]
        # One group of columns for each of K and K′, or a single one where those are proportional.
        groups = [torch.cat([f.scores, f.columns], -1)] if self.rate else [f.scores, f.columns]
        self.groups = [padded((w * group).to(dtype)) for group in groups]
        self.sums = [weights.new_zeros(group.shape) for group in self.groups]
        second, partners = f.second, f.second_columns
        if not self.rate:  # for the Gaussian, the products with K′ give the shared part too
            second = torch.cat([second, f.shared, f.columns], -1)
            partners = torch.cat([partners, f.columns, f.shared], -1)
        self.one_way, self.second = padded((w * partners).to(dtype)), padded(w * second)
        self.weights, self.quadratic = w.to(dtype), f.quadratic / scale**2
        self.squares, self.rest = torch.zeros_like(w), weights.new_zeros(len(weights))
        self.space = self.left.new_empty(2, 0)

    def add(self, block: Block) -> None:
        items, rows, cols = block
        left, right = self.left[items, rows], self.right[items, :, cols]
        shape = (len(left), left.shape[1], right.shape[2])
        if self.space.shape[1] < math.prod(shape):  # reused, as fresh pages cost more than the sums
            self.space = left.new_empty(2, math.prod(shape))
        u, spare = self.space[:, : math.prod(shape)].view(2, *shape).unbind()
        torch.bmm(left, right, out=u)
        profiles = (torch.exp2(u, out=spare),) if self.rate else self.kernel.profile(u)
        copies = 1 if rows == cols else 2
        for matrix in profiles if copies == 1 else ():
            matrix.diagonal(0, 1, 2).zero_()
        for matrix, group, sums in zip(profiles, self.groups, self.sums, strict=False):
            sums[items, rows].add_(torch.bmm(matrix, group[items, cols]))
            if copies == 2:
                sums[items, cols].add_(torch.bmm(matrix.mT, group[items, rows]))
        if self.one_way.shape[-1] > 0:
            sums = torch.bmm(profiles[-1], self.one_way[items, cols])
            self.rest[items].add_((sums * self.second[items, rows]).sum((1, 2)), alpha=copies)
        if self.quadratic:
            sums = torch.bmm(profiles[-1].mul_(u).mul_(u), self.weights[items, cols])
            self.squares[items, rows].add_(sums, alpha=copies)

    def results(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The products `(B, n, scores + columns)`, and the sum of K″ c2."""
        widths = [sum(self.widths)] if self.rate else self.widths
        products = torch.cat([s[..., :k] for s, k in zip(self.sums, widths, strict=True)], -1)
        return products, self.rest + self.quadratic * (self.squares.squeeze(-1) * weights).sum(-1)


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
        products, rest = sweep.results(weights)
        workers.pool(products, rest)
        smoothed, moments = products.split(sweep.widths, -1)
        rate, w = sweep.rate or 1.0, weights.unsqueeze(-1)
        if sweep.rate:
            rest = rest + 2 * (w * f.shared * moments).sum((1, 2))
        moments = rate * moments
        if diagonal:
            k, slope, _ = kernel.profile(weights.new_zeros(()))
            smoothed, moments = smoothed + k * w * f.scores, moments + slope * w * f.columns
        smoothed, moments = w * smoothed, w * moments
    quadratic, linear = (f.scores * smoothed).sum((1, 2)), 2 * (f.first * moments).sum((1, 2))
    return (quadratic + linear).detach() + rate**2 * rest, (2 * quadratic + linear).sum()
