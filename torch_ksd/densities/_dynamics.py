"""The free motions that Hamiltonian Monte Carlo alternates with kicks from the score.

The general one follows Killing fields. A field with constant coefficients has constant divergence,
and negating them undoes its flow: all that the leapfrog scheme needs, with no chart or metric.
Two kinds of space do better along geodesics.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_ksd._tensors import matrix_exp, normal_like, symmetric
from torch_ksd.manifolds.fields import KillingFields
from torch_ksd.manifolds.spd import SPDFields
from torch_ksd.manifolds.sphere import SphereFields
from torch_ksd.manifolds.stiefel import FrameFields, frame_geodesic

_MOST_ROWS = 12  # frames with more rows have too many fields


class Dynamics(ABC):
    """Momenta are flat vectors `(*batch, chains, P)` with kinetic energy ½‖·‖²."""

    whitener: Tensor

    @abstractmethod
    def fit(self, x: Tensor, gradient: Tensor) -> None:
        """Take the scale of the motion from the chains' present scores."""

    @abstractmethod
    def momentum(self, x: Tensor, generator: torch.Generator | None) -> Tensor: ...

    @abstractmethod
    def force(self, x: Tensor, gradient: Tensor) -> Tensor: ...

    @abstractmethod
    def drift(self, x: Tensor, momentum: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The point and momentum after time `step`, and the log-Jacobian."""


class _FieldDynamics(Dynamics):
    """Momenta are coefficients of the fields, whitened by the covariance of the scores."""

    def __init__(self, fields: KillingFields) -> None:
        self.fields = fields
        self.full = False
        self.guess = 1.0

    def fit(self, x: Tensor, gradient: Tensor) -> None:
        scores = self.fields.score(x, gradient)
        scores = scores - scores.mean(-2, keepdim=True)
        chains, count = scores.shape[-2:]
        # No step need exceed a radian. Translations have no such unit, so their bound fades away.
        floor = torch.where(self.fields.unbounded(x), self.guess, 1.0).to(x)
        self.guess = max(self.guess / 4, 1e-24)
        variance = scores.square().mean(-2)
        self.full = 4 * count <= chains
        if self.full:
            mass = scores.mT @ scores / chains + torch.diag_embed(floor + 1e-6 * variance)
            self.whitener = torch.linalg.inv(torch.linalg.cholesky(mass.double())).to(x)
        else:
            self.whitener = (variance + floor).rsqrt().unsqueeze(-2)

    def momentum(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        shape = (*x.shape[: x.dim() - self.fields.point_ndim], self.whitener.shape[-1])
        return normal_like(x.new_empty(shape), generator)

    def force(self, x: Tensor, gradient: Tensor) -> Tensor:
        scores = self.fields.score(x, gradient)
        return scores @ self.whitener.mT if self.full else scores * self.whitener

    def drift(self, x: Tensor, momentum: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        move = step * (momentum @ self.whitener if self.full else momentum * self.whitener)
        return self.fields.flow(x, move), momentum, (move * self.fields.divergence(x)).sum(-1)


class _FrameDynamics(Dynamics):
    """Momenta are tangent vectors of a frame, at a cost linear in its size (Byrne and Girolami)."""

    def __init__(self, fields: FrameFields, shape: torch.Size) -> None:
        self.fields, self.shape = fields, shape

    def _frames(self, x: Tensor) -> Tensor:
        return x if len(self.shape) == 2 else x.unsqueeze(-1)

    def _tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        return self.fields.tangent_part(self._frames(x), self._frames(vector)).flatten(-2)

    def fit(self, x: Tensor, gradient: Tensor) -> None:
        variance = self._tangent(x, gradient).square().mean((-2, -1), keepdim=True)
        self.whitener = (variance + self.shape[0]).rsqrt()

    def momentum(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        return self._tangent(x, normal_like(x, generator))

    def force(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self.whitener * self._tangent(x, gradient)

    def drift(self, x: Tensor, momentum: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        frames, time = self._frames(x), step * self.whitener
        point, velocity = frame_geodesic(frames, (time * momentum).view(frames.shape))
        return point.view(x.shape), velocity.flatten(-2) / time, x.new_zeros(())


class _SPDDynamics(Dynamics):
    """Momenta are symmetric matrices in the frame of each point's own Cholesky factor.

    One mass for the fields cannot suit both nearly singular and well-conditioned matrices.
    """

    def _local(self, x: Tensor, gradient: Tensor) -> Tensor:
        root = torch.linalg.cholesky(x)
        return symmetric(root.mT @ gradient @ root).flatten(-2)

    def fit(self, x: Tensor, gradient: Tensor) -> None:
        self.whitener = (2 * self._local(x, gradient).square().mean((-2, -1), True) + 0.25).rsqrt()

    def momentum(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        return symmetric(normal_like(x, generator)).flatten(-2)

    def force(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self.whitener * self._local(x, gradient)

    def drift(self, x: Tensor, momentum: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        half_way = matrix_exp((step * self.whitener * momentum).view(x.shape) / 2)
        carried = torch.linalg.cholesky(x) @ half_way
        point = symmetric(carried @ carried.mT)
        turn = torch.linalg.solve_triangular(
            torch.linalg.cholesky_ex(point)[0], carried, upper=False
        )
        return point, (turn @ momentum.view(x.shape) @ turn.mT).flatten(-2), x.new_zeros(())


def choose_dynamics(fields: KillingFields, point_shape: torch.Size) -> Dynamics:
    frames = fields.frames if isinstance(fields, SphereFields) else fields
    if isinstance(frames, FrameFields) and point_shape[0] > _MOST_ROWS:
        return _FrameDynamics(frames, point_shape)
    return _SPDDynamics() if isinstance(fields, SPDFields) else _FieldDynamics(fields)
