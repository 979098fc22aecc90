"""The distinct modes of a mixture. Several components usually share each one.

A mode is a group of components. Its mass is their total weight, and its covariance is their second
moment about its point, so draws from the mixture bear out both. The best component leads the first
mode, and claims those that are close to it or whose bulk covers it. The best of those that are left
leads the next, and so on. Only a leader can claim, so a chain of peaks does not become one mode.

A component that is far wider than the leader that claims it is background, and part of no mode.
"""

import math

import torch
from torch import Tensor, nn

from torch_ksd._utils import pick
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace, picked
from torch_ksd.distributions.peaks import Modes


class ModeFinder(nn.Module):
    """Groups the components into modes, and averages each group.

    The average is a better prediction than the density's very highest point, which is set by
    whichever component is most over-confident.
    """

    def __init__(self, space: ComponentSpace) -> None:
        super().__init__()
        self.space = space

    def forward(self, parts: Components, k: int, separation: float) -> Modes:
        """`Modes` whose points are vectors. Peaks within `separation` degrees count as one."""
        angle, count = math.radians(separation), parts.df.shape[1]
        rank = self._rank(parts, angle)
        order = (rank - _tie_breaker(rank)).argsort(1, descending=True)
        parts, rank = picked(parts, order), pick(rank, order)
        log_weights = parts.log_weights
        leaders, distances, belongs = self._groups(parts, angle)

        weights = log_weights.exp() * belongs
        masses = torch.zeros_like(weights).scatter_add(1, leaders, weights)
        chosen = (masses * (-_tie_breaker(masses)).exp()).topk(min(k, count)).indices
        chosen = nn.functional.pad(chosen, [0, k - chosen.shape[1]])
        masses = nn.functional.pad(masses.topk(min(k, count)).values, [0, k - min(k, count)])
        chosen = torch.where(masses > 0, chosen, chosen[:, :1])
        outside = (leaders.unsqueeze(1) != chosen.unsqueeze(2)) | ~belongs.unsqueeze(1)

        # A member counts for less once it is some three standard deviations from its leader.
        pulls = (rank - (9 + distances).log()).unsqueeze(1).masked_fill(outside, -math.inf)
        steps = pulls.softmax(2) @ self.space.offsets(pick(parts.centres, leaders), parts.centres)
        x = pick(parts.centres, chosen)
        x = self.space.project(x + (steps.unsqueeze(2) @ self.space.frame(x)).squeeze(2))

        shares = log_weights.unsqueeze(1).masked_fill(outside, -math.inf).softmax(2)
        moments = self.space.second_moments(pick(x, shares.argmax(1)), parts)
        return Modes(x, masses, (shares @ moments.flatten(2)).unflatten(2, moments.shape[2:]))

    def _rank(self, parts: Components, angle: float) -> Tensor:
        """Roughly the logarithm of each component's mass within `angle` of its centre.

        So a flat one, which only stands for outliers, does not lead however heavy it is.
        """
        ball = math.log(self.space.ball_volume(angle))
        widths = self.space.log_volumes(parts.roots, parts.df) - ball
        rank = parts.log_weights - nn.functional.softplus(widths)
        # The free component has learnt from all labels, and the others from a few each. Counting
        # it ten times over gives better predictions on poses that training did not show.
        return torch.cat([rank[:, :1] + math.log(10), rank[:, 1:]], 1)

    def _groups(self, parts: Components, angle: float) -> tuple[Tensor, Tensor, Tensor]:
        """For components in the order of their rank, three tensors `(B, N)`.

        They are each one's leader, its squared Mahalanobis distance to that leader, and whether it
        belongs to the leader's mode and not to the background.
        """
        centres, count = parts.centres, parts.df.shape[1]
        whiteners = self.space.whiteners(centres, parts.roots)
        log_widths = self.space.log_normalizers(parts.roots, parts.df) / self.space.dimension
        # One that fills half of every angle's range has no peak to speak of.
        flat = self.space.log_volumes(parts.roots, parts.df) > self.space.angles * math.log(0.5)
        places, leads = torch.arange(count, device=centres.device), log_widths[:, :0]
        found: list[Tensor] = []
        gaps: list[Tensor] = []
        step = max(16, 60_000 // (count * self.space.dimension))  # rows at once: 240 kB an item
        for start in range(0, count, step):
            end = min(start + step, count)
            own, better = centres[:, start:end], centres[:, :end]
            distances = self.space.distances(whiteners[:, start:end], own, better)
            # The pieces of one peak differ in width by less than a factor of four.
            wider = log_widths[:, start:end, None] > log_widths[:, None, :end] + math.log(4)
            # A wide hump is a mode of its own, even if a narrow peak stands on its flank.
            covers = (distances < 9) & (~wider | flat[:, start:end, None])
            claims = covers | self.space.close(own, parts.roots[:, start:end], better, angle)
            claims = claims & (places[:end] < places[start:end, None])
            leads = torch.cat([leads, _unclaimed(claims.to(leads.dtype), leads)], 1)
            # Each joins the nearest leader that claims it, and one of its own width if it can.
            offered = (claims | (places[:end] == places[start:end, None])) & (leads[:, None] > 0)
            costs = (distances.log1p() + 100.0 * wider).masked_fill(~offered, math.inf)
            found.append(costs.argmin(2))
            gaps.append(distances.gather(2, found[-1].unsqueeze(2)).squeeze(2))
        leaders = torch.cat(found, 1)
        belongs = log_widths <= log_widths.gather(1, leaders) + math.log(4)
        return leaders, torch.cat(gaps, 1), belongs


def _unclaimed(claims: Tensor, earlier: Tensor) -> Tensor:
    """1 for each of n components that no leader claims, and else 0: `(B, n)`.

    `claims` `(B, n, m + n)` says who would claim whom, and `earlier` `(B, m)` which of those before
    them lead. Each round settles one more link of a chain of claims. After an even number, what is
    still unsettled leads, so a chain of over twelve falling peaks is split finely and never merged.
    """
    before, among = claims.split([earlier.shape[1], claims.shape[1]], 2)
    leads = free = (1 - (before * earlier.unsqueeze(1)).sum(2, keepdim=True)).relu()
    for _ in range(12):
        leads = torch.baddbmm(free, among, leads, alpha=-1).relu()
    return leads.squeeze(2)


def _tie_breaker(values: Tensor) -> Tensor:
    """Steps well above float32's rounding, so that every runtime puts equals in the same order."""
    return 1e-5 * torch.arange(values.shape[1], dtype=values.dtype, device=values.device)
