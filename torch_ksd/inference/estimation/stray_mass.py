"""Whether a fitted density has its mass where the data are, which no score can tell.

A fit matches the density's slopes at the points. Those say nothing of its height elsewhere, so a
family that is flexible enough may rise again far from a tight cluster, and be far higher there.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import first_failure, full_precision, pad_right, pick
from torch_ksd.distributions import Density
from torch_ksd.inference.estimation.data import Data

_FAR = 16  # times the mean squared distance from the centre: 8 nats or more down a Gaussian peak
_ROWS = 1024  # of the sample, which settle a share to 1.5%
_TRIED, _CLIMBERS, _STEPS = 512, 8, 30  # uniform points, the best of them, and the steps they take


class Peaks(NamedTuple):
    """Unnormalised log-densities, `(B,)`. `far` is −∞ if the data leave no place far from them."""

    near: Tensor
    far: Tensor
    faintest: Tensor
    """The level above which 99% of the data lie."""


def _quantile(values: Tensor, weights: Tensor, share: float) -> Tensor:
    ordered, order = values.sort(-1)
    place = (weights.gather(-1, order).cumsum(-1) < share).sum(-1, keepdim=True)
    return ordered.gather(-1, place.clamp_max(values.shape[-1] - 1))[:, 0]


@torch.no_grad()
def peaks(p: Density, data: Data) -> Peaks | None:
    """How high the fits `p` rise among tight samples on a compact space, and far from them.

    It is None if no sample is tight. Far places are searched from uniform points by gradient
    ascent, with a step that doubles after a gain and shrinks after a loss.
    """
    fields, (x, weights) = data.fields, data.thinned(_ROWS)
    if not fields.compact:
        return None
    centre = (weights.unsqueeze(-1) * fields.embed(x)).sum(1, keepdim=True)

    def distances(y: Tensor) -> Tensor:
        return (fields.embed(y) - centre).square().sum(-1)

    reach = _FAR * (weights * distances(x)).sum(-1, keepdim=True)
    tight = (weights * (distances(x) > reach)).sum(-1, keepdim=True) < 0.01
    tried = fields.uniform([_TRIED, *x.shape[2:]], x, torch.Generator(x.device).manual_seed(0))
    if not ((distances(tried) > reach) & tight).any():
        return None

    def height(y: Tensor, far: Tensor) -> Tensor:
        allowed = ((distances(y) > reach) == far) & (tight | ~far)
        return p.unnormalized_log_prob(y).masked_fill(~allowed, -math.inf)

    far = torch.arange(1 + _CLIMBERS, device=x.device) > 0
    own, tried = p.unnormalized_log_prob(x), tried.expand(len(x), *tried.shape)
    best_near = own.masked_fill(weights == 0, -math.inf).argmax(-1, True)
    best_far = height(tried, far[1]).topk(_CLIMBERS).indices
    y = torch.cat([pick(x, best_near), pick(tried, best_far)], 1)
    value, step = height(y, far), torch.where(far, 0.2, (reach / _FAR).sqrt() / 2)
    for _ in range(_STEPS):
        slope = torch.nn.functional.normalize(fields.differentiate(y, p.gradient(y)), dim=-1)
        trial = fields.flow(y, step.unsqueeze(-1) * slope)
        trial_value = height(trial, far)
        gained = trial_value > value
        y, value = trial.where(pad_right(gained, y.dim()), y), trial_value.where(gained, value)
        step = (step * torch.where(gained, 2.0, 0.3)).clamp_max(1)
    return Peaks(value[:, 0], value[:, 1:].amax(-1), _quantile(own, weights, 0.01))


def warn_if_misplaced(p: Density, data: Data, batch_shape: torch.Size) -> None:
    """Warn if any of the fits `p` `(B,)` has its mass away from its data.

    A third of the points must lie further below the peak than one in ten thousand of a Gaussian's
    would, or else a far place must be e² times as likely as any among the data.
    """
    with torch.no_grad(), full_precision(data.x):
        x, weights = data.thinned(_ROWS)
        own = p.unnormalized_log_prob(x)
        top = own.masked_fill(weights == 0, -math.inf).amax(-1)
        if p.has_one_mode and (mode := p.if_known("mode")) is not None:
            top = p.unnormalized_log_prob(mode)
        dimension = min(data.fields.field_count(x[0, :1]), x[0, 0].numel())
        low = top.unsqueeze(-1) - own > dimension / 2 + 3 * dimension**0.5 + 4
        wrong = (weights * low).sum(-1) >= 1 / 3
        cause = "a third of the points or more lie where the fit has almost no mass"
        if not (wrong.any() or p.has_one_mode) and (found := peaks(p, data)) is not None:
            wrong = found.far > found.near + 2
            cause = "the fit is far higher somewhere else than among the points"
    if wrong.any():
        warnings.warn(
            f"for {first_failure(~wrong.view(batch_shape), 'x')[1]}, {cause}. The data may "
            "form several clusters, whose weights a score cannot see: fit those with ksd_em",
            stacklevel=3,
        )
