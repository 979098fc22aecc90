"""Kernel widths that follow the sample, for fits and tests."""

import torch
from torch import Tensor

from torch_ksd.kernels import Kernel
from torch_ksd.manifolds._pairs import inverse_spread
from torch_ksd.manifolds.fields import KillingFields
from torch_ksd.stein.dense import SteinKernel


class AdaptiveKernel(SteinKernel):
    """With no kernel named, a Gaussian whose width follows the sample's spread in every factor.

    Its τ is `width` over the factor's mean squared distance.
    """

    def __init__(self, fields: KillingFields, kernel: Kernel | None, width: float) -> None:
        super().__init__(fields, kernel)
        self.width = width

    def factor_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        usual = super().factor_weights(x, weights)
        if not self.automatic:
            return usual
        embedded, count = self.fields.embed(x), usual.shape[-1]
        masks = [self.fields.entry_weights(x[0], row) for row in torch.eye(count).to(x)]
        spreads = [inverse_spread(mask * embedded, weights, x.new_ones(1)) for mask in masks]
        return self.width * torch.cat(spreads, -1)


def stretches(fields: KillingFields, x: Tensor, factors: Tensor) -> Tensor:
    """What the embeddings of samples `(B, n, *point)` are multiplied by: `(B, 1, D or 1)`."""
    return torch.stack([fields.entry_weights(x[0], row) for row in factors.sqrt()]).unsqueeze(1)
