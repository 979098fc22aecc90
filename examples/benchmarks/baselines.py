"""The losses that `KSDLoss` is compared with. Each takes its `input` and `target`."""

import torch
from torch import Tensor, nn

from torch_ksd import MixtureHead
from torch_ksd.distributions.integrals.so3 import bingham_energies, log_scaled_normalizer
from torch_ksd.geometry.rotations.algebra import determinant, nearest_rotation
from torch_ksd.nn.heads.single_label import LabelOptions


class FisherLikelihood(nn.Module):
    """The matrix Fisher negative log-likelihood, normalised on 64 adaptive quadrature nodes.

    It is written for speed: float32, singular values only, and no input checks. With a finite
    `group` `(K, 3, 3)` it is the likelihood of the symmetrised density.
    """

    def __init__(self, group: Tensor | None = None) -> None:
        super().__init__()
        self.group = group

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        F = input.view(-1, 3, 3)
        signs = nn.functional.pad(determinant(F.detach()).sign().unsqueeze(-1), (2, 0), value=1.0)
        sigma = torch.linalg.svdvals(F) * signs
        if self.group is None:
            fit = (F * target).sum((-2, -1))
        else:
            fit = torch.einsum("bij,bil,klj->bk", F, target, self.group).logsumexp(-1)
        return (sigma.sum(-1) + log_scaled_normalizer(bingham_energies(sigma)) - fit).mean()


class Chordal(nn.Module):
    """The squared Frobenius distance after SVD projection, to the nearest symmetric copy."""

    def __init__(self, group: Tensor | None = None) -> None:
        super().__init__()
        self.group = torch.eye(3).unsqueeze(0) if group is None else group

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        predicted = nearest_rotation(input.view(-1, 1, 3, 3))
        return (predicted - target.unsqueeze(1) @ self.group).square().sum((-2, -1)).amin(1).mean()


class LikelihoodMixtureHead(MixtureHead):
    """`MixtureHead`, with each component trained by its exact likelihood in place of the KSD."""

    def _lay_out(self) -> None:
        super()._lay_out()
        self.fused = None

    def _component_losses(
        self, centres: Tensor, roots: Tensor, df: Tensor, x: Tensor, options: LabelOptions
    ) -> Tensor:
        return -self._log_densities(centres, roots, df, x)
