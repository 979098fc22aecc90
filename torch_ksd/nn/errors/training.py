"""Fitting a committee by likelihood. Each member learns from all folds but its own."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_ksd._utils import spread_over
from torch_ksd.distributions import ComponentSpace
from torch_ksd.nn.errors.committee import Committee

_MOST_FLIPS, _FLIP_RADIUS = 6, math.radians(25)  # errors this near each other are of one kind
_JUDGED = 2000  # items of each fold, whose mean log-likelihood is then good to 0.02 nats
_CHECK_EVERY, _PATIENCE = 20, 6  # steps, and then checks with no gain


class Folds:
    """Inputs `(n, m)` and errors `(n, D)`, with the fold `(n,)` that holds each out."""

    def __init__(self, inputs: Tensor, x: Tensor, folds: Tensor, objects: int) -> None:
        self.inputs, self.x, self.objects = inputs, x, objects
        self.held = [(folds == k).nonzero()[:, 0] for k in range(int(folds.max()) + 1)]
        self.seen = [(folds != k).nonzero()[:, 0] for k in range(len(self.held))]
        self.generator = torch.Generator().manual_seed(0)
        self.judges, self.counted = _side_by_side(
            [spread_over(rows, _JUDGED) for rows in self.held]
        )

    def drawn(self, count: int) -> tuple[Tensor, Tensor]:
        """A batch for each member. A tenth lose their object's id, which teaches it the pool."""
        rows = torch.stack(
            [own[torch.randint(len(own), (count,), generator=self.generator)] for own in self.seen]
        )
        inputs = self.inputs[rows]
        if self.objects:
            inputs[..., -self.objects :] *= (
                torch.rand(*rows.shape, 1, generator=self.generator) > 0.1
            )
        return inputs, self.x[rows]

    @torch.no_grad()
    def score(self, committee: Committee, featured: bool) -> float:
        values = committee.log_likelihoods(
            self.inputs[self.judges] if featured else None, self.x[self.judges]
        )
        return float(values[self.counted].mean().nan_to_num(-math.inf))


def _side_by_side(rows: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Lists of rows as one table, and which of its entries are real."""
    table = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=-1)
    return table.clamp_min(0), table >= 0


def _clusters(space: ComponentSpace, x: Tensor) -> list[Tensor]:
    """The errors of each kind, from the commonest down. Turns that recur are flips."""
    near, left, found = (
        space.cosines(x, x) > math.cos(_FLIP_RADIUS),
        torch.ones(len(x)),
        list[Tensor](),
    )
    while len(found) <= _MOST_FLIPS:
        counts = near.float() @ left * left
        if found and counts.max() < max(4, 0.008 * len(x)):
            break
        found.append(x[near[counts.argmax()] & (left > 0)])
        left = left * (space.cosines(x[counts.argmax(), None], x)[0] < math.cos(1.6 * _FLIP_RADIUS))
    return found


def _middle(space: ComponentSpace, x: Tensor) -> tuple[Tensor, Tensor]:
    """The median of a cluster, and its spread along each axis."""
    centre = x[0]
    for _ in range(3):
        offsets = space.offsets(centre.expand_as(x), x)
        centre = space.stepped(centre, offsets.median(0).values)
    spread = 1.3 * offsets.abs().median(0).values  # the scale, for three degrees of freedom
    return centre, torch.cat(
        [(part + part.mean() / 10).clamp_min(1e-5) for part in spread.split(3)]
    )


def _started(
    space: ComponentSpace, data: Folds, layers: int, df: float, flips: bool, hidden: int
) -> Committee:
    """With a flat component, `layers` of rising width on the commonest errors, and one a flip."""
    samples = [data.x[spread_over(rows, 1500)] for rows in data.seen]
    clusters = [_clusters(space, x)[: 1 + _MOST_FLIPS * flips] for x in samples]
    count = layers + max(map(len, clusters))
    committee = Committee(space, [len(samples), count, data.inputs.shape[1], hidden])
    for member, (x, (core, *others)) in enumerate(zip(samples, clusters, strict=True)):
        (centre, spread), share = _middle(space, core), len(core) / len(x)
        wide = torch.cat([torch.full((3,), 3.0), 5 * spread[3:]])
        parts = [(centre, wide, max(1 - sum(map(len, clusters[member])) / len(x), 0.003))]
        parts += [
            (centre, spread * 2.5 ** (i - (layers - 1) / 2), share / layers) for i in range(layers)
        ]
        for own in others:
            place, size = _middle(space, own)
            parts.append((place, size.maximum(spread), len(own) / len(x)))
        parts += [(centre, wide, 1e-6)] * (count - len(parts))
        for k, (place, size, weight) in enumerate(parts):
            committee.anchors[member, k], committee.reach[member, k] = place, size
            committee.base.data[member, 0, k, 0] = math.log(weight)
    committee.df[:, 1 : 1 + layers] = df
    committee.first.data.normal_(0, max(data.inputs.shape[1], 1) ** -0.5, generator=data.generator)
    return committee


def _descend(
    committee: Committee,
    data: Folds,
    groups: list[dict],
    loss: Callable[[], Tensor],
    featured: bool,
    steps: int,
) -> float:
    """Adam, until the held-out score stops rising. It keeps the weights' best running mean."""
    optimizer, mean = (
        torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=0, fused=True),
        copy.deepcopy(committee),
    )
    best, kept, waited = data.score(committee, featured), copy.deepcopy(committee.state_dict()), 0
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        with torch.no_grad():
            for average, own in zip(mean.parameters(), committee.parameters(), strict=True):
                average.lerp_(own, 8 / (step + 7))
        if step % _CHECK_EVERY == 0:
            score = data.score(mean, featured)
            waited = 0 if score > best + 2e-3 else waited + 1
            if score > best:
                best, kept = score, copy.deepcopy(mean.state_dict())
            if waited >= (_PATIENCE if featured else 2):
                break
    committee.load_state_dict(kept)
    return best


@torch.enable_grad()
def fitted_committee(space: ComponentSpace, data: Folds) -> Committee:
    """The mixture that suits the errors as a whole best, and then the network on top of it."""
    count, found = len(data.x), []
    hidden = 16 if count < 500 else 32 if count < 10_000 else 64

    def penalty(own: Committee) -> Tensor:
        """Priors that matter only for a component with few errors, which could shrink onto them."""
        return (2 * own.shear.square().sum() + own.base[..., 1:].square().sum() / 2) / count

    for layers, df, flips in [(1, 3.0, False), (1, 15.0, True), (3, 7.0, True)]:
        own = _started(space, data, layers, df, flips, hidden)

        def plain(own: Committee = own) -> Tensor:
            return penalty(own) - own.log_likelihoods(None, data.drawn(256)[1]).mean(1).sum()

        found.append(
            (
                _descend(
                    own, data, [{"params": [own.base, own.shear], "lr": 0.04}], plain, False, 200
                ),
                own,
            )
        )
    committee = max(found, key=lambda pair: pair[0])[1]
    if data.inputs.shape[1] > 0:
        groups: list[dict] = [{"params": [committee.base, committee.shear], "lr": 0.003}]
        groups.append(
            {"params": [committee.first, committee.last], "lr": 0.005, "weight_decay": 300 / count}
        )

        def featured() -> Tensor:
            return penalty(committee) - committee.log_likelihoods(*data.drawn(64)).mean(1).sum()

        _descend(committee, data, groups, featured, True, 800 if count < 10_000 else 3000)
    return committee.requires_grad_(False)
