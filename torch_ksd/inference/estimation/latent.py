"""KSD-EM for any latent variable that a finite set of nodes can stand for."""

import copy
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._utils import normalised
from torch_ksd.distributions import Density, RiemannianNormal
from torch_ksd.geometry import killing_fields, one_sample, widths
from torch_ksd.inference.estimation.energy import minimise
from torch_ksd.stein.dense import SteinKernel, pair_mass
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.sample import Sample
from torch_ksd.stein.statistics import statistic_of


class LatentModel(nn.Module):
    """p(x) = Σ_m p(z_m) p(x | z_m), over M nodes: a quadrature grid, or importance draws."""

    def conditionals(self) -> Density:
        """The batch of M densities p(x | z_m), differentiable in the parameters."""
        raise NotImplementedError("a LatentModel subclass must define conditionals")

    def log_prior(self) -> Tensor:
        """log p(z_m), `(M,)`, up to a constant."""
        raise NotImplementedError("a LatentModel subclass must define log_prior")

    def log_normalizers(self) -> Tensor:
        """The conditionals' log-normalisers `(M,)` up to a constant: zeros if z only moves them."""
        return self.conditionals().log_normalizer


class LatentFit(NamedTuple):
    """The result of `latent_ksd_em`."""

    model: LatentModel
    responsibilities: Tensor
    """The posterior over the nodes, `(n, M)`."""
    converged: bool
    steps: int


class _SharedWidth(SteinKernel):
    """One kernel width for all nodes, since that of a node with one point would be zero."""

    def factor_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        factors = super().factor_weights(x, weights)
        trust = normalised(pair_mass(weights))
        if not (self.automatic and trust.any()):
            return factors
        return (1 / (trust @ (1 / factors))).expand_as(factors)


def latent_ksd_em(
    model: LatentModel,
    x: Tensor,
    weights: Tensor | None = None,
    kernel: Kernel | None = None,
    *,
    max_steps: int = 100,
    tolerance: float = 1e-3,
) -> LatentFit:
    """A trained copy of `model`, fitted to one sample `x` `(n, *point)`.

    The M-step minimises the KSD of the complete data, with the operator acting on x and a kernel
    that tells the nodes apart, plus the prior's cross-entropy. It stops when a step moves the
    posteriors by less than `tolerance` in total variation, on average.

    >>> x = tk.VonMisesFisher([0.0, 0.0, 50.0]).sample(60)
    >>> start = tk.principal_geodesics(geoopt.Sphere(), x, components=1)
    >>> model = tk.ProbabilisticPGA(geoopt.Sphere(), start.mean, 0.1 * start.directions, 0.1, 7)
    >>> tk.latent_ksd_em(model, x, max_steps=2).responsibilities.shape
    torch.Size([60, 7])

    Args:
        model: The `LatentModel`, at its starting parameters.
        x: One sample, `(n, *point)`.
        weights: Non-negative weights `(n,)` of the points.
        kernel: The M-step's; by default a Gaussian that follows the sample.
        max_steps: The most iterations to take.
        tolerance: The change in the posteriors at which it stops.
    """
    model = copy.deepcopy(model)
    p = model.conditionals()
    x, weights = one_sample(p.fields, x, weights)
    if len(p.batch_shape) != 1:
        raise ValueError(f"the conditionals must have one batch axis, got {list(p.batch_shape)}")
    if max_steps < 1:
        raise ValueError(f"max_steps must be at least 1, got {max_steps}")
    weights, stein = weights.to(p.dtype), _SharedWidth(p.fields, kernel, widths.MULTIMODAL_FIT)
    points = x.to(p.dtype).expand(*p.batch_shape, *x.shape)

    def posterior() -> Tensor:
        with torch.no_grad():
            offsets = (model.log_prior() - model.log_normalizers()).unsqueeze(-1)
            return (model.conditionals().unnormalized_log_prob(points) + offsets).softmax(0)

    def parts() -> tuple[Tensor, Tensor]:
        joint = responsibilities * weights
        mass = joint.sum(-1)
        gradient = model.conditionals().gradient(points)
        values = statistic_of(stein, Sample(points, gradient, joint))
        return mass.square() @ values, -mass @ model.log_prior().log_softmax(0)

    def objective() -> Tensor:
        discrepancy, surprise = parts()
        return discrepancy / unit + surprise

    responsibilities = posterior()
    for step in range(1, max_steps + 1):
        unit = parts()[0].item() or 1.0  # so that the data's unit does not weigh the two parts
        minimise(model, objective, 10)
        before, responsibilities = responsibilities, posterior()
        if (responsibilities - before).abs().sum(0) @ weights / 2 < tolerance:
            return LatentFit(model, responsibilities.T, True, step)
    return LatentFit(model, responsibilities.T, False, max_steps)


class ProbabilisticPGA(LatentModel):
    """Probabilistic principal geodesic analysis: x is normal about exp_mean(Σ z_k directions_k).

    z is standard normal, on a grid of `nodes` values an axis, whose spacing times a direction's
    length should be under σ. The arguments are the start; `principal_geodesics` gives a good one.

    Args:
        manifold: The space of the points, such as `SO(3)` or `geoopt.Sphere()`.
        mean: The central point.
        directions: Tangent vectors at the mean, one for each latent variable.
        sigma: The spread of the noise.
        nodes: The number of grid values of each latent variable.
    """

    anchor: Tensor
    grid: Tensor
    unit: Tensor

    def __init__(
        self,
        manifold: geoopt.Manifold,
        mean: Tensor,
        directions: Tensor,
        sigma: float,
        nodes: int = 31,
    ) -> None:
        super().__init__()
        self.fields = killing_fields(manifold)
        mean = self.fields.checked(mean.detach(), "mean")
        if directions.shape[1:] != mean.shape or not sigma > 0:
            raise ValueError(f"directions must be (k, *{list(mean.shape)}), and sigma positive")
        axis = torch.linspace(-3.5, 3.5, nodes).to(mean)
        self.register_buffer("anchor", mean)
        self.register_buffer(
            "grid", torch.cartesian_prod(*[axis] * len(directions)).view(-1, len(directions))
        )
        # In σ, so that all the parameters have one scale whatever the data's unit.
        self.register_buffer("unit", mean.new_tensor(sigma))
        loadings = self.fields.coefficients(mean, directions.detach().to(mean))
        self.move = nn.Parameter(torch.zeros_like(self.fields.differentiate(mean, mean)))
        self.loadings = nn.Parameter(loadings / self.unit)
        self.log_sigma = nn.Parameter(mean.new_tensor(sigma).log())

    @property
    def mean(self) -> Tensor:
        return self.fields.flow(self.anchor, self.unit * self.move)

    @property
    def directions(self) -> Tensor:
        """Tangent vectors at `mean`, each one standard deviation long."""
        return torch.tensordot(self.unit * self.loadings, self.fields.fields(self.mean), 1)

    @property
    def sigma(self) -> Tensor:
        return self.log_sigma.exp()

    def conditionals(self) -> Density:
        centres = self.fields.exponential(self.mean, torch.tensordot(self.grid, self.directions, 1))
        return RiemannianNormal(self.fields.manifold, centres, self.sigma)

    def log_prior(self) -> Tensor:
        return self.grid.square().sum(-1) / -2

    def log_normalizers(self) -> Tensor:
        return torch.zeros_like(self.grid[:, 0])
