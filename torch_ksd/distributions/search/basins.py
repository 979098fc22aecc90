"""Which mode each point of a sample belongs to.

A few hundred points stand for the sample. Each links to a near, higher one that it can walk to
without crossing a valley (Maree et al., 2018). Those that cannot are taken up to their peaks, and
the peaks are linked in the same way. Every other point goes with the nearest of them all.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import pick, spread_over
from torch_ksd.distributions.search.landscape import Landscape

_EVEN, _OUTLYING = 192, 96  # landmarks; the outlying ones find a mode that few points are in
_MOST_PEAKS = 128  # twice an icosahedron's modes
_CANDIDATES = 4  # higher neighbours that a point tries to walk to
_NEGLIGIBLE = -4.5  # nats. A Gaussian has a few ten-thousandths of its mass in shells that light.


class Basins(NamedTuple):
    """C modes for each of B densities, of which those that are not `real` only fill the batch."""

    land: Landscape
    peaks: Tensor
    axes: Tensor
    """`(B, C, d, L)`: moves of one standard deviation from each peak."""
    real: Tensor
    scale: Tensor
    """What the embedding is multiplied by, `(B, 1, D)`, so that no unit of length matters."""
    landmarks: Tensor
    labels: Tensor
    """The landmarks' modes."""

    def of(self, x: Tensor) -> Tensor:
        """The mode `(B, n)` of each point."""
        if self.real.shape[1] == 1:
            return self.labels.new_zeros(x.shape[:2])
        blocks = (self.scale * self.land.fields.embed(x)).split(max(8192 // len(x), 1), 1)
        nearest = [torch.cdist(block, self.landmarks).argmin(2) for block in blocks]
        return self.labels.gather(1, torch.cat(nearest, 1))

    def typical(self, x: Tensor, labels: Tensor) -> Tensor:
        """Whether each point lies where its mode has mass, unlike a burn-in or a saddle.

        Its density times the volume of a ball that reaches it from the peak is held against the
        most that a Gaussian has. So a heavy tail counts, although its density is low.
        """
        land, d = self.land, self.land.dimension
        centres = self.scale * land.fields.embed(self.peaks)
        tips = land.fields.embed(land.moved(self.peaks, self.axes)) * self.scale.unsqueeze(1)
        widths = pick((tips - centres.unsqueeze(2)).norm(dim=-1), labels)
        reach = (self.scale * land.fields.embed(x) - pick(centres, labels)).norm(
            dim=2, keepdim=True
        )
        volume = (reach / widths / d**0.5).nan_to_num(1.0).clamp_min(1).log().sum(2) + d / 2
        shells = land.heights(x) - land.heights(self.peaks).gather(1, labels) + volume
        best = shells.new_full(self.real.shape, -math.inf).scatter_reduce(1, labels, shells, "amax")
        return shells >= best.gather(1, labels).clamp_max(_NEGLIGIBLE)

    def gaussian_draws(self, count: int) -> Tensor:
        """The same draws at each call, `(B, C, count, *point)`, about as wide as each mode."""
        noise = torch.special.ndtri(even_cube(count, self.land.dimension).to(self.axes))
        return self.land.moved(self.peaks, noise @ self.axes)


def even_cube(count: int, dimension: int) -> Tensor:
    """Sobol's points, inside the open unit cube."""
    engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=0)
    return engine.draw(count, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)


def find_basins(land: Landscape, x: Tensor) -> Basins:
    heights, embedded = land.heights(x), land.fields.embed(x)
    if not heights.isfinite().any(1).all():
        raise ValueError("log p is not finite at any of the points")
    scale = _scale(land, pick(x, heights.argmax(1, keepdim=True)))
    rows = _landmarks(scale * embedded, heights)
    x = pick(x, rows.gather(1, heights.gather(1, rows).argsort(dim=1, descending=True)))
    tops, labels, _ = _trees(land, x, scale)
    peaks, axes = land.climb(pick(x, tops))
    order = land.heights(peaks).argsort(dim=1, descending=True)
    peaks, axes = pick(peaks, order), pick(axes, order)
    tops, merged, real = _trees(land, peaks, scale)
    labels = torch.cat([merged.gather(1, order.argsort(1).gather(1, labels)), merged], 1)
    landmarks = scale * land.fields.embed(torch.cat([x, peaks], 1))
    return Basins(land, pick(peaks, tops), pick(axes, tops), real, scale, landmarks, labels)


def _scale(land: Landscape, top: Tensor) -> Tensor:
    """One over the width of the mode at the `top`: each translation's own, and one for all angles.

    The sample's spread would not do, as it hides the very gaps between modes that are sought.
    """
    peak, axes = land.climb(top)
    tangents = land.fields.embedded_fields(peak)
    widths, shifted = (axes @ tangents).norm(dim=2), (1 - land.bounded) @ tangents.abs() > 0
    return 1 / widths.where(shifted, (widths * ~shifted).amax(2, keepdim=True)).clamp_min(1e-12)


def _landmarks(embedded: Tensor, heights: Tensor) -> Tensor:
    """Evenly spread rows, the highest, and then each time the one furthest from those."""
    rows = torch.arange(embedded.shape[1], device=heights.device)
    if len(rows) <= _EVEN + _OUTLYING:
        return rows.expand(len(heights), -1)
    chosen = [spread_over(rows, _EVEN).expand(len(heights), -1), heights.argmax(1, keepdim=True)]
    embedded = embedded - pick(embedded, chosen[-1])
    lengths, gaps = embedded.square().sum(2), torch.where(heights.isfinite(), math.inf, -math.inf)
    for _ in range(_OUTLYING - 1):
        along = (pick(embedded, chosen[-1]) @ embedded.mT)[:, 0]
        gaps = gaps.minimum(lengths - 2 * along + lengths.gather(1, chosen[-1]))
        chosen.append(gaps.argmax(1, keepdim=True))
    return torch.cat(chosen, 1)


def _trees(land: Landscape, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of points in falling order: the roots, the number of each point's, and which are real."""
    embedded, places = scale * land.fields.embed(x), torch.arange(x.shape[1], device=x.device)
    distances = torch.cdist(embedded, embedded).masked_fill(places >= places[:, None], math.inf)
    gaps, near = distances.topk(min(_CANDIDATES, len(places)), largest=False)
    starts = x.repeat_interleave(near.shape[2], 1)
    joined = land.joined(starts, pick(x, near.flatten(1))).view_as(near) & gaps.isfinite()
    roots = ~joined.any(2)
    roots &= roots.cumsum(1) <= _MOST_PEAKS
    parents = near.gather(2, joined.int().argmax(2, keepdim=True))[..., 0].where(~roots, places)
    for _ in range(len(places).bit_length()):
        parents = parents.gather(1, parents)
    tops = roots.int().argsort(dim=1, descending=True, stable=True)[:, : int(roots.sum(1).max())]
    real = roots.gather(1, tops)
    return tops * real, (roots.cumsum(1) - 1).gather(1, parents), real
