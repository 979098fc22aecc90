"""The Stein Gram matrix and its weighted sums, on checked tensors. Scriptable."""

import torch
from torch import Tensor, nn

from torch_ksd._tensors import safe_divide
from torch_ksd.kernels import Kernel
from torch_ksd.manifolds.fields import KillingFields


class SteinKernel(nn.Module):
    """k_p between all pairs of points `(..., n, *point)`, given the gradient of log p at them."""

    def __init__(self, fields: KillingFields, kernel: Kernel) -> None:
        super().__init__()
        self.fields = fields
        self.kernel = kernel

    def forward(self, x: Tensor, gradient: Tensor) -> Tensor:
        u, c0, c1, c2 = self.fields.stein_terms(x, gradient, x, gradient)
        # Rounding leaves u slightly off zero on the diagonal, which a narrow kernel would magnify.
        u = u.masked_fill(torch.eye(u.shape[-1], dtype=torch.bool, device=u.device), 0.0)
        k, slope, curvature = self.kernel.profile(u)
        gram = c0 * k + c1 * slope + c2 * curvature
        return (gram + gram.mT) / 2


def weighted_mean(gram: Tensor, weights: Tensor, diagonal: bool) -> Tensor:
    """Σ w_i w_j k_ij / Σ w_i w_j over all pairs, or over those with i ≠ j; 0 if there are none."""
    weights = safe_divide(weights, weights.detach().amax(-1, keepdim=True))
    pairs = weights.unsqueeze(-1) * weights.unsqueeze(-2)
    if not diagonal:
        pairs = pairs - torch.diag_embed(pairs.diagonal(0, -2, -1))
    return safe_divide((pairs * gram).sum([-2, -1]), pairs.sum([-2, -1]))
