"""What a fit does about a family that was written outside the library, and so has no tests here."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_ksd._utils import normal_like
from torch_ksd.distributions import Density, Parametrization, gradient_at
from torch_ksd.geometry import KillingFields, with_ones


def rescaled(model: Parametrization, x: Tensor) -> Parametrization:
    """The same family, with θ measured from its start in units that change the scores alike.

    A fit differentiates in θ by finite differences, which would otherwise depend on the origin and
    the unit of the user's parameters. Each unit is adjusted, by up to a thousandfold a round, until
    a thousandth of it changes the gradient of log p at some of the points `x` by a thousandth.
    """
    start, x = model.start.detach(), x[:, :64].detach()
    units, here = torch.ones_like(start), gradient_at(model, start, x).flatten(1)
    for _ in range(4):
        moved = gradient_at(model, start + 1e-3 * torch.diag_embed(units).transpose(0, 1), x)
        change = ((moved.flatten(2) - here).norm(dim=-1) / here.norm(dim=-1)).T
        units = units * torch.where(change.log().isfinite(), 1e-3 / change, 1.0).clamp(1e-3, 1e3)
    gradient = model.gradient and (
        lambda t, y: gradient_at(model, start + units * t, y[(0,) * (t.dim() - 2)])
    )
    return replace(
        model,
        density=lambda t: model.density(start + units * t),
        start=0 * start,
        gradient=gradient,
    )


def check_claims(model: Parametrization, fields: KillingFields, theta: Tensor, x: Tensor) -> None:
    """Refuse a fit `theta` that rests on a false claim, judged at points `x` about the sample."""
    move = 0.01 * normal_like(theta, torch.Generator(theta.device).manual_seed(0))
    s = fields.score(x, gradient_at(model, torch.stack([theta + k * move for k in range(3)]), x))
    errors = {"gradient": fields.score(x, Density.gradient(model.density(theta), x)) - s[0]}
    errors["linear=True"] = 1e4 * s.diff(2, 0) * model.linear
    if model.degree:
        e = with_ones(fields.embed(x) - fields.embed(x).mean(1, keepdim=True))
        design = e if model.degree == 1 else (e.unsqueeze(-1) * e.unsqueeze(-2)).flatten(2)
        design = design / design.norm(dim=1, keepdim=True).clamp_min(1e-300)
        errors[f"degree={model.degree}"] = (
            design @ (torch.linalg.pinv(design, rtol=1e-10) @ s[0]) - s[0]
        )
    for claim, error in errors.items():
        if error.norm() > 1e-4 * s.norm():
            raise TypeError(f"the family's {claim} disagrees with its log-density: leave it out")
