"""Poses whose rotation and translation are independent, and their head."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils import accumulator, block_diagonal
from torch_ksd.distributions.density import Density, NaturalParameters
from torch_ksd.distributions.families.family import Family, Parametrization
from torch_ksd.distributions.families.gaussian import Gaussian
from torch_ksd.distributions.families.matrix_fisher import MatrixFisher
from torch_ksd.distributions.product import Independent, common_layout
from torch_ksd.geometry import SE, SO, WorldSEFields, join_blocks, make_pose, split_pose


def split_outputs(input: Tensor, n: int) -> tuple[Tensor, Tensor]:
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
    rotation = property(lambda self: self.parts[0])
    translation = property(lambda self: self.parts[1])

    def __init__(self, rotation: Density, translation: Density, length_scale: float = 1.0) -> None:
        self.parts, self.length_scale = (rotation, translation), length_scale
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

    def peak_covariance(self, mode: Tensor) -> Tensor:
        pairs = zip(self.parts, split_pose(mode), strict=True)
        return block_diagonal(*(part.peak_covariance(x) for part, x in pairs))

    def natural_parameters(self) -> NaturalParameters | None:
        turn, shift = (part.natural_parameters() for part in self.parts)
        if turn is None or shift is None or (turn[0], len(shift[1])) != (MatrixFisher, 2):
            return None
        if any(part.batch_shape != self.batch_shape for part in self.parts):
            return None

        def density(F: Tensor, *rest: Tensor) -> Density:
            return RotationTranslation(MatrixFisher(F), shift[0](*rest), self.length_scale)

        return density, (*turn[1], *shift[1])

    def _moved(self, left: Tensor, right: Tensor) -> Density:
        """The two parts stay independent unless the origin moves within the body."""
        (A, a), (B, b), own = split_pose(left), split_pose(right), self.translation
        if type(own) is not Gaussian or b.requires_grad or b.any():
            return super()._moved(left, right)
        root = (A @ own.precision_root).to(accumulator(A))
        root = torch.linalg.cholesky(root @ root.mT).to(A.dtype)
        shift = Gaussian((A @ own.mean.unsqueeze(-1)).squeeze(-1) + a, precision_root=root)
        return RotationTranslation(self.rotation.transform(A, B), shift, self.length_scale)

    def restretched(self, scales: Tensor, shift: Tensor, length_scale: float) -> Density:
        mean, root = self.translation.mean, self.translation.precision_root
        own = Gaussian((mean + shift) * scales, precision_root=root / scales.unsqueeze(-1))
        return RotationTranslation(self.rotation, own, length_scale)

    @classmethod
    def manifold_for(cls, shape: Sequence[int]) -> geoopt.Manifold | None:
        return SE(shape[-1] - 1)

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """θ is F, then the Gaussian's. The shifts follow the world's axes, as the parts do."""
        n = x.shape[-1] - 1
        shift: Any = Gaussian.parametrize(split_pose(x)[1], weights, Gaussian.default_manifold)

        def gradient(theta: Tensor, x: Tensor) -> Tensor:
            F, rest = split_outputs(theta, n)
            return join_blocks(F.unsqueeze(-3), shift.gradient(rest, split_pose(x)[1]))

        def density(theta: Tensor) -> Density:
            F, rest = split_outputs(theta, n)
            return cls(MatrixFisher(F), shift.density(rest), manifold.length_scale)

        start, fields = pad(shift.start, (n * n, 0)), WorldSEFields(manifold)
        return replace(shift, density=density, start=start, gradient=gradient, fields=fields)
