"""A second set of fields on SE(N), whose shifts follow the world's axes."""

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import identity_like
from torch_ksd.geometry.adapter.factored import Factored, joined
from torch_ksd.geometry.adapter.pairs import Terms, add_terms
from torch_ksd.geometry.spaces.euclidean import EuclideanFields
from torch_ksd.geometry.spaces.se import SE, SEFields, make_pose, split_pose


class WorldSEFields(SEFields):
    """The fields of SO(N) × Rᴺ, for independent rotations and translations.

    Shifts along the body's axes point every way when the rotations are spread out, so a wide kernel
    averages their scores away.
    """

    def __init__(self, manifold: SE) -> None:
        super().__init__(manifold)
        self.shifts = EuclideanFields(geoopt.Euclidean(ndim=1))

    def fields(self, x: Tensor) -> Tensor:
        body = super().fields(x)
        world = super().fields(identity_like(x))[-self.n :].expand_as(body[..., -self.n :, :, :])
        return torch.cat([body[..., : -self.n, :, :], world], -3)

    def _shift_scores(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self.length_scale * split_pose(gradient + torch.zeros_like(x))[1]

    def flow(self, x: Tensor, coefficients: Tensor) -> Tensor:
        R, t = split_pose(x)
        spin, shift = coefficients[..., : -self.n], coefficients[..., -self.n :]
        return make_pose(self.rotations.flow(R, spin), t + self.length_scale * shift)

    # Fast paths
    def _parts(self, x: Tensor, gradient: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The rotation with its gradient, and the translation with its own, in length scales."""
        (R, t), (spin, shift) = split_pose(x), split_pose(gradient)
        return [R, spin], [t / self.length_scale, shift * self.length_scale]

    def weighted_terms(
        self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor, weights: Tensor
    ) -> Terms:
        (rx, tx), (ry, ty) = self._parts(x, x_gradient), self._parts(y, y_gradient)
        turns = self.rotations.weighted_terms(rx[0], rx[1], ry[0], ry[1], weights[..., :1])
        shifts = self.shifts.weighted_terms(tx[0], tx[1], ty[0], ty[1], weights[..., 1:])
        return add_terms(turns, shifts)

    def factored_terms(
        self, x: Tensor, gradient: Tensor, weights: Tensor, alone: bool
    ) -> Factored | None:
        (R, spin), (t, shift) = self._parts(x, gradient)
        turns = self.rotations.factored_terms(R, spin, weights[:, :1], False)
        return joined([turns, self.shifts.factored_terms(t, shift, weights[:, 1:], False)])
