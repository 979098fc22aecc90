"""The Stein kernel and its sums in plain operations on checked tensors. Scriptable."""

import torch
from torch import Tensor, nn

from torch_ksd._tensors import safe_divide, symmetric
from torch_ksd.kernels import GaussianKernel, Kernel, check_kernel
from torch_ksd.manifolds.fields import KillingFields


class SteinKernel(nn.Module):
    """k_p on points `(..., n, *point)`, given the gradient of log p at them.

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

    def forward(
        self, x: Tensor, gx: Tensor, y: Tensor, gy: Tensor, factors: Tensor, offset: int | None
    ) -> Tensor:
        """k_p(x_i, y_j), `(..., n, m)`. With an `offset`, x_i is the very point y_(i + offset)."""
        u, c0, c1, c2 = self.fields.weighted_terms(x, gx, y, gy, factors)
        if offset is not None:
            # Rounding leaves u and c2 off zero there, which narrow kernels would magnify.
            rows = torch.arange(offset, offset + u.shape[-2], device=u.device).unsqueeze(-1)
            same = rows == torch.arange(u.shape[-1], device=u.device)
            u, c2 = u.masked_fill(same, 0.0), c2.masked_fill(same, 0.0)
        k, slope, curvature = self.kernel.profile(u)
        return c0 * k + c1 * slope + c2 * curvature

    def gram(self, x: Tensor, gradient: Tensor, weights: Tensor) -> Tensor:
        axis = -self.fields.point_ndim - 1
        factors, n = self.factor_weights(x, weights), x.shape[axis]
        blocks: list[Tensor] = []
        for start in range(0, n, 128):  # some spaces hold a small matrix for each pair of a block
            rows = min(128, n - start)
            xi, gi = x.narrow(axis, start, rows), gradient.narrow(axis, start, rows)
            blocks.append(self.forward(xi, gi, x, gradient, factors, start))
        return symmetric(torch.cat(blocks, -2))

    def v_statistic(self, x: Tensor, gradient: Tensor, weights: Tensor) -> Tensor:
        """Of samples `(B, n, *point)`, tile by tile. Autograd, if it is on, keeps every tile."""
        factors, weights = self.factor_weights(x, weights), normalised(weights)
        xs, gs, ws = x.split(256, 1), gradient.split(256, 1), weights.split(256, 1)
        total = weights.new_zeros(weights.shape[0])
        for i in range(len(xs)):
            own = self.forward(xs[i], gs[i], xs[i], gs[i], factors, 0)
            total = total + bilinear(ws[i], own, ws[i])
            for j in range(i):
                tile = self.forward(xs[i], gs[i], xs[j], gs[j], factors, None)
                total = total + 2 * bilinear(ws[i], tile, ws[j])
        return total


def normalised(weights: Tensor) -> Tensor:
    """Weights that sum to one along the last axis, or zeros."""
    weights = safe_divide(weights, weights.detach().amax(-1, keepdim=True))
    return safe_divide(weights, weights.sum(-1, keepdim=True))


def bilinear(left: Tensor, matrix: Tensor, right: Tensor) -> Tensor:
    return ((matrix * right.unsqueeze(-2)).sum(-1) * left).sum(-1)


def without_diagonal(matrix: Tensor) -> Tensor:
    return matrix.masked_fill(
        torch.eye(matrix.shape[-1], dtype=torch.bool, device=matrix.device), 0
    )


def pair_mass(weights: Tensor) -> Tensor:
    """Σ w_i w_j over i ≠ j. As 1 − Σ w² it would cancel when one weight dominates."""
    return 2 * (weights[..., 1:] * weights[..., :-1].cumsum(-1)).sum(-1)
