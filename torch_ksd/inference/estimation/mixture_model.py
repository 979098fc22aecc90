"""A fitted mixture as one model, for the equations in all its parameters at once."""

import math

import torch
from torch import Tensor

from torch_ksd._utils import pad_right
from torch_ksd.distributions import Density, Parametrization
from torch_ksd.geometry import widths
from torch_ksd.inference.estimation.data import Data
from torch_ksd.inference.estimation.em import MixtureFit
from torch_ksd.inference.estimation.fit import solution_of
from torch_ksd.inference.estimation.mksde import fit_family
from torch_ksd.stein.dense import SteinKernel
from torch_ksd.stein.statistics import Plan


def mixture_model(
    family: object, data: Data, fit: MixtureFit, plan: Plan
) -> tuple[Parametrization, float]:
    """The mixture `fit` as a `Parametrization`, and the kernel width that suits its components.

    θ holds each component's own θ and log-weight, and starts at the fit to the one sample `data`.
    No normaliser is needed, since a change in one is a change in the log-weight. Each component
    is refitted as in an M-step, to find its θ. The kernel is narrowed by the ratio of the whole
    sample's variance to a component's, but only by half of it, so that overlapping ones keep the
    usual width.
    """
    split = data.split(fit.responsibilities.to(data.x))
    shares, count, axis = split.weights, len(split.x), -data.fields.point_ndim - 2
    equations, theta = solution_of(fit_family(family, split, None, plan, 20, split.own_format))
    part = equations.given[0]

    def level(p: Density) -> Tensor:
        """Each component's mean log-density over its own points, which keeps θ's scales apart."""
        x = split.x.expand(*p.batch_shape, *data.x.shape[1:])
        return (shares * p.unnormalized_log_prob(x)).sum(-1)

    def gradient(theta: Tensor, x: Tensor) -> Tensor:
        theta = theta[..., 0, :].unflatten(-1, (count, -1))
        p, x = part.density(theta[..., 1:]), x.repeat_interleave(count, axis)
        logits = p.unnormalized_log_prob(x) + (theta[..., 0] - level(p)).unsqueeze(-1)
        return (pad_right(logits.softmax(-2), x.dim()) * p.gradient(x)).sum(axis, keepdim=True)

    mixture, x = fit.density, data.x[0].to(fit.density.dtype)
    logs = torch.stack([p.unnormalized_log_prob(x) for p in mixture.components]).to(shares)
    offsets = (shares * logs).sum(-1) + (mixture.weights.log() - mixture.log_normalizers).to(shares)
    start = torch.cat([(offsets - offsets.max()).unsqueeze(-1), theta], -1).view(1, -1)
    # A kernel as wide as the gaps between the components would not see their shapes.
    stein = SteinKernel(data.fields, None, 1.0)
    within = 1 / stein.factor_weights(split.x, shares)
    within = (mixture.weights.to(within) @ within.log()).exp()
    narrowing = math.exp(-(within * stein.factor_weights(data.x, data.weights)).log().mean())
    model = Parametrization(lambda _: mixture, start, gradient=gradient)
    return model, widths.COMPOSITE_TEST * max(1.0, narrowing / 2)
