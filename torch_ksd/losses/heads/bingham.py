"""The Bingham head, for unit quaternions of either sign and for axes."""

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._tensors import identity_like, symmetric
from torch_ksd.densities.bingham import Bingham
from torch_ksd.losses.heads._fisher_so3 import FisherSO3Objective
from torch_ksd.losses.heads.base import (
    Head,
    lower_triangle,
    refuse_items,
    require_manifold,
    triangle_side,
)
from torch_ksd.losses.objectives import LabelObjective
from torch_ksd.losses.stencil import LabelOptions
from torch_ksd.manifolds._rotations import eigenbasis
from torch_ksd.manifolds.quaternions import rotation_forms


class _BinghamObjective(nn.Module):
    """On quaternions a Bingham density is a matrix Fisher density, and takes its tuned path.

    Another order of the entries only turns the stencil, so no order need be stated.
    """

    def __init__(self, head: Head, options: LabelOptions) -> None:
        super().__init__()
        self.axes, self.rotations = LabelObjective(head, options), FisherSO3Objective(options)
        self.forms = rotation_forms()

    def forward(self, input: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        if target.shape[-1] != 4:
            return self.axes.forward(input, target, None)
        A, q = input.double(), target.double()
        forms = self.forms.to(A)
        R = (q.unsqueeze(-1) * q.unsqueeze(-2)).flatten(1) @ forms
        F = A.flatten(1) @ forms / 4
        return self.rotations.forward(F.view(-1, 3, 3), R.view(-1, 3, 3), None).to(input.dtype)


class BinghamHead(Head):
    """N(N+1)/2 outputs, ten for quaternions, are the lower triangle of A, row by row."""

    def __init__(self, manifold: geoopt.Manifold) -> None:
        require_manifold(manifold, geoopt.Sphere, "Bingham")
        super().__init__(manifold)

    def item_ndim(self, input: Tensor) -> int:
        return 1

    def prepare(self, input: Tensor) -> Tensor:
        side = triangle_side(input.shape[-1])
        if input.dim() != 2 or side < 2:
            refuse_items(input, "N(N+1)/2 numbers an item, which is 10 for quaternions")
        lower = lower_triangle(input, side)
        return lower + lower.tril(-1).mT

    def point_shape(self, input: Tensor) -> list[int] | None:
        return [input.shape[-1]]

    @torch.jit.unused
    def density(self, input: Tensor) -> Bingham:
        return Bingham(input)

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        return 2 * x @ input

    def mode(self, input: Tensor) -> Tensor | None:
        return eigenbasis(input)[1][..., -1]

    def precision(self, input: Tensor, mode: Tensor) -> Tensor | None:
        top = mode.unsqueeze(-2) @ input @ mode.unsqueeze(-1)
        fields = self.fields.fields(mode)
        return symmetric(2 * fields @ (top * identity_like(input) - input) @ fields.mT)

    def tempered(self, input: Tensor, temperature: float) -> Tensor | None:
        return input / temperature

    def tuned_objective(self, options: LabelOptions) -> nn.Module | None:
        return _BinghamObjective(self, options)
