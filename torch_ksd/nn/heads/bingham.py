"""The head of axes and of unit quaternions."""

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import accumulator, constant, eigh, identity_like, symmetric, unit
from torch_ksd.geometry import eigenbasis, irregular, rotation_forms, rounding_of
from torch_ksd.nn.heads.built_in import BuiltInHead, lower_triangle, refuse_items, triangle_side
from torch_ksd.nn.heads.fisher_so3 import fisher_constants, fisher_loss
from torch_ksd.nn.heads.single_label import LabelOptions
from torch_ksd.stein.kernels import Kernel


class BinghamHead(BuiltInHead):
    """N(N+1)/2 outputs, ten for quaternions, are the lower triangle of A, row by row."""

    spaces = (geoopt.Sphere,)

    def prepare(self, input: Tensor) -> Tensor:
        side = triangle_side(input.shape[-1])
        if input.dim() != 2 or side < 2:
            refuse_items(input, "N(N+1)/2 numbers an item, which is 10 for quaternions")
        lower = lower_triangle(input, side)
        return lower + lower.tril(-1).mT

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        return 2 * x @ input

    def mode(self, input: Tensor) -> Tensor | None:
        return eigenbasis(input)[1][..., -1]

    def settled(self, input: Tensor, mode: Tensor) -> Tensor:
        values, vectors = eigh(input)
        tied = values[..., -1:] - values <= rounding_of(values.abs().amax(-1, keepdim=True))
        along = irregular(identity_like(input)[0]) @ vectors * tied
        chosen = unit((vectors * along.unsqueeze(-2)).sum(-1))
        return torch.where(tied[..., -2:-1] & ~tied[..., :1], chosen, mode)

    def precision(self, input: Tensor, mode: Tensor) -> Tensor | None:
        top = mode.unsqueeze(-2) @ input @ mode.unsqueeze(-1)
        fields = self.fields.fields(mode)
        return symmetric(2 * fields @ (top * identity_like(input) - input) @ fields.mT)

    def label_constants(self, kernel: Kernel, smoothing: float) -> dict[str, Tensor]:
        return fisher_constants(kernel, smoothing) | {"forms": rotation_forms()}

    def label_loss(self, input: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
        """On quaternions a Bingham density is a matrix Fisher density, and takes its closed form.

        Another order of the entries only turns the stencil, so no order need be stated.
        """
        if target.shape[-1] != 4:
            return self.generic_loss(input, target, options)
        A, q = input.to(accumulator(input)), target.to(accumulator(input))
        forms = constant(options.constants["forms"], A)
        R = (q.unsqueeze(-1) * q.unsqueeze(-2)).flatten(1) @ forms
        F = A.flatten(1) @ forms / 4
        return fisher_loss(F.view(-1, 3, 3), R.view(-1, 3, 3), options).to(input.dtype)
