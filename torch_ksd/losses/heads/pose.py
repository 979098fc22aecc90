"""The head for full poses: a matrix Fisher rotation and a Gaussian translation."""

from functools import cached_property

import geoopt
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_ksd.densities.composite import RotationTranslation
from torch_ksd.losses.heads.base import Head, refuse_items, require_manifold
from torch_ksd.losses.heads.gaussian import GaussianHead
from torch_ksd.losses.heads.matrix_fisher import MatrixFisherHead
from torch_ksd.losses.objectives import LabelObjective
from torch_ksd.losses.stencil import LabelOptions
from torch_ksd.manifolds.se import SE, join_blocks, make_pose, split_pose


def _split(input: Tensor, n: int) -> tuple[Tensor, Tensor]:
    return input[..., : n * n].unflatten(-1, [n, n]), input[..., n * n :]


class _PoseObjective(nn.Module):
    """The sum of the two parts' objectives."""

    def __init__(self, rotation: nn.Module, translation: nn.Module) -> None:
        super().__init__()
        self.rotation, self.translation = rotation, translation

    def forward(self, input: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        (F, rest), (R, t) = _split(input, target.shape[-1] - 1), split_pose(target)
        value: Tensor = self.rotation(F, R, None) + self.translation(rest, t, None)
        return value


class PoseHead(Head):
    """The outputs of `MatrixFisherHead`, then those of `GaussianHead` in length scales."""

    def __init__(self, manifold: geoopt.Manifold) -> None:
        require_manifold(manifold, SE, "RotationTranslation")
        super().__init__(manifold)
        self.n: int = manifold.n
        self.rotation = MatrixFisherHead(manifold.rotations)
        self.translation = GaussianHead(geoopt.Euclidean(ndim=1), manifold.length_scale)

    @cached_property
    def out_features(self) -> int:  # type: ignore[override]
        return 3 * self.n * (self.n + 1) // 2

    def item_ndim(self, input: Tensor) -> int:
        return 1

    def prepare(self, input: Tensor) -> Tensor:
        count = 3 * self.n * (self.n + 1) // 2
        if list(input.shape[1:]) != [count]:
            refuse_items(input, f"{count} numbers an item")
        return input

    @torch.jit.unused
    def density(self, input: Tensor) -> RotationTranslation:
        F, rest = _split(input, self.n)
        parts = self.rotation.density(F), self.translation.density(rest)
        return RotationTranslation(*parts, self.translation.unit)

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        F, rest = _split(input, self.n)
        return join_blocks(F.unsqueeze(1), self.translation.gradient(rest, split_pose(x)[1]))

    def mode(self, input: Tensor) -> Tensor | None:
        F, rest = _split(input, self.n)
        rotation = self.rotation.required_mode(F, "the pose")
        return make_pose(rotation, self.translation.required_mode(rest, "the pose"))

    def covariance(self, input: Tensor, mode: Tensor) -> Tensor:
        (F, rest), (R, t) = _split(input, self.n), split_pose(mode)
        angles = self.rotation.covariance(F, R)
        count = angles.shape[-1]
        shifts = pad(self.translation.covariance(rest, t), [count, 0, count, 0])
        return pad(angles, [0, self.n, 0, self.n]) + shifts

    def guide(self, input: Tensor) -> Tensor:
        return _split(input, self.n)[0]

    def invariant(self, input: Tensor, axis: Tensor) -> Tensor:
        F, rest = _split(input, self.n)
        return torch.cat([self.rotation.invariant(F, axis).flatten(-2), rest], -1)

    def tempered(self, input: Tensor, temperature: float) -> Tensor | None:
        F, rest = _split(input, self.n)
        rest = self.translation.tempered(rest, temperature)
        return torch.cat([F.flatten(-2) / temperature, rest], -1)

    def tuned_objective(self, options: LabelOptions) -> nn.Module | None:
        rotation = self.rotation.tuned_objective(options) or LabelObjective(self.rotation, options)
        return _PoseObjective(rotation, self.translation.tuned_objective(options))
