"""The modes of a density that is only a function, and starting points for chains within them."""

import math

import torch
from torch import Tensor

from torch_ksd._utils import pick
from torch_ksd.distributions.peaks import Modes, merged, offsets_from
from torch_ksd.distributions.sampling.mcmc import Target
from torch_ksd.distributions.search.basins import find_basins
from torch_ksd.distributions.search.landscape import Landscape
from torch_ksd.distributions.search.masses import weighted_draws

_STARTS, _KEPT = 4096, 256  # on SO(3) some 10° apart, of which the highest are grouped


class Search:
    """Climbs from random points. A mode that has none of the highest on its slopes is missed."""

    def __init__(self, p: Target) -> None:
        if p.point_shape is None:
            raise ValueError(
                "the shape of a point is unknown: give Density a point_shape or a mode"
            )
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)  # so that the same density has the same modes
            x = p.fields.manifold.random(_STARTS, *p.point_shape, dtype=torch.float64)
            x = x.as_subclass(Tensor).to(p.device).expand(p.batch_shape.numel(), *x.shape)
            land = Landscape(p, p.batch_shape, x[0, 0].to(p.chain_dtype))
            self.basins = find_basins(land, pick(x, land.heights(x).topk(_KEPT).indices))
            self.draws, self.weights = weighted_draws(self.basins)

    def modes(self, k: int, separation: float) -> Modes:
        """With one batch axis, in float64."""
        fields, peaks, masses = self.basins.land.fields, self.basins.peaks, self.weights.sum(2)
        offsets = offsets_from(fields, peaks.unsqueeze(2), self.draws).nan_to_num(0.0)
        shares = self.weights / masses.clamp_min(1e-300).unsqueeze(2)
        covariances = (shares.unsqueeze(3) * offsets).mT @ offsets
        return merged(fields, Modes(peaks, masses, covariances), k, separation)

    def starts(self, count: int, generator: torch.Generator | None) -> Tensor:
        """`(B, count, *point)`, with each mode's share of them as its mass."""
        sums = self.weights.flatten(1).cumsum(1)
        comb = (torch.arange(count) + torch.rand((), generator=generator)).to(sums) / count
        rows = torch.searchsorted(sums, (comb * sums[:, -1:]).clamp_min(math.ulp(0)))
        return pick(self.draws.flatten(1, 2), rows)
