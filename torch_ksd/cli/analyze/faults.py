"""What is wrong with a fit, found out so that a report can say it in plain words."""

import math
from dataclasses import replace

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import spread_over
from torch_ksd.distributions import Density
from torch_ksd.geometry import killing_fields, part_distances
from torch_ksd.inference.gof.guards import Tested, heights, sample_outliers
from torch_ksd.inference.gof.result import CompositeResult, joined_pvalues


def distances(p: Density, x: Tensor, y: Tensor) -> dict[str, Tensor]:
    """`part_distances` on the space of `p`; between axes, that to the nearer end."""
    found = part_distances(p.manifold, x, y)
    return {name: d.minimum(180 - d) if p.axial else d for name, d in found.items()}


def guarded_on_all_rows(
    test: CompositeResult, p: Density, x: Tensor, draws: Tensor, time: float
) -> CompositeResult:
    """`test`, with an outlier guard that reads all of `x`, and `draws` from any sampler of `p`."""
    tested = Tested(x, x.new_full((1, len(x)), 1 / len(x)), time)
    guards = {name: x.new_ones(1) for name in test.parts.keys() - {"statistic"}}
    guards["outliers"] = sample_outliers(p, tested, draws)
    values = torch.cat([test.statistic.view(1), test.null_distribution]).unsqueeze(0)
    joined = joined_pvalues(values, guards)
    parts = test.parts | {name: joined[name][0] for name in ("statistic", "outliers")}
    method = test.method + "; guarded against outliers" * ("outliers" not in test.parts)
    return replace(test, pvalue=min(parts.values(), key=float), parts=parts, method=method)


def stray_rows(p: Density, x: Tensor, draws: Tensor) -> Tensor:
    """The indices of the points that lie where `p` has no mass.

    One point in M + 1 is less likely than all of M draws by chance. A Gaussian's share falls e-fold
    with each nat below that, so the margin leaves about a hundredth of a point in the whole sample.
    """
    margin = max(0.0, math.log(100 * len(x) / len(draws)))
    return (heights(p, x) < heights(p, draws).min() - margin).nonzero()[:, 0]


def is_among(p: Density, mode: Tensor, x: Tensor) -> bool:
    """Whether the data are about as crowded around `mode` as around their own points.

    Crowding is read from the radius that holds a tenth of at most 300 points. At a true mode that
    radius is smaller than at most points, so twice their median is far outside the data.
    """
    some = x[spread_over(torch.arange(len(x)), 300).unique()]
    between = distances(p, torch.cat([mode[None], some])[:, None], some[None])
    radii = [d.kthvalue(2 + len(some) // 10, -1).values for d in between.values()]
    # Binned data repeat their points, so a radius is at least the step to another point.
    steps = [d[1:].masked_fill(d[1:] < 1e-5, math.inf).amin(-1) for d in between.values()]
    pairs = zip(radii, steps, strict=True)
    return all(radius[0] <= 2 * radius[1:].maximum(step).median() for radius, step in pairs)


def has_two_polarities(p: Density, x: Tensor) -> bool:
    """Whether directions form two opposite clusters, each mostly within 45° of one axis."""
    if p.fields.space != "Sphere" or p.axial:
        return False
    along = x @ torch.linalg.eigh(x.T @ x)[1][:, -1]
    sides = along[along > 0], -along[along < 0]
    return all(len(side) > max(1, len(x) / 100) and side.median() > 0.5**0.5 for side in sides)


def absurd_row(manifold: geoopt.Manifold, x: Tensor) -> int | None:
    """The furthest point, if it is thousands of times as far from the median as nine in ten are."""
    fields = killing_fields(manifold)
    if fields.compact or len(x) < 2:
        return None
    embedded = x.flatten(1).double()
    gaps = (embedded - embedded.median(0).values).abs().amax(1)
    usual = gaps.kthvalue(int(0.9 * len(gaps))).values
    return int(gaps.argmax()) if gaps.max() > 2000 * usual > 0 else None
