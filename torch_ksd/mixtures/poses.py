"""Components on SE(3): a rotation's component, and a translation that shares its heavy tail.

A vector is the quaternion and then the translation, and the distance is the sum of the two parts'.
The marginal of the rotation is therefore the same Student density as on SO(3).
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._linalg import lower_inverse
from torch_ksd._tensors import identity_like, normal_like
from torch_ksd.manifolds.se import make_pose, split_pose
from torch_ksd.mixtures.rotations import Rotations, triangular_root
from torch_ksd.mixtures.space import Components, ComponentSpace
from torch_ksd.sampling.rejection import sample_gamma


def _block_diagonal(a: Tensor, b: Tensor) -> Tensor:
    return pad(a, [0, b.shape[-1], 0, b.shape[-2]]) + pad(b, [a.shape[-1], 0, a.shape[-2], 0])


def rotation_part(parts: Components) -> Components:
    """The components of the rotation's marginal."""
    return Components(parts.log_weights, parts.centres[..., :4], parts.roots[..., :3, :3], parts.df)


class Poses(ComponentSpace):
    """A rotation's outputs, then three for the translation and seven for its precision.

    Translations are predicted in units of `length_scale`.
    """

    def __init__(self, length_scale: float) -> None:
        super().__init__([4, 4], 6, 26)
        self.rotations, self.length_scale = Rotations(), length_scale

    def vectors(self, points: Tensor) -> Tensor:
        rotation, translation = split_pose(points)
        return torch.cat([self.rotations.vectors(rotation), translation], -1)

    def points(self, vectors: Tensor) -> Tensor:
        return make_pose(self.rotations.points(vectors[..., :4]), vectors[..., 4:])

    def embed(self, vectors: Tensor) -> Tensor:
        return self.rotations.embed(vectors[..., :4])

    def cosines(self, a: Tensor, b: Tensor) -> Tensor:
        return self.rotations.cosines(a[..., :4], b[..., :4])

    def frame(self, x: Tensor) -> Tensor:
        return _block_diagonal(self.rotations.frame(x[..., :4]), identity_like(x[..., 4:]))

    def offsets(self, x: Tensor, centres: Tensor) -> Tensor:
        turns = self.rotations.offsets(x[..., :4], centres[..., :4])
        return torch.cat([turns, centres[..., 4:] - x[..., 4:]], -1)

    def close(self, centres: Tensor, roots: Tensor, x: Tensor, angle: float) -> Tensor:
        """The translations must also agree, to within three of the component's deviations."""
        shifts = self.distances(roots[..., 3:, 3:].mT, centres[..., 4:], x[..., 4:])
        return (self.cosines(centres, x) > math.cos(angle)) & (shifts < 9)

    def project(self, x: Tensor) -> Tensor:
        return torch.cat([self.rotations.project(x[..., :4]), x[..., 4:]], -1)

    def ball_volume(self, angle: float) -> float:
        return self.rotations.ball_volume(angle)

    def whiteners(self, centres: Tensor, roots: Tensor) -> Tensor:
        turn = self.rotations.whiteners(centres[..., :4], roots[..., :3, :3])
        return _block_diagonal(turn, roots[..., 3:, 3:].mT)

    def log_volumes(self, roots: Tensor, df: Tensor) -> Tensor:
        return self.rotations.log_volumes(roots[..., :3, :3], df)

    def log_normalizers(self, roots: Tensor, df: Tensor) -> Tensor:
        student = 1.5 * (math.pi * df).log() + (df / 2 + 1.5).lgamma() - (df / 2 + 3).lgamma()
        log_roots = roots.diagonal(0, -2, -1)[..., 3:].log().sum(-1)
        return self.log_volumes(roots, df) + student - log_roots

    def second_moments(self, x: Tensor, parts: Components) -> Tensor:
        inverse = lower_inverse(parts.roots[..., 3:, 3:])
        own = (parts.df / (parts.df - 2))[..., None, None] * inverse.mT @ inverse
        angles = self.rotations.second_moments(x[..., :4], rotation_part(parts))
        turn, shift = self.offsets(x, parts.centres).unsqueeze(-1).chunk(2, -2)
        upper = torch.cat([angles, turn * shift.mT], -1)
        return torch.cat([upper, torch.cat([shift * turn.mT, own + shift * shift.mT], -1)], -2)

    def draw(self, parts: Components, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        """Given the rotation, the translation is Student's t with ν + 3 degrees of freedom."""
        turns = rotation_part(parts)
        q, df = self.rotations.draw(turns, chosen, generator), parts.df[chosen]
        whiteners = self.rotations.whiteners(turns.centres, turns.roots)[chosen]
        distance = (whiteners * q.unsqueeze(1)).sum(-1).square().sum(-1)
        scale = ((df + distance) / (2 * sample_gamma((df + 3) / 2, generator))).sqrt()
        noise = normal_like(q[:, :3], generator) * scale.unsqueeze(-1)
        shift = (noise.unsqueeze(-1) * lower_inverse(parts.roots[:, 3:, 3:])[chosen]).sum(1)
        return torch.cat([q, parts.centres[chosen, 4:] + shift], -1)

    def anchors(self, count: int) -> tuple[Tensor, float]:
        return self.rotations.anchors(count)

    def read(
        self, entries: Tensor, log_size: Tensor, rest: Tensor, anchors: Tensor
    ) -> tuple[Tensor, Tensor]:
        centres, roots = self.rotations.read(entries, log_size, rest[..., :6], anchors)
        # An anchored component only corrects the free one's translation, which sees every label.
        free = rest[:, :1, 6:]
        moved = torch.cat([free, free.add(rest[:, 1:, 6:], alpha=0.5)], 1)
        means, size, stretch, below = moved.split([3, 1, 3, 3], -1)
        # Between 1e-5 and 1e5 length scales, so that no square leaves the range of float32.
        diagonal = (size / 2).add(stretch, alpha=0.125).clamp(-11.5, 11.5).exp()
        shifts = triangular_root(diagonal, below.clamp(-100, 100), self.rotations.below)
        return (
            torch.cat([centres, means * self.length_scale], -1),
            _block_diagonal(roots, shifts / self.length_scale),
        )

    def free_to_turn(self, roots: Tensor, axis: Tensor) -> Tensor:
        turn = self.rotations.free_to_turn(roots[..., :3, :3], axis)
        return _block_diagonal(turn, roots[..., 3:, 3:])

    def facing(self, centres: Tensor, axis: Tensor) -> Tensor:
        return torch.cat([self.rotations.facing(centres[..., :4], axis), centres[..., 4:]], -1)

    def stein_terms(
        self, centres: Tensor, roots: Tensor, x: Tensor, whiten: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        distance, square, divergence = self.rotations.stein_terms(
            centres[..., :4], roots[..., :3, :3], x[..., :4], whiten
        )
        # As in the Gaussian head W is Λ⁻¹ undamped, since a damping would need a unit of length.
        root, residual = roots[..., 3:, 3:], (x[:, None, 4:] - centres[..., 4:]).unsqueeze(-1)
        seen = lower_inverse(root.detach()) @ root if whiten else root * self.length_scale
        return (
            distance + (root.detach().mT @ residual).square().sum([-2, -1]),
            square + (seen @ (root.mT @ residual)).square().sum([-2, -1]),
            divergence - seen.square().sum([-2, -1]),
        )
