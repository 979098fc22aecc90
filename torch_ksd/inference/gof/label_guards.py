"""The two guards of `guards.py`, for predictions that each have one label of their own."""

from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torch_ksd.distributions import Density, orientation_labels
from torch_ksd.inference.gof import guards

_KEPT = 8  # draws an item whose features are kept, for the model's covariance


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


def _features(p: Density, mode: Tensor, x: Tensor) -> Tensor:
    """Which mode each of `x` `(n, m, *point)` is near: the predicted one, and which in the space.

    The first tells a wrong weight of the heaviest mode, wherever each item's modes lie. The others
    tell one of modes that lie alike for all items, or of a `Mixture`'s numbered components.
    """
    q = p.orientation
    e = guards.unsigned_embedding(q, orientation_labels(q, torch.cat([mode[:, None], x], 1), False))
    gaps = (e[:, 1:] - e[:, :1]).square().sum(-1, keepdim=True)
    parts = [2 * torch.exp(-gaps / (gaps.mean(1, keepdim=True) + 1e-30))]
    if q.fields.compact:
        parts.append(guards.waves(e[:, 1:] / e[:, 1:].norm(dim=-1, keepdim=True)))
    if (memberships := p.memberships(x)) is not None:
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
    if not (wanted and len(labels) and guards.can_guard(p)):
        return evidence
    count = min(max(40_000 // len(labels), 19), 99)
    x = torch.cat([labels[:, None], p.sample(count, generator).to(labels)], 1)
    own, drawn = guards.heights(p, x).tensor_split([1], 1)
    below, ratios = guards.below_all_draws(own, drawn), guards.log_ratios(p, x[:, :1], own)
    features = evidence.features
    if not p.has_one_mode:
        features = _features(p, mode, x)
        features = (features - features.mean(1, keepdim=True))[:, : 1 + _KEPT]
    return LabelEvidence(below[:, 0].to(zeros), zeros + 1 / (count + 1), ratios[:, 0], features)


def label_guards(items: LabelEvidence, weights: Tensor, time: Tensor | float) -> dict[str, Tensor]:
    """The p-value `(1,)` of each guard, for `weights` `(1, n)` that sum to one."""
    below, chance, ratios, features = (part.unsqueeze(0).to(weights) for part in items)
    if not chance.all():
        return {}
    k, n = (count.cpu() for count in guards.effective_counts(below > 0, weights, time))
    binomial = special.betainc(k.clamp_min(1e-9), n - k + 1, (weights * chance).sum().item())
    found = {"outliers": guards.outlier_pvalue(binomial.to(weights), ratios, weights)}
    if features.shape[-1] > 0:
        own = features[:, :, 0]
        drawn = (weights.sqrt()[..., None, None] * features[:, :, 1:]).flatten(1, 2)
        model = drawn.mT @ drawn / _KEPT
        found["weights"] = guards.weights_pvalue(own, own, weights, model, time)
    return found
