"""Components on SE(3): a rotation's component, and a translation that shares its heavy tail.

A vector is the quaternion and then the translation. The root is [[A, U], [0, B]], with B lower
triangular, and any 6 × 6 precision has such a factor. For a turn ω and a shift s,

    δ = |Aᵀω|² + |Bᵀs + Uᵀω|².

So given the turn, the translation's mean is moved by −B⁻ᵀUᵀω. That keeps volumes, and the marginal
of the rotation is the same Student density as on SO(3). In the second term ω is the axis times the
sine of the angle, which is smooth at half a turn. A `MixtureHead` gives U = 0.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils import (
    block_diagonal,
    constant,
    identity_like,
    lower_inverse,
    normal_like,
    pick,
)
from torch_ksd.distributions.mixtures.components import (
    Components,
    ComponentSpace,
    affine_residuals,
    exact_df,
    squared_lengths,
)
from torch_ksd.distributions.mixtures.rotations import Rotations, triangular_root
from torch_ksd.distributions.sampling.rejection import sample_gamma
from torch_ksd.geometry import SE, make_pose, motions_of, moved_pose_covariance, split_pose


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
        self.bend = self.rotations.bend
        # The translation's log-normaliser for each `exact_df`, listed since ONNX has no lgamma.
        logs = [
            1.5 * math.log(math.pi * df) + math.lgamma(df / 2 + 1.5) - math.lgamma(df / 2 + 3)
            for df in (1, 3, 7, 15)
        ]
        self.log_students = torch.tensor(logs, dtype=torch.float64, device="cpu")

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
        return block_diagonal(self.rotations.frame(x[..., :4]), identity_like(x[..., 4:]))

    def offsets(self, x: Tensor, centres: Tensor) -> Tensor:
        turns = self.rotations.offsets(x[..., :4], centres[..., :4])
        return torch.cat([turns, centres[..., 4:] - x[..., 4:]], -1)

    def close(self, centres: Tensor, roots: Tensor, x: Tensor, angle: float) -> Tensor:
        """The translations must also agree, to within three of the component's deviations."""
        shifts = affine_residuals(roots[..., 3:, 3:].mT, centres[..., 4:], x[..., 4:])
        return (self.cosines(centres, x) > math.cos(angle)) & (shifts.square().sum(2) < 9)

    def project(self, x: Tensor) -> Tensor:
        return torch.cat([self.rotations.project(x[..., :4]), x[..., 4:]], -1)

    def ball_volume(self, angle: float) -> float:
        return self.rotations.ball_volume(angle)

    def whiteners(self, centres: Tensor, roots: Tensor) -> Tensor:
        turn = self.rotations.whiteners(centres[..., :4], roots[..., :3, :])
        return torch.cat([turn, pad(roots[..., 3:, 3:].mT, [0, 0, 3, 0])], -1)

    def _halves(self, whiteners: Tensor, centres: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The `residuals` of the turn, and those of the shift."""
        q, shape = x[..., :4].mT, [centres.shape[1], 3]
        turns = (whiteners[..., :3, :4].flatten(1, 2) @ q).unflatten(1, shape)
        levers = (whiteners[..., 3:, :4].flatten(1, 2) @ q).unflatten(1, shape)
        shifts = affine_residuals(whiteners[..., 3:, 4:], centres[..., 4:], x[..., 4:])
        return turns, shifts.addcmul(levers, (centres[..., :4] @ q).unsqueeze(2))

    def residuals(self, whiteners: Tensor, centres: Tensor, x: Tensor) -> Tensor:
        return torch.cat(list(self._halves(whiteners, centres, x)), 2)

    def distances(self, whiteners: Tensor, centres: Tensor, x: Tensor) -> Tensor:
        turns, shifts = self._halves(whiteners, centres, x)
        return squared_lengths(turns) + squared_lengths(shifts)

    def log_volumes(self, roots: Tensor, df: Tensor) -> Tensor:
        return self.rotations.log_volumes(roots[..., :3, :3], df)

    def log_normalizers(self, roots: Tensor, df: Tensor) -> Tensor:
        df = exact_df(df)
        student = constant(self.log_students, df)[(df + 1.5).log2().long() - 1]
        log_roots = roots.diagonal(0, -2, -1)[..., 3:].log().sum(-1)
        return self.log_volumes(roots, df) + student - log_roots

    def second_moments(self, x: Tensor, parts: Components) -> Tensor:
        inverse = lower_inverse(parts.roots[..., 3:, 3:])
        own = (parts.df / (parts.df - 2))[..., None, None] * inverse.mT @ inverse
        angles = self.rotations.second_moments(x[..., :4], rotation_part(parts))
        spread = self.rotations.second_moments(parts.centres[..., :4], rotation_part(parts))
        lever = -parts.roots[..., :3, 3:] @ inverse
        turn, shift = self.offsets(x, parts.centres).unsqueeze(-1).chunk(2, -2)
        across, shifts = spread @ lever + turn * shift.mT, lever.mT @ spread @ lever + own
        lower = torch.cat([across.mT, shifts + shift * shift.mT], -1)
        return torch.cat([torch.cat([angles, across], -1), lower], -2)

    def draw(self, parts: Components, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        """Given the rotation, the translation is Student's t with ν + 3 degrees of freedom."""
        turns = rotation_part(parts)
        q, df = self.rotations.draw(turns, chosen, generator), parts.df[chosen]
        whiteners = self.rotations.whiteners(turns.centres, parts.roots[:, :3])[chosen]
        turn, lever = (whiteners * q.unsqueeze(1)).sum(-1).chunk(2, -1)
        scale = ((df + turn.square().sum(-1)) / (2 * sample_gamma((df + 3) / 2, generator))).sqrt()
        noise = normal_like(q[:, :3], generator) * scale.unsqueeze(-1)
        noise = noise - lever * (turns.centres[chosen] * q).sum(-1, keepdim=True)
        shift = (noise.unsqueeze(-1) * lower_inverse(parts.roots[:, 3:, 3:])[chosen]).sum(1)
        return torch.cat([q, parts.centres[chosen, 4:] + shift], -1)

    def centred(self, centres: Tensor, log_weights: Tensor) -> Tensor:
        return centres - pad(pick(centres, log_weights.argmax(1, keepdim=True))[..., 4:], [4, 0])

    def roots_of(self, precisions: Tensor, centres: Tensor) -> Tensor:
        B = torch.linalg.cholesky(precisions[..., 3:, 3:])
        U = precisions[..., :3, 3:] @ lower_inverse(B).mT
        A = self.rotations.roots_of(precisions[..., :3, :3] - U @ U.mT, centres)
        return block_diagonal(A, B) + pad(U, [3, 0, 0, 3])

    def standardised(self, parts: Components, x: Tensor) -> tuple[Tensor, Tensor]:
        turns, shifts = self._halves(self.whiteners(parts.centres, parts.roots), parts.centres, x)
        z = torch.cat(
            [turns * (parts.centres[..., :4] @ x[..., :4].mT).sign().unsqueeze(2), shifts], 2
        )
        return z, z.square().sum(2)

    def scattered(self, parts: Components, chosen: Tensor, noise: Tensor) -> Tensor:
        q = self.rotations.scattered(rotation_part(parts), chosen, noise[:, :3])
        whiteners = self.rotations.whiteners(parts.centres[..., :4], parts.roots[..., :3, :])
        turn, lever = (pick(whiteners, chosen) * q.unsqueeze(2)).sum(-1).chunk(2, -1)
        scale = ((1 + turn.square().sum(-1)) / (1 + noise[:, :3].square().sum(-1))).sqrt()
        centres = pick(parts.centres, chosen)
        own = noise[:, 3:] * scale.unsqueeze(-1) - lever * (centres[..., :4] * q).sum(-1, True)
        shift = (own.unsqueeze(-1) * pick(lower_inverse(parts.roots[..., 3:, 3:]), chosen)).sum(2)
        return torch.cat([q, centres[..., 4:] + shift], -1)

    def moved(self, parts: Components, left: Tensor | None, right: Tensor | None) -> Components:
        """On the right this is not exact, since a turn swings the new origin on an arc."""
        x, covariances = self.points(parts.centres), self.covariances(parts.roots)
        left = identity_like(x) if left is None else left
        right = identity_like(x) if right is None else right
        return self._rebuilt(
            parts, left @ x @ right, moved_pose_covariance(x, covariances, left, right)
        )

    def inverted(self, parts: Components) -> Components:
        """Nor is this."""
        x, motions = self.points(parts.centres), motions_of(SE(3), None)
        covariances = motions.inverse_covariance(x, self.covariances(parts.roots))
        return self._rebuilt(parts, motions.inverse(x), covariances)

    def _rebuilt(self, parts: Components, points: Tensor, covariances: Tensor) -> Components:
        centres = self.vectors(points)
        roots = self.roots_of(covariances.inverse(), centres)
        return Components(parts.log_weights, centres, roots, parts.df)

    def background(self, parts: Components) -> tuple[Tensor, Tensor]:
        """Its translation has the mixture's mean, and ten times its root-mean-square spread."""
        weights, shifts = parts.log_weights.softmax(1).unsqueeze(1), parts.centres[..., 4:]
        mean, (turn, root) = weights @ shifts, self.rotations.background(rotation_part(parts))
        own = lower_inverse(parts.roots[..., 3:, 3:]).square().sum([-2, -1])
        variance = weights @ (own + (shifts - mean).square().sum(-1)).unsqueeze(2)
        spread = identity_like(mean) * (100 * variance.unsqueeze(-1)).rsqrt()
        return torch.cat([turn, mean], -1), block_diagonal(root, spread)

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
            block_diagonal(roots, shifts / self.length_scale),
        )

    def free_to_turn(self, roots: Tensor, axis: Tensor) -> Tensor:
        turn = self.rotations.free_to_turn(roots[..., :3, :3], axis)
        return block_diagonal(turn, roots[..., 3:, 3:])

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
