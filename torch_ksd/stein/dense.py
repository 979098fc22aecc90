"""The Stein Gram matrix and its weighted sums, on checked tensors. Scriptable."""

import torch
from torch import Tensor, nn

from torch_ksd._tensors import safe_divide, symmetric
from torch_ksd.kernels import GaussianKernel, Kernel, check_kernel
from torch_ksd.manifolds.fields import KillingFields


class SteinKernel(nn.Module):
    """k_p between all pairs of points `(..., n, *point)`, given the gradient of log p at them.

    With no kernel it is a Gaussian of the space's default width, which may depend on the sample.
    """

    def __init__(self, fields: KillingFields, kernel: Kernel | None) -> None:
        super().__init__()
        check_kernel(kernel)
        self.fields = fields
        self.automatic = kernel is None
        self.kernel = GaussianKernel() if kernel is None else kernel

    def factor_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        if self.automatic:
            return self.fields.default_weights(x, weights)
        return self.fields.spread(x, self.kernel.factor_weights(self.fields.factor_count(x), x))

    def forward(self, x: Tensor, gradient: Tensor, weights: Tensor) -> Tensor:
        axis = -self.fields.point_ndim - 1
        factors, n = self.factor_weights(x, weights), x.shape[axis]
        index = torch.arange(n, device=x.device)
        blocks: list[Tensor] = []
        for start in range(0, n, 128):  # some spaces hold a small matrix for each pair of a block
            rows = min(128, n - start)
            u, c0, c1, c2 = self.fields.weighted_terms(
                x.narrow(axis, start, rows),
                gradient.narrow(axis, start, rows),
                x,
                gradient,
                factors,
            )
            # Rounding leaves u and c2 off zero on the diagonal, which narrow kernels would magnify.
            diagonal = index.narrow(0, start, rows).unsqueeze(-1) == index
            k, slope, curvature = self.kernel.profile(u.masked_fill(diagonal, 0.0))
            blocks.append(c0 * k + c1 * slope + c2.masked_fill(diagonal, 0.0) * curvature)
        return symmetric(torch.cat(blocks, -2))


def weighted_mean(gram: Tensor, weights: Tensor, diagonal: bool) -> Tensor:
    """Σ w_i w_j k_ij / Σ w_i w_j over all pairs, or over those with i ≠ j; 0 if there are none."""
    weights = safe_divide(weights, weights.detach().amax(-1, keepdim=True))
    pairs = weights.unsqueeze(-1) * weights.unsqueeze(-2)
    if not diagonal:
        pairs = pairs - torch.diag_embed(pairs.diagonal(0, -2, -1))
    return safe_divide((pairs * gram).sum([-2, -1]), pairs.sum([-2, -1]))
