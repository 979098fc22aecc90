"""The Riemannian normal family, and the horizontal Stiefel sampler that builds on it."""

from collections.abc import Sequence
from functools import partial

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import pad_right, weighted_mean
from torch_ksd.distributions.families.family import (
    Family,
    Parametrization,
    dimension,
    location_and_scale,
)
from torch_ksd.distributions.parametric import Parameter, parameter, require
from torch_ksd.distributions.sampling.frames import sample_diagonal_fisher
from torch_ksd.distributions.sampling.rejection import (
    NoExactSampler,
    rejection_sample,
    sample_von_mises_fisher,
)
from torch_ksd.geometry import SO, Grassmann, killing_fields, mean_of, nearest_frame


class RiemannianNormal(Family):
    """p(x) ∝ exp(−d(x, mean)²/2σ²), for the manifold's geodesic distance d.

    On SO(3), d is √2 times the angle. On SPD it is the affine-invariant distance. On the Stiefel
    manifold, whose geodesic distance has no closed form, it is the length of the Cayley lift.

    >>> tk.RiemannianNormal(tk.SO(3), torch.eye(3), 0.2).sample(100).shape
    torch.Size([100, 3, 3])

    Args:
        manifold: The space of the points, such as `SO(3)` or `geoopt.Sphere()`.
        mean: The most likely point, `(..., *point)`.
        sigma: The spread σ, in the unit of the distance.
    """

    unimodal = True
    mean: Tensor
    sigma: Tensor

    units = {"mean": "as the points", "sigma": "geodesic distance"}

    def __init__(self, manifold: geoopt.Manifold, mean: Tensor, sigma: Parameter) -> None:
        fields = killing_fields(manifold)
        mean = fields.checked(parameter(mean, 1, "mean"), "mean")
        sigma = parameter(sigma, 0, "sigma")
        require(sigma > 0, "sigma", "positive")
        self.parameters = {"mean": fields.point_ndim, "sigma": 0}
        super().__init__(manifold, mean.shape[-fields.point_ndim :], mean=mean, sigma=sigma)

    @property
    def mode(self) -> Tensor:
        return self.mean

    @property
    def sampled_exactly(self) -> bool:
        return super().sampled_exactly and isinstance(self.manifold, geoopt.Sphere | SO)

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        x, mean, sigma = self.broadcast(x, "mean", "sigma")
        return self.fields.squared_distance(x, mean) / (-2 * sigma.square())

    def gradient(self, x: Tensor) -> Tensor:
        x, mean, sigma = self.broadcast(x, "mean", "sigma")
        gradient = self.fields.distance_gradient(x, mean)
        if gradient is None:
            return super().gradient(x)
        return -gradient / pad_right(sigma.square(), sigma.dim() + self.fields.point_ndim)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        if not self.sampled_exactly:
            raise NoExactSampler
        # A chord is shorter than its arc, so the Fisher density of ‖x − mean‖² is an envelope.
        mean, kappa = self.rows(self.mean, count), self.rows(self.sigma, count).pow(-2)
        n = self.point_shape[0]

        def propose(slots: Tensor) -> tuple[Tensor, Tensor]:
            centre, sharpness = mean[slots], kappa[slots].unsqueeze(-1)
            if isinstance(self.manifold, geoopt.Sphere):
                x = sample_von_mises_fisher(sharpness * centre, generator)
            else:
                x = centre @ sample_diagonal_fisher(sharpness.expand(-1, n), n, generator)
            chord2 = (x - centre).flatten(1).square().sum(-1)
            return x, kappa[slots] * (chord2 - self.fields.squared_distance(x, centre)) / 2

        return rejection_sample(propose, len(mean), self.device, generator)

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """It starts at the Fréchet mean, with the σ that a flat space would give."""
        fields = killing_fields(manifold)
        with torch.no_grad():
            mean = mean_of(fields, x, weights, tolerance=1e-3).mean
            spread = weighted_mean(fields.squared_distance(x, mean.unsqueeze(1)), weights)
        log_sigma = (spread / dimension(fields, mean)).clamp_min(1e-24).log() / 2
        return location_and_scale(fields, mean, log_sigma, partial(cls, manifold))


def sample_horizontal_stiefel(
    mean: Tensor,
    sigma: Parameter,
    sample_shape: int | Sequence[int] = (),
    generator: torch.Generator | None = None,
) -> Tensor:
    """Frames at the end of the horizontal lifts, from `mean`, of Grassmann normal draws.

    This is Proposition 3.2 of Chakraborty and Vemuri. No frame is turned within its own span, so
    the draws have no density on the Stiefel manifold, and are not those of `RiemannianNormal`.

    >>> tk.sample_horizontal_stiefel(torch.eye(4, 2), 0.2, 5).shape
    torch.Size([5, 4, 2])

    Args:
        mean: A frame, `(N, r)`.
        sigma: The spread of the Grassmann normal draws.
        sample_shape: How many draws to make, as a shape.
        generator: The source of random numbers; by default torch's global one.
    """
    subspaces = RiemannianNormal(Grassmann(), mean, sigma)
    x, centre = subspaces.broadcast(subspaces.sample(sample_shape, generator), "mean")
    return x @ nearest_frame(x.mT @ centre.detach())
