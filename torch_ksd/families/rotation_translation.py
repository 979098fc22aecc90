"""Poses whose rotation and translation are independent, and their head."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torch_ksd._tensors import identity_like
from torch_ksd.densities.base import Density
from torch_ksd.densities.product import Independent, common_layout
from torch_ksd.families.base import Family, Parametrization
from torch_ksd.families.gaussian import Gaussian, GaussianHead
from torch_ksd.families.matrix_fisher import MatrixFisher, MatrixFisherHead
from torch_ksd.heads.base import Head
from torch_ksd.heads.built_in import BuiltInHead, refuse_items
from torch_ksd.heads.single_label import LabelOptions
from torch_ksd.heads.stencil import Stencil
from torch_ksd.kernels import Kernel
from torch_ksd.manifolds.se import SE, join_blocks, make_pose, split_pose
from torch_ksd.manifolds.se_world import WorldSEFields
from torch_ksd.manifolds.so import SO


def _split(input: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """The rotation's F `(..., n, n)`, and the numbers after it, which are the translation's."""
    return input[..., : n * n].unflatten(-1, [n, n]), input[..., n * n :]


class RotationTranslation(Independent, Family):
    """Poses on `SE(N, length_scale)` with independent `rotation` and world-frame `translation`.

    Either part may be any density. A fit and the head take a matrix Fisher and a Gaussian.

    >>> parts = tk.MatrixFisher(20 * torch.eye(3)), tk.Gaussian(torch.zeros(3), torch.eye(3))
    >>> tk.RotationTranslation(*parts).sample(100).shape
    torch.Size([100, 4, 4])

    Args:
        rotation: A density on SO(N).
        translation: A density of vectors with N entries.
        length_scale: The length that counts as one unit on `SE`.
    """

    default_manifold, simplest = SE(3), True

    def __init__(self, rotation: Density, translation: Density, length_scale: float = 1.0) -> None:
        self.rotation, self.translation = self.parts = rotation, translation
        self.length_scale = length_scale
        shapes, zeros = common_layout(self.parts)
        n = shapes[0][0]
        euclidean = isinstance(translation.manifold, geoopt.Euclidean)
        if not isinstance(rotation.manifold, SO) or not euclidean or shapes[1] != (n,):
            raise ValueError(
                f"expected densities on SO(N) and on R^N, got {rotation!r} with points "
                f"{list(shapes[0])} and {translation!r} with points {list(shapes[1])}"
            )
        super().__init__(SE(n, length_scale), (n + 1, n + 1), _zeros=zeros)

    def _split(self, x: Tensor) -> Sequence[Tensor]:
        return split_pose(x)

    def _join(self, blocks: Sequence[Tensor], tangent: bool = False) -> Tensor:
        return join_blocks(*blocks) if tangent else make_pose(*blocks)

    def tempered(self, temperature: float) -> Density:
        tempered = copy.copy(self)
        tempered.parts = [part.tempered(temperature) for part in self.parts]
        tempered.rotation, tempered.translation = tempered.parts
        return tempered

    @classmethod
    def manifold_for(cls, shape: Sequence[int]) -> geoopt.Manifold | None:
        return SE(shape[-1] - 1)

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """θ is F, then the Gaussian's. The shifts follow the world's axes, as the parts do."""
        n = x.shape[-1] - 1
        shift: Any = Gaussian.parametrize(split_pose(x)[1], weights, Gaussian.default_manifold)

        def gradient(theta: Tensor, x: Tensor) -> Tensor:
            F, rest = _split(theta, n)
            return join_blocks(F.unsqueeze(-3), shift.gradient(rest, split_pose(x)[1]))

        def density(theta: Tensor) -> Density:
            F, rest = _split(theta, n)
            return cls(MatrixFisher(F), shift.density(rest), manifold.length_scale)

        start, fields = pad(shift.start, (n * n, 0)), WorldSEFields(manifold)
        return replace(shift, density=density, start=start, gradient=gradient, fields=fields)

    @classmethod
    def head(cls, manifold: geoopt.Manifold) -> Head:
        return PoseHead(cls, manifold)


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
        F, rest = _split(input, self.n)
        parts = self.rotation.density(F), self.translation.density(rest)
        return self.family(*parts, self.translation.unit)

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

    def settled(self, input: Tensor, mode: Tensor) -> Tensor:
        R, t = split_pose(mode)
        return make_pose(self.rotation.settled(_split(input, self.n)[0], R), t)

    def with_turn(self, invariant: Tensor, input: Tensor) -> Tensor:
        """A trace of the part that was averaged away is kept: far above rounding, and no more."""
        F, rest = _split(invariant, self.n)
        across = (self.guide(input) - F).detach().flatten(-2)
        size = 1e-4 * torch.linalg.vector_norm(F.detach().flatten(-2), dim=-1, keepdim=True)
        return torch.cat([F.flatten(-2) + size * normalize(across, dim=-1), rest], -1)

    def guide(self, input: Tensor) -> Tensor:
        # The columns across an axis never learn. If they start as zeros, this gives them a turn.
        F = _split(input, self.n)[0]
        return F + 1e-9 * identity_like(F)

    def invariant(self, input: Tensor, axis: Tensor) -> Tensor:
        F, rest = _split(input, self.n)
        return torch.cat([self.rotation.invariant(F, axis).flatten(-2), rest], -1)

    def tempered(self, input: Tensor, temperature: float) -> Tensor | None:
        F, rest = _split(input, self.n)
        rest = self.translation.tempered(rest, temperature)
        return torch.cat([F.flatten(-2) / temperature, rest], -1)

    def label_stencil(self, kernel: Kernel, smoothing: float) -> Stencil:
        return self.rotation.label_stencil(kernel, smoothing)

    def label_constants(self, kernel: Kernel, smoothing: float) -> dict[str, Tensor]:
        return self.rotation.label_constants(kernel, smoothing)

    def label_loss(self, input: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
        (F, rest), (R, t) = _split(input, self.n), split_pose(target)
        return self.rotation.label_loss(F, R, options) + self.translation.label_loss(
            rest, t, options
        )
