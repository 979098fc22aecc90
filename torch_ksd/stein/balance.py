"""Making the default kernel see the narrow directions of a sample as well as the broad ones.

A vehicle's headings fill a circle, and its tilts a degree. A kernel as wide as the circle cannot
see the tilts, whose large scores in turn drown those of the headings. So such a sample has its
embedding stretched where it is thin, and its fields mixed until they move it equally fast. Any
constant stretch and mix give a valid Stein kernel, so the thresholds here affect power alone. They
leave an ordinary sample as it is, since its plain kernel is both faster and the papers' own.

The floors of 1e-6 to 1e-14 are relative, and keep a direction that is only rounding from being
stretched without limit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import identity_like, normalised, spread_over
from torch_ksd.geometry import KillingFields
from torch_ksd.stein.dense import SteinKernel, stretches
from torch_ksd.stein.sample import Sample

_THIN = 6.0  # a direction with under a sixth of the mean variance is 0.4 as wide, and is stretched
_UNEVEN = 25.0  # in squared speed: fields are mixed once the fastest is five times the slowest
_MOST_ENTRIES = 4096  # of J at one point; with more, the eigenproblems would outweigh the test
_MOST_POINTS = 1024  # which give a variance to 5%, and the balance need only be rough
_POINTS_AN_ENTRY = 4  # of the embedding; with fewer, chance alone makes directions look thin


class Balance(NamedTuple):
    """What embeddings and scores are multiplied by on the right, `(B, D, D)` and `(B, L, L)`."""

    stretch: Tensor
    mix: Tensor

    def tangents(self, tangents: Tensor) -> Tensor:
        """The embedded fields `(B, n, L, D)` after the mix and the stretch."""
        return torch.einsum("...lm,...nld,...de->...nme", self.mix, tangents, self.stretch)


class View(NamedTuple):
    """A space as the kernels of B samples see it: with a `stretch` `(B, 1, D or 1)`, and a balance.

    The view of one `item` has no batch axis, and nor have its arguments.
    """

    fields: KillingFields
    stretch: Tensor
    balance: Balance | None = None

    @classmethod
    def of(cls, stein: SteinKernel, sample: Sample, factors: Tensor, balanced: bool) -> "View":
        """A kernel that the caller named is never `balanced`."""
        fields, (x, _, weights) = stein.fields, sample
        stretch = stretches(fields, x, factors)
        even = balance(fields, x, weights, stretch) if balanced and stein.automatic else None
        return cls(fields, stretch, even)

    def item(self, index: int) -> "View":
        own = self.balance and Balance._make(part[index] for part in self.balance)
        return View(self.fields, self.stretch[index], own)

    def stretched(self, embedded: Tensor) -> Tensor:
        """Embeddings `(B, n, D)`."""
        embedded = self.stretch * embedded
        return embedded if self.balance is None else embedded @ self.balance.stretch

    def mixed(self, scores: Tensor) -> Tensor:
        """Scores `(B, n, L)` along the mixed fields."""
        return scores if self.balance is None else scores @ self.balance.mix

    def tangents(self, x: Tensor) -> Tensor:
        """How fast the mixed fields move the stretched embedding of `x`, `(B, n, L, D)`."""
        tangents = self.stretch.unsqueeze(-2) * self.fields.embedded_fields(x)
        return tangents if self.balance is None else self.balance.tangents(tangents)


def _power(values: Tensor, vectors: Tensor, exponent: float) -> Tensor:
    """A power of the symmetric matrices with these eigenvalues and eigenvectors."""
    return vectors * values.unsqueeze(-2) ** exponent @ vectors.mT


def _speeds(tangents: Tensor) -> tuple[Tensor, Tensor]:
    """The ascending mean squared speeds of the fields' principal mixes, and those mixes."""
    values, vectors = torch.linalg.eigh((tangents @ tangents.mT).sum(1))
    return values.maximum(1e-14 * values[:, -1:]), vectors


def _thin_directions(embedded: Tensor, tangents: Tensor) -> tuple[Tensor, Tensor]:
    """Columns that, added to the embedding, give each direction the mean spread; and the factors.

    A direction's spread counts for how fast the fields move it. One that only curvature moves has
    little of either, and so is not thin. One that no field moves has a column of length 0, where
    the others have at least 1, and is left out.
    """
    values, vectors = torch.linalg.eigh(tangents.flatten(1, 2).mT @ tangents.flatten(1, 2))
    values = values / values[:, -1:]
    frame = vectors * ((values > 1e-6) * values.clamp_min(1e-6).rsqrt()).unsqueeze(1)
    mean = embedded.square().sum((1, 2)).unsqueeze(-1) / values.sum(-1, True)
    spreads, axes = torch.linalg.eigh((embedded @ frame).mT @ (embedded @ frame))
    columns = frame @ axes
    gains = (mean / spreads.maximum(1e-12 * mean)).nan_to_num(0.0) * (columns.norm(dim=1) > 0.5)
    return columns * (gains - 1).clamp_min(0).sqrt().unsqueeze(1), gains


@torch.no_grad()
def balance(fields: KillingFields, x: Tensor, weights: Tensor, stretch: Tensor) -> Balance | None:
    """The `Balance` of samples `(B, n, *point)`, whose embedding already has a `stretch`.

    It is the identity for a sample that needs none, and None if no sample does.
    """
    first = x[0, :1]
    count, size = fields.field_count(first), fields.embed(first).shape[-1]
    rows = spread_over(torch.arange(x.shape[1], device=x.device), _MOST_POINTS)
    x, weights = x[:, rows], weights[:, rows]
    weights = normalised(weights).unsqueeze(-1)
    enough = (1 / weights.square().sum(1)).nan_to_num(posinf=0.0)[:, 0] >= _POINTS_AN_ENTRY * size
    if count * size > _MOST_ENTRIES or not enough.any():
        return None
    weights = torch.where(enough[:, None, None], weights, 1 / len(rows))
    embedded, tangents = stretch * fields.embed(x), fields.embedded_fields(x)
    dimension = int(torch.linalg.matrix_rank(tangents[0, 0], rtol=1e-10))
    embedded = weights.sqrt() * (embedded - (weights * embedded).sum(1, True))
    tangents = (weights.sqrt() * stretch).unsqueeze(-2) * tangents
    speeds = _speeds(tangents)[0]  # of which all but `dimension` only spin a point in place
    uneven = speeds[:, -1] > _UNEVEN * speeds[:, -dimension]
    units = torch.where(fields.unbounded(first), 1 / tangents.norm(dim=(1, 3)), 1.0).unsqueeze(-1)
    tangents = units.unsqueeze(1) * tangents  # or an odd unit of length would be lost in rounding
    speeds, mixes = _speeds(tangents)
    level = _power(speeds.maximum(speeds[:, -dimension, None]), mixes, -0.5).unsqueeze(1)
    thin, gains = _thin_directions(embedded, level @ tangents)
    needed = enough & (uneven | (gains.amax(-1) > _THIN))
    if not needed.any():
        return None
    wider = torch.linalg.qr(torch.cat([identity_like(thin).expand_as(thin), thin.mT], 1)).R.mT
    mix = units * _power(*_speeds(tangents @ wider.unsqueeze(1)), -0.5)
    return Balance(*(torch.where(needed[:, None, None], m, identity_like(m)) for m in (wider, mix)))
