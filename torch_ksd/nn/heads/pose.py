"""The head of poses whose rotation and translation are independent."""

from functools import cached_property

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_ksd._utils import block_diagonal, identity_like
from torch_ksd.distributions import Gaussian, MatrixFisher, RotationTranslation, split_outputs
from torch_ksd.geometry import SE, join_blocks, make_pose, split_pose
from torch_ksd.nn.heads.built_in import BuiltInHead, refuse_items
from torch_ksd.nn.heads.gaussian import GaussianHead
from torch_ksd.nn.heads.matrix_fisher import MatrixFisherHead
from torch_ksd.nn.heads.single_label import LabelOptions
from torch_ksd.nn.heads.stencil import Stencil
from torch_ksd.stein.kernels import Kernel


class PoseHead(BuiltInHead):
    """The outputs of `MatrixFisherHead`, then those of `GaussianHead` in length scales."""

    spaces = (SE,)

    def __init__(self, family: type, manifold: geoopt.Manifold) -> None:
        super().__init__(family, manifold)
        self.n: int = manifold.n
        self.rotation = MatrixFisherHead(MatrixFisher, manifold.rotations)
        self.translation = GaussianHead(Gaussian, geoopt.Euclidean(ndim=1), manifold.length_scale)

    @cached_property
    def out_features(self) -> int:  # type: ignore[override]
        return 3 * self.n * (self.n + 1) // 2

    def prepare(self, input: Tensor) -> Tensor:
        count = 3 * self.n * (self.n + 1) // 2
        if list(input.shape[1:]) != [count]:
            refuse_items(input, f"{count} numbers an item")
        return input

    def point_shape(self, input: Tensor) -> list[int] | None:
        return [self.n + 1, self.n + 1]

    def density(self, input: Tensor) -> RotationTranslation:
        F, rest = split_outputs(input, self.n)
        parts = self.rotation.density(F), self.translation.density(rest)
        return self.family(*parts, self.translation.unit)

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        F, rest = split_outputs(input, self.n)
        return join_blocks(F.unsqueeze(1), self.translation.gradient(rest, split_pose(x)[1]))

    def mode(self, input: Tensor) -> Tensor | None:
        F, rest = split_outputs(input, self.n)
        rotation = self.rotation.required_mode(F, "the pose")
        return make_pose(rotation, self.translation.required_mode(rest, "the pose"))

    def covariance(self, input: Tensor, mode: Tensor) -> Tensor:
        (F, rest), (R, t) = split_outputs(input, self.n), split_pose(mode)
        return block_diagonal(self.rotation.covariance(F, R), self.translation.covariance(rest, t))

    def settled(self, input: Tensor, mode: Tensor) -> Tensor:
        R, t = split_pose(mode)
        return make_pose(self.rotation.settled(split_outputs(input, self.n)[0], R), t)

    def with_turn(self, invariant: Tensor, input: Tensor) -> Tensor:
        """A trace of the part that was averaged away is kept: far above rounding, and no more."""
        F, rest = split_outputs(invariant, self.n)
        across = (self.guide(input) - F).detach().flatten(-2)
        size = 1e-4 * torch.linalg.vector_norm(F.detach().flatten(-2), dim=-1, keepdim=True)
        return torch.cat([F.flatten(-2) + size * normalize(across, dim=-1), rest], -1)

    def guide(self, input: Tensor) -> Tensor:
        # The columns across an axis never learn. If they start as zeros, this gives them a turn.
        F = split_outputs(input, self.n)[0]
        return F + 1e-9 * identity_like(F)

    def invariant(self, input: Tensor, axis: Tensor) -> Tensor:
        F, rest = split_outputs(input, self.n)
        return torch.cat([self.rotation.invariant(F, axis).flatten(-2), rest], -1)

    def tempered(self, input: Tensor, temperature: float) -> Tensor | None:
        F, rest = split_outputs(input, self.n)
        rest = self.translation.tempered(rest, temperature)
        return torch.cat([F.flatten(-2) / temperature, rest], -1)

    def label_stencil(self, kernel: Kernel, smoothing: float) -> Stencil:
        return self.rotation.label_stencil(kernel, smoothing)

    def label_constants(self, kernel: Kernel, smoothing: float) -> dict[str, Tensor]:
        return self.rotation.label_constants(kernel, smoothing)

    def label_loss(self, input: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
        (F, rest), (R, t) = split_outputs(input, self.n), split_pose(target)
        return self.rotation.label_loss(F, R, options) + self.translation.label_loss(
            rest, t, options
        )
