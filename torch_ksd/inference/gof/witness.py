"""The Stein witness, which shows where a model is wrong, and the features that it is the mean of.

The feature of x at a location v is the Stein operator applied to k(·, v), at x. Its mean over the
sample is the witness at v, which is zero everywhere if the density is right.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import full_precision, normalised, require_tensors, spread_over
from torch_ksd.distributions import Density
from torch_ksd.geometry import KillingFields, along_fields, centred, squared_distances, widths
from torch_ksd.inference.gof.one_sample import read_tested
from torch_ksd.inference.gof.resampling import CHUNK
from torch_ksd.stein.dense import SteinKernel, stretches
from torch_ksd.stein.gram import Parts
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.operators import embedded_parts
from torch_ksd.stein.sample import Sample

# Far from every point the features are tiny and of one sign, which is no evidence. So the noise is
# never taken for less than this share of what it is among the points.
_NOISE_FLOOR = 0.3


class Moments(NamedTuple):
    """For each group of features f: μ = Σ w f, Σ w² ‖f‖², and tr C, μᵀCμ, ‖C‖² for C = Cov μ."""

    mean: Tensor
    own: Tensor
    variance: Tensor
    along: Tensor
    size: Tensor

    @classmethod
    def of(cls, chunks: Iterable[tuple[Tensor, Tensor]]) -> "Moments":
        """From chunks of weights `(n,)` and features `(n, groups, F)`."""
        pieces = ((w, (w[:, None, None] * f).transpose(0, 1)) for w, f in chunks)
        head = list(islice(pieces, 2))
        if len(head) == 1 and head[0][1].shape[1] < head[0][1].shape[2]:
            return cls._of_few(*head[0])
        sums = [(s.sum(1), w @ s, s.mT @ s, w @ w) for w, s in chain(head, pieces)]
        mean, first, second, mass = (torch.stack(each).sum(0) for each in zip(*sums, strict=True))
        crossed = (first - mass * mean / 2).unsqueeze(-1) * mean.unsqueeze(-2)
        scatter = second - crossed - crossed.mT
        along = (mean.unsqueeze(-2) @ scatter @ mean.unsqueeze(-1))[..., 0, 0].clamp_min(0)
        own, variance = (each.diagonal(0, -2, -1).sum(-1) for each in (second, scatter))
        return cls(mean, own, variance, along, scatter.square().sum((-2, -1)))

    @classmethod
    def _of_few(cls, weights: Tensor, shares: Tensor) -> "Moments":
        """The same from the points' inner products, for fewer points than features."""
        mean = shares.sum(1)
        rest = shares - weights.unsqueeze(-1) * mean.unsqueeze(1)
        parts = shares, rest, rest @ mean.unsqueeze(-1), rest @ rest.mT
        return cls(mean, *(part.square().sum((-2, -1)) for part in parts))

    def power(self, floor: Tensor) -> Tensor:
        """The unbiased estimate of ‖mean‖² over its standard deviation."""
        square = self.mean.square().sum(-1)
        linear, degenerate = self.along + floor * square, self.size + floor.square()
        return (square - self.own) / (4 * linear + 2 * degenerate + 1e-300).sqrt()


@dataclass(frozen=True)
class Features:
    """The features of one sample, whose batch axis has size one, for the operator of `order`."""

    fields: KillingFields
    kernel: Kernel
    sample: Sample
    tau: Tensor
    order: int
    chart: bool = False

    @classmethod
    def of(
        cls,
        p: Density,
        sample: Sample,
        kernel: Kernel | None,
        width: float,
        order: int = 1,
        chart: bool = False,
    ) -> "Features":
        if len(sample.x) != 1:
            raise ValueError("expected one density and one sample (n, *point), with no batch axes")
        stein = SteinKernel(p.fields, kernel, width)
        tau = stein.factor_weights(sample.x, sample.weights)
        return cls(p.fields, stein.kernel, sample, tau, order, chart)

    def subset(self, rows: Tensor) -> "Features":
        x, gradient, weights = (part[:, rows] for part in self.sample)
        return replace(self, sample=Sample(x, gradient, normalised(weights)))

    def read(self, locations: Tensor) -> Tensor:
        """A caller's locations, checked, as `(m, *point)`."""
        require_tensors(locations=locations)
        point = self.sample.x.shape[2:]
        if locations.shape[-len(point) :] != point:
            raise ValueError(
                f"locations must have shape (..., *{list(point)}), got {list(locations.shape)}"
            )
        locations = locations.as_subclass(Tensor).to(self.sample.x)
        return self.fields.checked(locations, "locations").reshape(-1, *point)

    def some_points(self, count: int) -> Tensor:
        return spread_over(self.sample.x[0, self.sample.weights[0] > 0], count)

    @cached_property
    def stretch(self) -> Tensor:
        return stretches(self.fields, self.sample.x, self.tau)[0]

    @cached_property
    def floor(self) -> Tensor:
        """The least variance that the mean at one location is credited with."""
        return _NOISE_FLOOR**2 * Moments.of(self.at(self.some_points(32))).own.median()

    @cached_property
    def _chunks(self) -> list[Parts]:
        pieces = zip(*(part[0].split(CHUNK) for part in self.sample), strict=True)
        options = self.stretch, self.order, self.chart
        return [[*embedded_parts(self.fields, x, g, *options), w] for x, g, w in pieces]

    def at(self, locations: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """`CHUNK` points at a time, their weights and features `(n, m, L)`; L is 1 for order 2."""
        embedded = self.stretch * self.fields.embed(locations)
        for e, drift, tangents, weights in self._chunks:
            e, z = centred(e, embedded)
            u = squared_distances(e, z).clamp_min(0).unsqueeze(-1)
            (k, slope, curvature), along = self.kernel.profile(u), along_fields(e, tangents, z)
            if self.order == 1:
                yield weights, k * drift.unsqueeze(1) + 2 * slope * along
            else:
                a = along_fields(e, drift.unsqueeze(1), z) + tangents.square().sum((1, 2), True)
                yield weights, 2 * slope * a + 4 * curvature * along.square().sum(-1, True)

    def moments(self, locations: Tensor) -> Moments:
        """The `Moments` of the features, with each location as a group of its own."""
        parts = [Moments.of(self.at(some)) for some in locations.split(128)]
        return Moments._make(map(torch.cat, zip(*parts, strict=True)))


class Witness:
    """The witness of one sample against a density, at any locations `(..., *point)`.

    `stein_witness` makes one, and `finite_set_test`'s result holds one. Time is linear in n.
    """

    def __init__(self, features: Features, dtype: torch.dtype) -> None:
        self._features = {1: replace(features, order=1), 2: replace(features, order=2, chart=False)}
        self._dtype, self.manifold = dtype, features.fields.manifold
        self.points = features.sample.x[0, features.sample.weights[0] > 0].to(dtype)

    def field(self, locations: Tensor) -> Tensor:
        """Xu and Matsuda's s_p(v), the mean of (s_l + K_l) k(x, v): `(..., L)`, zero if p holds.

        It points away from an excess of points, and so vanishes at the very centre of one.
        """
        return self._shaped(self._moments(locations, 1)[0].mean, locations)

    def power(self, locations: Tensor) -> Tensor:
        """The criterion that `finite_set_test` maximises, for each location on its own, `(...)`."""
        moments, floor = self._moments(locations, 1)
        return self._shaped(moments.power(floor), locations)

    def excess(self, locations: Tensor) -> Tensor:
        """Positive where the sample peaks above p, and negative where it dips below, `(...)`.

        It is minus the second-order operator's witness, in standard errors for independent points.
        A peak lowers its surroundings a little, since only the shape of p is known.
        """
        moments, floor = self._moments(locations, 2)
        return self._shaped(-moments.mean[:, 0] / (moments.variance + floor).sqrt(), locations)

    @torch.no_grad()
    def _moments(self, locations: Tensor, order: int) -> tuple[Moments, Tensor]:
        features = self._features[order]
        with full_precision(self.points):
            return features.moments(features.read(locations)), features.floor

    def _shaped(self, values: Tensor, locations: Tensor) -> Tensor:
        batch = locations.shape[: locations.dim() - self.points.dim() + 1]
        return values.view((*batch, *values.shape[1:])).to(self._dtype)


@torch.no_grad()
def stein_witness(
    p: Density,
    x: Tensor,
    weights: Tensor | None = None,
    kernel: Kernel | None = None,
    *,
    log_weights: Tensor | None = None,
    counts: Tensor | None = None,
) -> Witness:
    """The `Witness` of `x` `(n, *point)`. The default τ is 8 over its mean squared distance.

    The witness is the function that the sample and `p` disagree about most, so it shows where.

    >>> pole = torch.tensor([0.0, 0.0, 1.0])
    >>> x = tk.VonMisesFisher(30 * pole).sample(300)
    >>> witness = tk.stein_witness(tk.VonMisesFisher(pole), x)
    >>> bool(witness.excess(pole) > 3)  # the sample peaks there, far above the density
    True

    Args:
        p: The density.
        x: One sample, `(n, *point)`.
        weights: Non-negative weights `(..., n)` of the points, such as importance ratios.
        kernel: By default a Gaussian that follows the sample's spread.
        log_weights: The logarithms of the weights, in their place.
        counts: For binned data, how often each point was seen.
    """
    sample, result_format = read_tested(p, x, weights, log_weights, counts)
    return Witness(Features.of(p, sample, kernel, widths.WITNESS), result_format.dtype)
