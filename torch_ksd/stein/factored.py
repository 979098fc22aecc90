"""The exact sum and its gradient in the density, from one pass of matrix products over the tiles.

`geometry/adapter/factored.py` gives the features. With K, K′ and K″ the matrices of φ(u), φ′(u) and
φ″(u), and w the weights, the sum Σ w_i w_j (c0 φ + c1 φ′ + c2 φ″) is

    Σ_i w_i [scores_i·(K w scores)_i + 2 c1_rows_i·(K′ w columns)_i] + Σ_ij w_i w_j K″_ij c2_ij.

The density enters only through `scores` and `c1_rows`. So the two products in brackets, held fixed,
also give the gradient in the density, with no second pass.
"""

import math

import torch
from torch import Tensor

from torch_ksd.geometry import Factored, distance_features
from torch_ksd.stein.kernels import GaussianKernel, Kernel
from torch_ksd.stein.tiles import Tile, Tiling, Workers, banded, thread_bands, tile_pairs


def tile_dtype(kernel: Kernel, embedded: Tensor, usual: torch.dtype) -> torch.dtype:
    """The `usual` dtype, or that of `embedded` (float64) if the kernel is too narrow for it.

    A distance from matrix products is off by some roundings of ‖e‖². Once that is 50 of the
    kernel's squared widths, float32 leaves under five digits of each entry.
    """
    _, slope, curvature = kernel.profile(embedded.new_tensor(0.0))
    reach = (curvature / slope).abs() * embedded.square().sum(-1).max()
    return embedded.dtype if reach > 50 else usual


def gaussian_rate(kernel: Kernel) -> float | None:
    """−τ/2 for the Gaussian kernel, whose derivatives are multiples of itself; else None."""
    return kernel.tau.item() / -2 if type(kernel) is GaussianKernel else None


def exponent_scale(rate: float | None) -> float:
    """What u is multiplied by in a tile: for the Gaussian, so that k is `exp2` of the result.

    On some CPUs `exp2` is several times as fast as `exp`.
    """
    return 1.0 if rate is None else rate / math.log(2)


def kernel_tile_pairs(x: Tensor, rate: float | None) -> int:
    """`tile_pairs` for the Gaussian. Another kernel's profile makes several new tiles each time."""
    return tile_pairs(x) if rate else max(1, tile_pairs(x) // 4)


class _Pass:
    """Accumulates, without the diagonal, K (w scores), K′ (w columns) and the sum of K″ c2.

    Features are held as `(B, ·, n)`. A product with a few long rows runs up to four times as fast
    as one with a few long columns.
    """

    def __init__(self, f: Factored, weights: Tensor, kernel: Kernel, dtype: torch.dtype) -> None:
        def as_rows(features: Tensor) -> Tensor:
            return features.mT.to(dtype, memory_format=torch.contiguous_format).contiguous()

        self.kernel, self.rate = kernel, gaussian_rate(kernel)
        scale, w = exponent_scale(self.rate), weights.unsqueeze(-1)
        self.left, self.right = map(as_rows, distance_features(f.embedded, f.embedded, scale))
        self.widths = [f.scores.shape[-1], f.columns.shape[-1]]
        # One group of columns for each of K and K′, or a single one where those are proportional.
        groups = [torch.cat([f.scores, f.columns], -1)] if self.rate else [f.scores, f.columns]
        self.groups = [as_rows(w * group) for group in groups]
        self.sums = [weights.new_zeros(group.shape) for group in self.groups]
        c2_rows, c2_columns = f.extra_rows, f.extra_columns
        if not self.rate:  # for the Gaussian, the products with K′ give this part of c2 too
            c2_rows = torch.cat([c2_rows, f.c2_rows, f.columns], -1)
            c2_columns = torch.cat([c2_columns, f.columns, f.c2_rows], -1)
        self.c2_columns, self.c2_rows = as_rows(w * c2_columns), (w * c2_rows).mT.contiguous()
        self.weights, self.c2_of_u2 = as_rows(w), f.c2_of_u2 / scale**2
        self.u2_sums, self.c2_sum = torch.zeros_like(w.mT), weights.new_zeros(len(weights))
        self.buffers = self.left.new_empty(2, 0)

    def add(self, tile: Tile) -> None:
        """Add one tile's part to the sums, and that of its mirror image below the diagonal."""
        (items, rows, cols), copies = tile, tile.copies
        bands = thread_bands(self.left[items, :, rows])

        def of_rows(features: Tensor) -> Tensor:
            return banded(features[items, :, rows], bands)

        def times(matrix: Tensor, features: Tensor) -> Tensor:
            """Σ_j matrix_ij features_j, in the shape of `of_rows`."""
            return torch.bmm(features[items, :, cols].expand(len(matrix), -1, -1), matrix.mT)

        left = of_rows(self.left).mT
        shape = (len(left), left.shape[1], cols.stop - cols.start)
        if self.buffers.shape[1] < math.prod(shape):  # reused: fresh pages cost more than sums
            self.buffers = left.new_empty(2, math.prod(shape))
        u, spare = self.buffers[:, : math.prod(shape)].view(2, *shape).unbind()
        torch.bmm(left, self.right[items, :, cols].expand(len(left), -1, -1), out=u)
        profiles = (torch.exp2(u, out=spare),) if self.rate else self.kernel.profile(u)
        for matrix in profiles if tile.on_diagonal else ():
            matrix.view(-1, shape[2], shape[2]).diagonal(0, 1, 2).zero_()
        for matrix, group, sums in zip(profiles, self.groups, self.sums, strict=False):
            of_rows(sums).add_(times(matrix, group))
            if not tile.on_diagonal:
                mirrored = torch.bmm(of_rows(group), matrix)
                sums[items, :, cols].add_(mirrored.sum(0) if bands > 1 else mirrored)
        if self.c2_columns.shape[1] > 0:
            sums = times(profiles[-1], self.c2_columns) * of_rows(self.c2_rows)
            self.c2_sum[items].add_(sums.sum() if bands > 1 else sums.sum((1, 2)), alpha=copies)
        if self.c2_of_u2:
            terms = profiles[-1].mul_(u).mul_(u).mul_(self.weights[items, :, cols])
            of_rows(self.u2_sums).add_(terms.sum(-1).unsqueeze(1), alpha=copies)

    def results(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The products `(B, n, scores + columns)`, and the sum of K″ c2."""
        u2 = self.c2_of_u2 * (self.u2_sums.squeeze(1) * weights).sum(-1)
        return torch.cat([sums.mT for sums in self.sums], -1).contiguous(), self.c2_sum + u2


def factored_sum(
    f: Factored,
    weights: Tensor,
    kernel: Kernel,
    diagonal: bool,
    dtype: torch.dtype,
    workers: Workers,
) -> tuple[Tensor, Tensor]:
    """Σ w_i w_j k_p `(B,)`, and a scalar whose gradient in the density is that of their sum.

    The sum is quadratic in the scores, so with one factor held fixed that part counts twice.
    """
    with torch.no_grad():
        sweep = _Pass(f, weights, kernel, tile_dtype(kernel, f.embedded, dtype))
        pairs = kernel_tile_pairs(weights, sweep.rate)
        for tile in workers.share(Tiling.upper(len(weights), weights.shape[1], pairs)):
            sweep.add(tile)
        products, rest = sweep.results(weights)
        workers.pool(products, rest)
        smoothed, moments = products.split(sweep.widths, -1)
        rate, w = sweep.rate or 1.0, weights.unsqueeze(-1)
        if sweep.rate:
            rest = rest + 2 * (w * f.c2_rows * moments).sum((1, 2))
        moments = rate * moments
        if diagonal:
            k, slope, _ = kernel.profile(weights.new_zeros(()))
            smoothed, moments = smoothed + k * w * f.scores, moments + slope * w * f.columns
        smoothed, moments = w * smoothed, w * moments
    quadratic, linear = (f.scores * smoothed).sum((1, 2)), 2 * (f.c1_rows * moments).sum((1, 2))
    return (quadratic + linear).detach() + rate**2 * rest, (2 * quadratic + linear).sum()
