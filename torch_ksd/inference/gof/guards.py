"""Two checks of what a score cannot see, each of which compares the data with the model's draws.

The KSD sees how the density slopes at each point, and nothing of how high it is there. So it misses
a few points where the model has no mass, and wrong weights of modes that lie far apart. The guard
`"outliers"` looks for the first, and `"weights"` for the second. `result.conclude` joins their
p-values with the KSD's. Each guard errs on the cautious side.

`sample_guards` judges a sample of one density, and `label_guards` predictions with a label each.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torch_ksd._utils import accumulator, safe_divide
from torch_ksd.distributions import Density, NoExactSampler, Uniform, orientation_labels
from torch_ksd.inference.gof.refit import FitEffect
from torch_ksd.inference.gof.resampling import autocorrelation_time

_WAVES = 32  # random frequencies, each with a cosine and a sine
_KEPT = 8  # draws an item whose features are kept, for the model's covariance


def can_guard(p: Density) -> bool:
    """Whether `p` is cheap to sample. The uniform density is, but hides nothing from a score."""
    if isinstance(p, Uniform) or not p.sampled_exactly:
        return False
    try:
        p.draw(8, torch.Generator(p.device).manual_seed(0))
    except NoExactSampler:  # as rejection is hopeless at these parameters
        return False
    return True


def heights(p: Density, x: Tensor) -> Tensor:
    """log p at `x`, normalised if that is known exactly, and with no error from rounded points."""
    x = p.fields.inspect(x.to(p.chain_dtype))[0]
    values = p.log_prob(x) if p.exactly_normalised else p.unnormalized_log_prob(x)
    return values.to(accumulator(x))


def log_ratios(p: Density, x: Tensor, own: Tensor) -> Tensor:
    """log p/q at `x`, whose `heights` are `own`, for a far broader density q; +∞ if none is known.

    Whatever q is, a point from p has p/q ≤ t with probability at most t. That needs no draws, so it
    convicts even a single point, if it is far enough out. q is uniform, or else p ten times as
    wide.
    """
    if p.exactly_normalised and p.fields.compact:
        return own
    broad = p.tempered(100.0)
    known = p.exactly_normalised and broad.exactly_normalised
    return own - heights(broad, x) if known else torch.full_like(own, math.inf)


def effective_counts(below: Tensor, weights: Tensor, time: Tensor | float) -> tuple[Tensor, Tensor]:
    """How many independent points `(B,)` those marked as `below` `(B, n)` are worth, and all are.

    The first is their share of the weight, but never more than their own effective number, so that
    one heavy point, or one excursion of a series with autocorrelation `time`, counts only once.
    """
    mass, size = (weights * below).sum(-1), 1 / weights.square().sum(-1)
    own = safe_divide(mass.square(), (weights.square() * below).sum(-1))
    return torch.minimum(mass * size, own) / time, size / time


def outlier_pvalue(by_count: Tensor, ratios: Tensor, weights: Tensor) -> Tensor:
    """The lesser of a p-value from counting, and the union bound from `log_ratios` `(B, n)`."""
    bound = (ratios - weights.log()).masked_fill(weights == 0, math.inf).amin(-1).exp()
    return (torch.minimum(by_count, bound) * (1 + ratios.isfinite().any(-1))).clamp_max(1)


def below_all_draws(own: Tensor, drawn: Tensor) -> Tensor:
    """Which `heights` `(..., n)` are lower than all of `drawn` `(..., M)`, beyond rounding."""
    return own < drawn.amin(-1, keepdim=True) - 1e-3


def waves(z: Tensor) -> Tensor:
    """Random Fourier features `(..., 64)` of vectors `z` of about unit spread, the same each time.

    Their wavelengths run from the whole spread to a tenth of it. The long ones weigh most, as they
    tell far-apart modes from each other with the least noise.
    """
    scales = torch.logspace(0.1, 1, _WAVES, dtype=torch.float64, device="cpu")
    generator = torch.Generator().manual_seed(0)
    directions = torch.randn(z.shape[-1], _WAVES, generator=generator, device="cpu").double()
    phases, amplitudes = z @ (directions * scales).to(z), (1 / scales / (1 / scales).norm()).to(z)
    return torch.cat([amplitudes * phases.cos(), amplitudes * phases.sin()], -1)


def unsigned_embedding(p: Density, x: Tensor) -> Tensor:
    """The embedding; for axes, one that ignores their sign, which the data may have fixed."""
    e = p.fields.embed(x)
    return (e.unsqueeze(-1) * e.unsqueeze(-2)).flatten(-2) if p.axial else e


def _mode_features(p: Density, x: Tensor, draws: Tensor) -> list[Tensor]:
    """For the points and for the draws, numbers that tell which mode each belongs to."""
    own, drawn = p.part_memberships(x), p.part_memberships(draws.to(x))
    if own is not None and drawn is not None:
        spread = drawn.std(-2, keepdim=True).clamp_min(0.05)  # so that light components count too
        return [own / spread, drawn / spread]
    own, drawn = unsigned_embedding(p, x), unsigned_embedding(p, draws.to(x))
    variance = drawn.var(-2, keepdim=True)
    total = variance.sum(-1, True) if p.fields.compact else variance * drawn.shape[-1]
    return [waves((e - drawn.mean(-2, True)) / (total.sqrt() + 1e-12)) for e in (own, drawn)]


def _gaussian_tail(square: Tensor, covariance: Tensor) -> Tensor:
    """P(‖z‖² ≥ `square`) for z normal with this covariance, by Pearson's three-moment χ²."""
    c1 = covariance.diagonal(0, -2, -1).sum(-1)
    unit = covariance / c1[..., None, None]
    c2, c3 = unit.square().sum((-2, -1)), (unit @ unit * unit).sum((-2, -1))
    df = c2**3 / c3**2
    quantile = ((square / c1 - 1) * c2 / c3 + df).clamp_min(0)
    return torch.special.gammaincc(df / 2, quantile / 2).nan_to_num(1.0)


def weights_pvalue(
    residuals: Tensor, adjusted: Tensor, weights: Tensor, model: Tensor, memory: Tensor | float
) -> Tensor:
    """The p-value `(B,)` of the mean of `residuals` `(B, n, F)`: features less their model means.

    Its variance is taken twice, from the data and from the model's covariance `model` `(B, F, F)`,
    and the larger p-value counts. The first allows for weights and for a fit, which `adjusted`
    residuals include. The second holds where the data happen to miss a light mode altogether.
    The points are a series if their `memory`, an autocorrelation time, is above 1.
    """
    w = weights.unsqueeze(-1)
    square = (w * residuals).sum(1).square().sum(-1)
    shares = w * (adjusted - (w * adjusted).sum(1, keepdim=True))
    dependent = torch.as_tensor(memory).max() > 1
    time = autocorrelation_time(adjusted)[:, None, None] if dependent else 1.0
    covariances = shares.mT @ shares, model * w.square().sum(1, keepdim=True)
    return torch.maximum(*(_gaussian_tail(square, time * each) for each in covariances))


class Tested(NamedTuple):
    """Samples `x` `(*batch, n, *point)`, with `weights` `(B, n)` that sum to one."""

    x: Tensor
    weights: Tensor
    time: Tensor | float
    """The autocorrelation time, which is 1 for independent points."""


def sample_outliers(
    p: Density, tested: Tested, draws: Tensor, slack: Tensor | float = 0.0
) -> Tensor:
    """The outlier guard's p-value `(B,)`, given `draws` `(*p.batch_shape, M, *point)` from `p`.

    If p holds, the data and the draws are exchangeable. The chance that the k least likely of all
    n + M are data is then n!/(n − k)! over (n + M)!/(n + M − k)!. The data's heights are raised by
    `slack`.
    """
    x, weights, time = tested
    own, drawn = heights(p, x) + slack, heights(p, draws)
    k, n = effective_counts(below_all_draws(own, drawn).reshape(weights.shape), weights, time)
    total = n + drawn.shape[-1]
    log_chance = (
        (n + 1).lgamma() - (n - k + 1).lgamma() - (total + 1).lgamma() + (total - k + 1).lgamma()
    )
    return outlier_pvalue(log_chance.exp(), log_ratios(p, x, own).reshape(weights.shape), weights)


def sample_guards(
    p: Density,
    tested: Tested,
    generator: torch.Generator | None,
    fit: Callable[[], FitEffect] | None = None,
    with_weights: bool = True,
) -> dict[str, Tensor]:
    """The p-value `(B,)` of each guard that applies to `p`. One mode has no weights to get wrong.

    If `p` was fitted to the sample, `fit` gives the effect of that. A fit by scores may all but
    guess the heights of far-apart modes. A point is then an outlier only if it would be one four
    standard errors higher, and the weights are judged only if the heights are known to within a
    nat.
    """
    if not can_guard(p):
        return {}
    x, weights, time = tested
    # With ten draws a point, three points below them all are significant, at little cost.
    draws = p.sample(min(max(10 * weights.shape[1], 1000), 20_000), generator)
    if p.has_one_mode or not with_weights:
        return {"outliers": sample_outliers(p, tested, draws)}
    effect = None if fit is None else fit()
    doubt = torch.zeros_like(weights) if effect is None else effect.on_heights(draws, x)
    found = {"outliers": sample_outliers(p, tested, draws, 0.0 if effect is None else 4 * doubt)}
    own, drawn = _mode_features(p, x, draws)
    mean, count = drawn.mean(-2, keepdim=True), drawn.shape[-2]
    residuals = (own - mean).reshape(*weights.shape, -1)
    model = ((drawn - mean).mT @ (drawn - mean) / count).expand(*own.shape[:-2], -1, -1)
    adjusted = residuals if effect is None else residuals - effect.on_means(draws, drawn - mean)
    # The draws' own mean is uncertain too, which widens both variances by this much.
    shrink = (1 + 1 / weights.square().sum(-1) / count).rsqrt()[:, None, None]
    model = model.reshape(-1, *model.shape[-2:])
    pvalue = weights_pvalue(shrink * residuals, adjusted, weights, model, time)
    return found | {"weights": pvalue.masked_fill((weights * doubt.square()).sum(-1) > 1, 1)}


class LabelEvidence(NamedTuple):
    """What the guards need of n items, so that batches can be gathered."""

    below: Tensor
    """`(n,)`: 1 if the label is less likely than all the draws from its prediction."""
    chance: Tensor
    """`(n,)`: the probability of that if the prediction holds; 0 if nothing was drawn."""
    ratios: Tensor
    """`(n,)`: the labels' `log_ratios`."""
    features: Tensor
    """`(n, 1 + _KEPT, F)`: of the label and some draws, less the prediction's mean. F may be 0."""


def _label_features(p: Density, mode: Tensor, x: Tensor) -> Tensor:
    """Which mode each of `x` `(n, m, *point)` is near: the predicted one, and which in the space.

    The first tells a wrong weight of the heaviest mode, wherever each item's modes lie. The others
    tell one of modes that lie alike for all items, or of a `Mixture`'s numbered components.
    """
    q = p.orientation_part
    e = unsigned_embedding(q, orientation_labels(q, torch.cat([mode[:, None], x], 1), False))
    gaps = (e[:, 1:] - e[:, :1]).square().sum(-1, keepdim=True)
    parts = [2 * torch.exp(-gaps / (gaps.mean(1, keepdim=True) + 1e-30))]
    if q.fields.compact:
        parts.append(waves(e[:, 1:] / e[:, 1:].norm(dim=-1, keepdim=True)))
    if (memberships := p.part_memberships(x)) is not None:
        parts.append(memberships)
    return torch.cat(parts, -1)


def label_evidence(
    p: Density, mode: Tensor, labels: Tensor, generator: torch.Generator | None, wanted: bool
) -> LabelEvidence:
    """The evidence of checked `labels` `(n, *point)`; none, unless `p` is cheap to sample.

    About 40,000 draws are made in all, with 19 to 99 for each item.
    """
    zeros = labels.new_zeros(len(labels))
    evidence = LabelEvidence(
        zeros, zeros, zeros + torch.inf, labels.new_zeros(len(labels), 1 + _KEPT, 0)
    )
    if not (wanted and len(labels) and can_guard(p)):
        return evidence
    count = min(max(40_000 // len(labels), 19), 99)
    x = torch.cat([labels[:, None], p.sample(count, generator).to(labels)], 1)
    own, drawn = heights(p, x).tensor_split([1], 1)
    below, ratios = below_all_draws(own, drawn), log_ratios(p, x[:, :1], own)
    features = evidence.features
    if not p.has_one_mode:
        features = _label_features(p, mode, x)
        features = (features - features.mean(1, keepdim=True))[:, : 1 + _KEPT]
    return LabelEvidence(below[:, 0].to(zeros), zeros + 1 / (count + 1), ratios[:, 0], features)


def label_guards(items: LabelEvidence, weights: Tensor, time: Tensor | float) -> dict[str, Tensor]:
    """The p-value `(1,)` of each guard, for `weights` `(1, n)` that sum to one."""
    below, chance, ratios, features = (part.unsqueeze(0).to(weights) for part in items)
    if not chance.all():
        return {}
    k, n = (count.cpu() for count in effective_counts(below > 0, weights, time))
    binomial = special.betainc(k.clamp_min(1e-9), n - k + 1, (weights * chance).sum().item())
    found = {"outliers": outlier_pvalue(binomial.to(weights), ratios, weights)}
    if features.shape[-1] > 0:
        own = features[:, :, 0]
        drawn = (weights.sqrt()[..., None, None] * features[:, :, 1:]).flatten(1, 2)
        model = drawn.mT @ drawn / _KEPT
        found["weights"] = weights_pvalue(own, own, weights, model, time)
    return found
