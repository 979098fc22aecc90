"""The fits that the composite test judges, and the refits of its parametric bootstrap."""

import math
import warnings
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_ksd._utils import pad_right, spread_over, tracked
from torch_ksd.distributions import Density, Parametrization, gradient_at, rebuilt
from torch_ksd.geometry import widths
from torch_ksd.inference.estimation.data import Data, parametrize
from torch_ksd.inference.estimation.em import MixtureFit, ksd_em
from torch_ksd.inference.estimation.energy import fit_energy
from torch_ksd.inference.estimation.equations import Equations
from torch_ksd.inference.estimation.fit import IdentificationError, solution_of
from torch_ksd.inference.estimation.mksde import fit_family
from torch_ksd.inference.gof.low_rank import MOST_EXACT, MOST_TEST_LANDMARKS
from torch_ksd.stein.dense import SteinKernel
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.linear import ToleranceError
from torch_ksd.stein.sample import Sample
from torch_ksd.stein.statistics import Plan, statistic_of

_MAX_STEPS = 200  # as for `mksde`
_POINTS_AT_ONCE = 1 << 13  # of the bootstrap's samples that are refitted as one batch
_UNCONVERGED = "a fit did not converge, which makes its statistic too large"


class Fitted(NamedTuple):
    density: Density
    """In float64 with one batch axis, unless it is a module's or a mixture."""
    gradient: Tensor
    solution: tuple[Equations, Tensor] | None


def fit_member(
    family: object, data: Data, kernel: Kernel | None = None, linear: bool = False
) -> Fitted:
    """The fit of `mksde`, with the gradient of its log-density at the points.

    A family with several modes and no polynomial scores gets a narrow radial kernel by default.
    That kernel's bias would read as misfit, so such a fit is debiased.
    """
    if isinstance(family, nn.Module):
        p = fit_energy(family, data, kernel, Plan(), _MAX_STEPS)[0]
        return Fitted(p, p.gradient(data.x[0].to(p.dtype))[None].double(), None)
    model = parametrize(family, data)
    debias = kernel is None and model.degree == 0 and not model.unimodal
    plan = Plan(method="linear" if linear else "auto")
    try:
        fit = fit_family(family, data, kernel, plan, _MAX_STEPS, data.own_format, debias, model)
    except ToleranceError:  # the space is too large for landmarks
        return fit_member(family, data, kernel)
    if not fit.converged.all():
        warnings.warn(_UNCONVERGED, stacklevel=2)
    return Fitted(fit.density, fit.density.gradient(data.x), solution_of(fit))


def _mixture_model(
    family: object, data: Data, fit: MixtureFit, plan: Plan
) -> tuple[Parametrization, float]:
    """The mixture `fit` as one `Parametrization`, and the kernel width that suits its components.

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


def fit_mixture(
    family: object,
    data: Data,
    components: int,
    dtype: torch.dtype,
    linear: bool,
    generator: torch.Generator | None,
) -> tuple[Fitted, float]:
    """The fit of `ksd_em`, and the kernel width that suits it.

    In linear time, its many starts are tried on a part of the sample, and only the best on all.
    """
    x, weights = data.x[0].to(dtype), data.weights[0]
    plan = Plan(method="linear" if linear else "auto")
    fit = partial(ksd_em, family, generator=generator, manifold=data.fields.manifold)
    start = None
    if linear and len(x) > 2 * MOST_EXACT and weights.max() * len(x) < 2:
        rows = spread_over(torch.arange(len(x), device=x.device), MOST_EXACT)
        start = fit(x[rows], components, weights=weights[rows]).density
    mixture = fit(x, components, weights=weights, initial=start, method=plan.method)
    if not mixture.converged:
        warnings.warn(_UNCONVERGED, stacklevel=4)
    model, width = _mixture_model(family, data, mixture, plan)
    equations = Equations(
        model, data, None, width=width, linear_time=linear, most_landmarks=MOST_TEST_LANDMARKS
    )
    gradient = gradient_at(model, model.start, data.x)
    return Fitted(mixture.density, gradient, (equations, model.start)), width


def _refitted(family: object, data: Data, stein: SteinKernel) -> Tensor:
    """The U-statistic of each sample at its own fit; infinite, to be safe, where there is none."""
    try:
        sample = Sample(data.x, fit_member(family, data).gradient, data.weights)
    except IdentificationError:
        if len(data.x) == 1:
            return data.x.new_full([1], math.inf)
        halves = zip(data.x.chunk(2), data.weights.chunk(2), strict=True)
        return torch.cat([_refitted(family, Data(data.fields, *half), stein) for half in halves])
    return statistic_of(stein, sample, Plan("U"))


def simulated_values(
    family: object,
    fitted: Fitted,
    data: Data,
    stein: SteinKernel,
    resamples: int,
    generator: torch.Generator | None,
) -> Tensor:
    """The U-statistic, then those of refitted samples from the fit: `(B, 1 + resamples)`."""
    rows = []
    for item, n in enumerate((data.weights > 0).sum(-1).tolist()):
        if isinstance(family, nn.Module):
            p, family, size = fitted.density, fitted.density.module, 1
        else:
            p, size = rebuilt(fitted.density, (), torch.float64, item), 1 + _POINTS_AT_ONCE // n
        samples = p.sample((resamples, n), generator).double().split(size)
        sets = (
            Data(data.fields, x, x.new_full(x.shape[:2], 1 / n))
            for x in tracked(samples, "Bootstrap")
        )
        rows.append(torch.cat([_refitted(family, each, stein) for each in sets]))
    observed = statistic_of(stein, Sample(data.x, fitted.gradient, data.weights), Plan("U"))
    return torch.cat([observed.unsqueeze(-1), torch.stack(rows)], -1)
