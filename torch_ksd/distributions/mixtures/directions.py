"""Components on the sphere and the circle, each a heavy-tailed von Mises-Fisher density.

A vector is the point itself, the root is the one number √κ, and the distance is δ = κ |x − c|².
"""

import math

import torch
from torch import Tensor

from torch_ksd._utils import identity_like, normal_like, pick
from torch_ksd.distributions.families.von_mises_fisher import direction
from torch_ksd.distributions.mixtures.components import (
    Components,
    ComponentSpace,
    bounded_root,
    exact_df,
    with_offset,
)
from torch_ksd.distributions.sampling.rejection import rejection_sample


def _from_plane(centres: Tensor, plane: Tensor) -> Tensor:
    """The directions that have these stereographic coordinates about the `centres`."""
    tan2 = plane.square().sum(-1, keepdim=True)
    return ((1 - tan2) * centres + 2 * plane) / (1 + tan2)


class _Directions(ComponentSpace):
    """What the two spaces share. A component's outputs are its direction, then its size."""

    def cosines(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b.mT

    def offsets(self, x: Tensor, centres: Tensor) -> Tensor:
        frame = self.frame(x)
        # The nudge gives an exact antipode, which has no direction, the first that there is.
        along = (frame * centres.unsqueeze(-2)).sum(-1).add((frame @ frame.mT).sum(-1), alpha=1e-12)
        sin = torch.linalg.vector_norm(along, dim=-1, keepdim=True).clamp_min(1e-18)
        return along * (torch.atan2(sin, (x * centres).sum(-1, keepdim=True)) / sin)

    def whiteners(self, centres: Tensor, roots: Tensor) -> Tensor:
        return roots * identity_like(centres)

    def second_moments(self, x: Tensor, parts: Components) -> Tensor:
        # ν/(ν − 2)/κ, capped as the von Mises-Fisher and von Mises heads cap theirs.
        precision = parts.roots.square() * ((parts.df - 2) / parts.df)[..., None, None]
        frame, damping = self.frame(x), self.dimension / 4
        covariance = frame @ frame.mT / (precision + damping)
        return with_offset(covariance, self.offsets(x, parts.centres), damping * covariance)

    def draw(self, parts: Components, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        """By rejection from (1 + δ/ν)^−d: uniform points, shrunk in the stereographic plane."""

        def propose(slots: Tensor) -> tuple[Tensor, Tensor]:
            centres, df = parts.centres[chosen[slots]], parts.df[chosen[slots], None]
            rate = 4 * parts.roots[chosen[slots], 0].square() / df
            uniform = self.project(normal_like(centres, generator))
            height = (uniform * centres).sum(-1, keepdim=True)
            plane = (uniform - height * centres) / (1 + height) * (1 + rate).rsqrt()
            tan2 = plane.square().sum(-1, keepdim=True)  # of half the angle from the centre
            log_chance = (self.dimension - df) / 2 * (rate * tan2 / (1 + tan2)).log1p()
            return _from_plane(centres, plane), log_chance[:, 0]

        return rejection_sample(propose, len(chosen), chosen.device, generator)

    def stepped(self, x: Tensor, steps: Tensor) -> Tensor:
        return _from_plane(x, (steps.unsqueeze(-2) @ self.frame(x)).squeeze(-2) / 2)

    def factors(self, roots: Tensor) -> Tensor:
        return roots * torch.eye(self.coordinates, dtype=roots.dtype, device=roots.device)

    def roots_of(self, precisions: Tensor, centres: Tensor) -> Tensor:
        """A component is round, so it takes the mean of the variances."""
        frame = self.frame(centres)
        projector = frame @ frame.mT
        values = torch.linalg.eigvalsh(projector @ precisions @ projector)[..., -self.dimension :]
        return (1 / values.clamp_min(self.least_precision)).mean(-1).rsqrt()[..., None, None]

    def standardised(self, parts: Components, x: Tensor) -> tuple[Tensor, Tensor]:
        z = self.residuals(self.whiteners(parts.centres, parts.roots), parts.centres, x)
        return self.frame(parts.centres) @ z, z.square().sum(2)

    def scattered(self, parts: Components, chosen: Tensor, noise: Tensor) -> Tensor:
        centres, kappa = pick(parts.centres, chosen), pick(parts.roots, chosen)[..., 0].square()
        way = direction((noise.unsqueeze(-2) @ self.frame(centres)).squeeze(-2))
        length = torch.linalg.vector_norm(noise, dim=-1, keepdim=True)
        return _from_plane(centres, way * length * (4 * kappa + self.scatter_df).rsqrt())

    def read(
        self, entries: Tensor, log_size: Tensor, rest: Tensor, anchors: Tensor
    ) -> tuple[Tensor, Tensor]:
        return direction(entries), bounded_root(log_size).unsqueeze(-1)

    def stein_terms(
        self, centres: Tensor, roots: Tensor, x: Tensor, whiten: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        kappa, chord2 = roots[..., 0, 0].square(), (x.unsqueeze(1) - centres).square().sum(-1)
        weighted = kappa / (kappa.detach() + 1) if whiten else kappa
        sin2, cos = chord2 * (1 - chord2 / 4), 1 - chord2 / 2
        return kappa.detach() * chord2, weighted * kappa * sin2, -self.dimension * weighted * cos


class Sphere(_Directions):
    def __init__(self) -> None:
        super().__init__([3], 2, 4)
        self.coordinates, self.scatter_df = 3, 2.0

    def moved(self, parts: Components, left: Tensor | None, right: Tensor | None) -> Components:
        centres = parts.centres if left is None else (left @ parts.centres.unsqueeze(-1))[..., 0]
        return Components(parts.log_weights, centres, parts.roots, parts.df)

    def advanced(self, parts: Components, step: Tensor) -> Components:
        """The direction is fixed in the world, as gravity is, and seen from a body that turns."""
        return self.moved(parts, step.mT, None)

    def frame(self, x: Tensor) -> Tensor:
        return identity_like(x) - x.unsqueeze(-1) * x.unsqueeze(-2)

    def ball_volume(self, angle: float) -> float:
        return math.sin(angle / 2) ** 2

    def log_volumes(self, roots: Tensor, df: Tensor) -> Tensor:
        # The squared chord of a uniform point is uniform between 0 and 4.
        kappa = roots[..., 0, 0].square()
        return (-torch.expm1(-df / 2 * (4 * kappa / df).log1p()) / (2 * kappa)).log()

    def anchors(self, count: int) -> tuple[Tensor, float]:
        """A Fibonacci spiral: equal steps in height, and the golden angle between neighbours."""
        steps = torch.arange(count, dtype=torch.float64, device="cpu") + 0.5
        height, angle = 1 - 2 * steps / count, steps * math.pi * (3 - 5**0.5)
        radius = (1 - height.square()).sqrt()
        return torch.stack([radius * angle.cos(), radius * angle.sin(), height], -1), 2 / count**0.5


class Circle(_Directions):
    def __init__(self) -> None:
        super().__init__([1], 1, 3)

    def vectors(self, points: Tensor) -> Tensor:
        return torch.cat([points.cos(), points.sin()], -1)

    def points(self, vectors: Tensor) -> Tensor:
        return torch.atan2(vectors[..., 1:], vectors[..., :1])

    def frame(self, x: Tensor) -> Tensor:
        return torch.cat([-x[..., 1:], x[..., :1]], -1).unsqueeze(-2)

    def moved(self, parts: Components, left: Tensor | None, right: Tensor | None) -> Components:
        angles = self.points(parts.centres)
        angles = angles if left is None else angles + left
        angles = angles if right is None else angles + right
        return Components(parts.log_weights, self.vectors(angles), parts.roots, parts.df)

    def step_sizes(self, step: Tensor) -> Tensor:
        return torch.cat([torch.atan2(step.sin(), step.cos()).abs(), 0 * step], -1)

    def inverted(self, parts: Components) -> Components:
        centres = self.vectors(-self.points(parts.centres))
        return Components(parts.log_weights, centres, parts.roots, parts.df)

    def ball_volume(self, angle: float) -> float:
        return angle / math.pi

    def log_volumes(self, roots: Tensor, df: Tensor) -> Tensor:
        # In the half angle's cosine and sine, 1 + δ/ν = xᵀB⁻¹x for B = diag(1, b).
        df = exact_df(df)
        b = 1 / (1 + 4 * roots[..., 0, 0].square() / df)
        return b.log() / 2 + self.log_projective_mean([b, 0 * b, 0 * b], df)

    def anchors(self, count: int) -> tuple[Tensor, float]:
        angles = torch.arange(count, dtype=torch.float64, device="cpu") * (2 * math.pi / count)
        return self.vectors(angles.unsqueeze(-1)), math.pi / count
