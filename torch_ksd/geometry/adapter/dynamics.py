"""The free motions that Hamiltonian Monte Carlo alternates with kicks from the score.

The general one follows Killing fields. A field with constant coefficients has constant divergence,
and negating them undoes its flow: all that the leapfrog scheme needs, with no chart or metric.
Tall frames and SPD matrices do better along geodesics, and have their own beside their adapters.
"""

import torch
from torch import Tensor

from torch_ksd._utils import normal_like
from torch_ksd.geometry.adapter.flows import Geometry


class Dynamics:
    """The motion along the fields. Momenta are vectors `(*batch, chains, P)` of energy ½‖·‖².

    Here they are coefficients of the fields, whitened by the covariance of the scores.
    The full covariance is used where there are four chains for each field to estimate it from, and
    otherwise its diagonal.
    """

    def __init__(self, fields: Geometry) -> None:
        self.fields, self.full_mass, self.translation_floor = fields, False, 1.0

    def fit(self, x: Tensor, gradient: Tensor) -> None:
        """Take the scale of the motion from the chains' present scores."""
        scores = self.fields.score(x, gradient)
        scores = scores - scores.mean(-2, keepdim=True)
        chains, count = scores.shape[-2:]
        # No step need exceed a radian. Translations have no such unit, so their bound fades away.
        floor = torch.where(self.fields.unbounded(x), self.translation_floor, 1.0).to(x)
        self.translation_floor = max(self.translation_floor / 4, 1e-24)
        variance = scores.square().mean(-2)
        self.full_mass = 4 * count <= chains
        if self.full_mass:
            mass = scores.mT @ scores / chains + torch.diag_embed(floor + 1e-6 * variance)
            self.whitener = torch.linalg.inv(torch.linalg.cholesky(mass.double())).to(x)
        else:
            self.whitener = (variance + floor).rsqrt().unsqueeze(-2)

    def momentum(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """A fresh standard normal momentum for each chain."""
        shape = (*x.shape[: x.dim() - self.fields.point_ndim], self.whitener.shape[-1])
        return normal_like(x.new_empty(shape), generator)

    def force(self, x: Tensor, gradient: Tensor) -> Tensor:
        """How fast the momentum changes, from the gradient of log p."""
        scores = self.fields.score(x, gradient)
        return scores @ self.whitener.mT if self.full_mass else scores * self.whitener

    def drift(self, x: Tensor, momentum: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The point and the momentum after the time `step`, and the log-Jacobian."""
        move = step * (momentum @ self.whitener if self.full_mass else momentum * self.whitener)
        return self.fields.flow(x, move), momentum, (move * self.fields.divergence(x)).sum(-1)
