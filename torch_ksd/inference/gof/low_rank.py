"""The wild bootstrap in time linear in the sample.

Two things are coarsened, and neither affects the level. The kernel is the low-rank one that some
landmarks span (`stein/linear.py`), which is as valid a kernel as any. And the points are dealt into
groups that share a sign, since sums of independent points are independent too. So one pass gives
each group's features, and the bootstrap then works on a sample of about a thousand groups.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils import check_choice, tracked
from torch_ksd.geometry import distance_features
from torch_ksd.inference.gof.resampling import Signs
from torch_ksd.stein.balance import View
from torch_ksd.stein.dense import SteinKernel
from torch_ksd.stein.factored import exponent_scale, gaussian_rate
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.landmarks import Landmarks, kernel_root
from torch_ksd.stein.linear import MOST_ENTRIES
from torch_ksd.stein.sample import Sample

MOST_EXACT = 4096  # points, whose exact test takes about a second
MOST_TEST_LANDMARKS = 512  # twice as many gave no more power, on SE(3) or in ten dimensions
_GROUPS = 1024  # which estimate the null distribution as well as a sample of that size does
_LEFT_OUT = 0.01  # of the Stein kernel's trace, at which landmarks are enough
_MOST_LEFT_OUT = 0.5  # beyond which `"auto"` prefers the exact test, if it can afford one
_AFFORDABLE = 32768  # points, whose exact test takes about a minute
_MOST_FEATURES = 16384  # of a group, fields times landmarks: 130 MB for all the groups
_CHUNK_PAIRS = 1 << 20  # of points and landmarks at once: 8 MB


def wants_linear(method: str, n: int, supported: bool, what: str) -> bool:
    """Whether a test of `n` points should try linear time; `what` says when it is `supported`."""
    check_choice("method", method, ("auto", "dense", "tiled", "linear"))
    if method == "linear" and not supported:
        raise ValueError(f'method="linear" needs {what}')
    return supported and (method == "linear" or (method == "auto" and n > MOST_EXACT))


class Groups(NamedTuple):
    """The `rows` `(G, size)` of each group. A place that no row fills holds n."""

    rows: Tensor
    n: int

    @classmethod
    def dealt(cls, n: int, signs: Signs, device: torch.device) -> "Groups":
        """A series is cut into runs. Other points are shuffled, as a file may be sorted."""
        size = math.ceil(n / _GROUPS)
        rows = torch.arange(n, device=device)
        if not signs.in_order:
            rows = torch.randperm(n, generator=signs.generator, device=device)
        return cls(pad(rows, (0, -n % size), value=n).view(-1, size), n)

    def columns(self, signs: Signs) -> Tensor:
        """The groups' signs `(G, 1 + R)`: those that a series would have at the start of each."""
        flip = (1 - (1 - 2 * signs.flip) ** self.rows.shape[1]) / 2
        return signs._replace(flip=flip).matrix(len(self.rows), self.rows.device)

    def sums(self, values: Tensor) -> Tensor:
        """From `values` `(B, n, K)` of the points, those of the groups, `(B, G, K)`."""
        return pad(values, (0, 0, 0, 1))[:, self.rows].sum(2)


class LowRank:
    """The Stein features of one sample under a low-rank kernel, in an orthonormal basis."""

    def __init__(self, kernel: Kernel, view: View, sample: Sample, most: int) -> None:
        self.kernel, self.view, self.sample = kernel, view, sample
        landmarks = Landmarks(kernel, view, sample, 8192, most)
        landmarks.grow(_LEFT_OUT)
        self.left_out, self.centre = landmarks.left_out[-1], landmarks.centre
        self.z = landmarks.seen(landmarks.points)
        self.root = kernel_root(kernel, self.z)
        self.size = view.fields.field_count(sample.x[:1]) * len(self.z)
        self.rate, self.height = gaussian_rate(kernel), _CHUNK_PAIRS // len(self.z)

    def _embed(self, x: Tensor) -> Tensor:
        return self.view.stretched(self.view.fields.embed(x) - self.centre)

    def _profiles(self, e: Tensor) -> tuple[Tensor, Tensor, float]:
        """φ `(..., m)` between the points and the landmarks, and φ′ as a tensor times a number."""
        left, right = distance_features(e, self.z, exponent_scale(self.rate))
        u = left @ right.T
        if self.rate:
            return u.exp2_(), u, self.rate
        return *self.kernel.profile(u.clamp_min_(0))[:2], 1.0

    def _whitened(self, sums: Tensor) -> Tensor:
        """Values at the landmarks `(·, L, m)` as coordinates `(·, L m)`."""
        flat = sums.reshape(-1, len(self.z))
        solved = torch.linalg.solve_triangular(self.root.T, flat, upper=True, left=False)
        return solved.reshape(len(sums), -1)

    def of_groups(self, groups: Groups) -> tuple[Tensor, Tensor]:
        """Each group's weighted sum of features `(G, L m)`, and Σ w_i² k_p(x_i, x_i)."""
        fields, (points, gradients, weights) = self.view.fields, self.sample
        peak, slope, _ = self.kernel.profile(self.z.new_zeros(()))
        parts, diagonal = [], self.z.new_zeros(())
        for some in tracked(groups.rows.split(max(1, self.height // groups.rows.shape[1])), "Test"):
            total = self.z.new_zeros(())
            for places in some.split(self.height, 1):
                rows = places.clamp_max(groups.n - 1).flatten()
                x, w = points[rows], (weights[rows] * (places.flatten() < groups.n)).unsqueeze(-1)
                scores = w * self.view.mixed(fields.score(x, gradients[rows]))
                e, tangents = self._embed(x), w.unsqueeze(-1) * self.view.tangents(x)
                diagonal += peak * scores.square().sum() - 2 * slope * tangents.square().sum()
                sloped = torch.cat([-tangents, (tangents * e.unsqueeze(1)).sum(-1, True)], -1)
                k, slopes, factor = self._profiles(e.view(*places.shape, -1))
                sums = sloped.view(*places.shape, -1).mT @ slopes
                sums = sums.view(len(places), scores.shape[-1], -1, len(self.z))
                outward = (sums[:, :, :-1] * self.z.T).sum(2) + sums[:, :, -1]
                total = total + scores.view(*places.shape, -1).mT @ k + 2 * factor * outward
            parts.append(total)
        return self._whitened(torch.cat(parts)), diagonal

    def of_scores(self, x: Tensor, slopes: Tensor) -> Tensor:
        """What weighted changes `(n, L, K)` in the scores add to the features, `(K, L m)`."""
        total = self.z.new_zeros(())
        for some, part in zip(x.split(self.height), slopes.split(self.height), strict=True):
            columns = self.view.mixed(part.mT).flatten(1)
            total = total + columns.T @ self._profiles(self._embed(some))[0]
        return self._whitened(total.view(slopes.shape[-1], -1, len(self.z)))

    def forms(
        self, groups: Groups, columns: Tensor, shifts: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """As `Gram.forms`, for the groups' `columns` of signs, with `shifts` `(R, L m)` added.

        What the landmarks miss of the diagonal is added to every value alike, so that the first
        comes nearer to the exact statistic.
        """
        features, diagonal = self.of_groups(groups)
        sums = columns.T.to(features) @ features
        sums = sums if shifts is None else sums + shifts
        return sums.square().sum(-1) + self.left_out * diagonal, diagonal


def low_ranks(
    stein: SteinKernel, sample: Sample, factors: Tensor, balanced: bool, method: str
) -> list[LowRank] | None:
    """One for each sample of the batch; None if `"auto"` does better with the exact test."""
    fields, x = stein.fields, sample.x
    count, size = fields.field_count(x[0, :1]), fields.embed(x[0, :1]).shape[-1]
    if count * size > MOST_ENTRIES:
        if method == "linear":
            raise ValueError(f'{fields.space} of this size has too many fields for method="linear"')
        return None
    view = View.of(stein, sample, factors, balanced)
    most, found = min(MOST_TEST_LANDMARKS, _MOST_FEATURES // count), []
    for item, parts in enumerate(zip(*sample, strict=True)):
        found.append(LowRank(stein.kernel, view.item(item), Sample(*parts), most))
        if method == "auto" and found[-1].left_out > _MOST_LEFT_OUT and x.shape[1] <= _AFFORDABLE:
            return None
    return found


def description(ranks: list[LowRank] | None) -> str:
    """The words for a result's `method`."""
    return f" on {max(len(each.z) for each in ranks)} landmarks" if ranks else ""
