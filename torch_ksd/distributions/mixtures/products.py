"""The product of several mixtures, approximately and in closed form.

It has a term for each choice of one component from every factor, which is far too many. So each
term is credited to its sharpest component, the *seed*, and all the terms of a seed become one new
component. That is found by reweighted least squares, since a Student density is a Gaussian whose
precision falls with the distance. Heavy tails thus keep a far-off factor from dragging the rest.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_ksd._utils import identity_like, log_sum, pick
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace, exact_df, joined


class Multiplier(nn.Module):
    """Gives mixtures near Π factor^power, and the share `(B,)` of it that they have no room for.

    Args:
        space: The kind of component.
        most: The most components of a result.
        spare: How many it has beyond one for each separate peak.
        least_df: The least ν of their components.
    """

    def __init__(self, space: ComponentSpace, most: int, spare: int, least_df: float = 3.0) -> None:
        super().__init__()
        self.space, self.most, self.spare, self.least_df = space, most, spare, least_df
        self.near = 4  # components of each factor that a seed meets: a head shares a peak among 4
        self.sharper = 2.0  # nats. So much higher a component is half as wide, and seeds instead
        self.none = -1e4  # a log-weight that stands for none, and can be multiplied by a power of 0

    def forward(
        self, factors: list[Components], powers: Tensor, quota: int
    ) -> tuple[Components, Tensor]:
        """For mixtures in float64, and `powers` `(B, V)` of which each row has one above 0.

        The `quota` heaviest components of each factor are tried as seeds.
        """
        sizes, table = [each.df.shape[1] for each in factors], joined(factors)
        owner = torch.repeat_interleave(torch.tensor(sizes)).to(powers.device)
        log_weights = table.log_weights.masked_fill(powers[:, owner] == 0, -math.inf)
        log_weights = log_weights.clamp_min(self.none)
        heights = -self.space.log_normalizers(table.roots, table.df)
        whiteners = self.space.whiteners(table.centres, table.roots)

        # Every candidate meets every component. That is most of the work, so it is done in float32.
        seeds = self._heaviest(log_weights, sizes, quota, False)[1]
        centres = self.space.centred(table.centres, log_weights).float()
        distances = self.space.distances(whiteners.float(), centres, pick(centres, seeds))
        terms = self.space.log_kernels(distances, table.df.float().unsqueeze(2))
        terms += heights.float().unsqueeze(2)
        own_height, own_weight = pick(heights, seeds).float(), pick(log_weights, seeds).float()
        terms.sub_((terms - (own_height.unsqueeze(1) + self.sharper)).sign_().relu_(), alpha=60)
        terms += log_weights.float().unsqueeze(2)
        each = torch.stack([log_sum(own, 1) for own in terms.split(sizes, 1)], 1)
        each = each.scatter(1, owner[seeds].unsqueeze(1), (own_weight + own_height).unsqueeze(1))
        scores = (powers.float().unsqueeze(1) @ each)[:, 0] - own_height
        scores = scores.masked_fill(own_weight <= self.none, -math.inf)
        chosen, used, lost = self._chosen(scores, pick(distances, seeds), own_height)

        seeds, terms = pick(seeds, chosen), pick(terms.mT, chosen)
        rivals = (owner[seeds].unsqueeze(2) == owner).scatter(2, seeds.unsqueeze(2), 0)
        values, near = self._heaviest(terms.masked_fill(rivals, -math.inf), sizes, self.near, True)
        values = values.unflatten(2, [len(sizes), self.near])
        left_out = (values < values[..., :1] - 40).flatten(2).flatten(0, 1)  # and must stay out
        whiteners, centres, df, tops = [
            pick(x, near.flatten(1)).unflatten(1, near.shape[1:]).flatten(0, 1)
            for x in [whiteners, table.centres, table.df, log_weights + heights]
        ]
        x, precisions, values, df = self._climbed(
            pick(table.centres, seeds).flatten(0, 1),
            Components(tops + self.none * left_out, centres, whiteners, df),
            powers.repeat_interleave(seeds.shape[1], 0),
        )
        x, precisions = x.unflatten(0, used.shape), precisions.unflatten(0, used.shape)
        df = df.view(used.shape)
        roots = self.space.roots_of(
            precisions * (df / (df + self.space.dimension))[..., None, None], x
        )
        masses = values.view_as(df) + self.space.log_normalizers(roots, df)
        return Components(masses.masked_fill(~used, -math.inf).log_softmax(1), x, roots, df), lost

    def _heaviest(
        self, values: Tensor, sizes: list[int], count: int, filled: bool
    ) -> tuple[Tensor, Tensor]:
        """The `count` largest `values` of each factor, along the last axis, and their places."""
        found: list[Tensor] = []
        places: list[Tensor] = []
        start = 0
        for own in values.split(sizes, -1):
            size = own.shape[-1]
            own = pad(own, [0, count - size], value=-math.inf) if filled and size < count else own
            largest, index = own.topk(min(count, own.shape[-1]))
            found.append(largest)
            places.append(index.clamp_max(size - 1) + start)
            start += size
        return torch.cat(found, -1), torch.cat(places, -1)

    def _chosen(
        self, scores: Tensor, distances: Tensor, heights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Which seeds `(B, M)` to keep, whether each is in use, and the share of peaks left out.

        The heaviest alone would all lie on one peak, and light modes would die out view by view.
        So the best seed of every peak comes first, and others count less the more lie before them.
        """
        places = torch.arange(scores.shape[1], device=scores.device)
        scores = scores - 1e-4 * places  # which breaks ties
        # Two estimates of one peak are some 6 apart in squared distance, and seldom twice that.
        lower = heights.unsqueeze(2) + self.sharper - heights.unsqueeze(1)
        floored = scores.clamp_min(-1e9)
        better = floored.unsqueeze(1) - floored.unsqueeze(2)
        crowds = (12 - distances).minimum(lower).minimum(better).sign_().relu_().sum(2)
        # A peak of under 1e-5 of the best one's mass must compete like any other seed.
        peaks = (crowds == 0) & (scores > scores.amax(1, keepdim=True) - 11.5)
        counts = (peaks.sum(1, keepdim=True) + self.spare).clamp_max(self.most)
        count = min(int(counts.max()), scores.shape[1])
        ranks, chosen = (scores - 3 * crowds.log1p() + 12 * peaks).topk(count)
        used = (places[:count] < counts) & (ranks > -math.inf)
        shares = scores.masked_fill(~peaks, -math.inf).softmax(1)
        lost = shares.scatter(1, chosen, pick(shares, chosen) * ~used).sum(1)
        return chosen, used, lost.double()

    def _climbed(
        self, x: Tensor, near: Components, powers: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """From each `x` `(n, D)`, its own small product's peak, curvature, log-height and ν.

        `near` has log-heights in place of the weights, and whiteners in place of the roots.
        """
        tops, centres, whiteners, df = near
        eye = identity_like(self.space.frame(x[:1]).mT)
        probes = pad(1e-6 * eye, [0, 0, 1, 0])  # x itself, and a step for each derivative
        differences = pad(1e6 * eye, [1, 0, 1, 0])
        differences[0] = -1e6
        differences[0, 0] = 1
        curvature, heights, values, shares, trust = x, x, x, x, x
        orders = df + self.space.dimension
        for _ in range(3):
            around = self.space.project(x.unsqueeze(1) + probes @ self.space.frame(x))
            values = self.space.residuals(whiteners, centres, around) @ differences
            distances = values[..., 0].square().sum(2)
            terms = (tops + self.space.log_kernels(distances, df)).unflatten(1, [-1, self.near])
            each = log_sum(terms, 2).unsqueeze(2)
            shares = (powers.unsqueeze(2) * (terms - each).clamp_min(-60).exp()).flatten(1)
            trust = shares * orders / (df + distances)
            gram = (values * trust[..., None, None]).flatten(1, 2).mT @ values.flatten(1, 2)
            slope, curvature = gram[:, 1:, 0], gram[:, 1:, 1:]
            step = torch.linalg.solve(self.space.damped(curvature, 0.04), -slope)
            x = self.space.stepped(x, step)
            heights = (powers * each[..., 0]).sum(1) - (step * slope).sum(1) / 2
        squares = trust.unsqueeze(2) * values[:, :, :3].square().sum(2)
        # Without the space's own bend, two rings that do not quite meet would seem to fix the turn.
        bend = squares[..., 0].sum(1)[:, None, None] * self.space.damped(0 * eye, self.space.bend)
        # The tails are those of the factors that give the curvature, by Satterthwaite's rule.
        pulls, orders = [
            t.unflatten(1, [-1, self.near]).sum(2)
            for t in [squares[..., 1:4].sum(2), shares * orders]
        ]
        order = pulls.sum(1).square() / (pulls.square() / orders.clamp_min(1e-9)).sum(1)
        df = exact_df((order.nan_to_num() - self.space.dimension).clamp_min(self.least_df))
        return x, curvature - bend, heights, df
