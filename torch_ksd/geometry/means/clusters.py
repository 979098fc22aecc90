"""k-means with geodesic distances."""

from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import full_precision, normalised
from torch_ksd.geometry.adapter.fields import killing_fields
from torch_ksd.geometry.means.frechet import UNJOINED, mean_of
from torch_ksd.geometry.samples import one_sample


class Clusters(NamedTuple):
    """The result of `k_means`.

    `centres` has shape `(clusters, *point)`, and `labels` `(n,)` gives the cluster of each point.
    """

    centres: Tensor
    labels: Tensor
    inertia: Tensor
    """The weighted mean squared distance to the nearest centre."""


def spread_seeds(
    features: Tensor, weights: Tensor, count: int, generator: torch.Generator | None
) -> Tensor:
    """Choose `count` rows of `features` `(n, D)` by k-means++, and return their indices.

    Each row is drawn with probability proportional to its weight times its squared distance from
    the nearest row chosen so far.
    """
    chosen, nearest = [], torch.ones_like(weights)
    for _ in range(count):
        if not (weights * nearest).any():
            raise ValueError(f"x has fewer than {count} distinct points")
        chosen.append(torch.multinomial(weights * nearest, 1, generator=generator))
        distances = (features - features[chosen[-1]]).square().sum(-1)
        nearest = distances if len(chosen) == 1 else nearest.minimum(distances)
    return torch.cat(chosen)


def k_means(
    manifold: geoopt.Manifold,
    x: Tensor,
    clusters: int,
    weights: Tensor | None = None,
    *,
    restarts: int = 5,
    generator: torch.Generator | None = None,
) -> Clusters:
    """Lloyd's algorithm with geodesic distances and Fréchet means; the best of `restarts` runs.

    `x` has shape `(n, *point)` and `weights` `(n,)`. Each run starts from k-means++ seeds and stops
    when no label changes, or after 100 rounds in case the labels cycle. The centres are found to
    10⁻⁴ of each cluster's spread, which saves steps and can affect only points that are almost tied
    between two centres. The best run is the one of least inertia.

    >>> x = torch.tensor([[0.1], [0.3], [2.0], [2.2]])
    >>> tk.k_means(tk.Torus(), x, 2).centres.flatten().sort().values
    tensor([0.2000, 2.1000])

    Args:
        manifold: The space of the points, such as `SO(3)` or `geoopt.Sphere()`.
        x: One sample, `(n, *point)`.
        clusters: The number of clusters.
        weights: Non-negative weights `(n,)` of the points.
        restarts: The number of runs.
        generator: The source of random numbers; by default torch's global one.
    """
    if clusters < 1 or restarts < 1:
        raise ValueError(f"clusters and restarts must be at least 1, got {clusters} and {restarts}")
    fields = killing_fields(manifold)
    x, weights = one_sample(fields, x, weights)
    runs = []
    with torch.no_grad(), full_precision(x):
        for _ in range(restarts):
            centres = x[spread_seeds(fields.embed(x), weights, clusters, generator)]
            distances, labels = fields.squared_distance(x, centres.unsqueeze(1)).min(0)
            for _ in range(100):
                # A cluster that has lost its points has no weight, and its centre stays.
                own = (labels == torch.arange(clusters).to(labels)[:, None]) & distances.isfinite()
                members = normalised(weights * own)
                centres = mean_of(fields, x.expand(clusters, *x.shape), members, centres, 1e-4).mean
                before = labels
                distances, labels = fields.squared_distance(x, centres.unsqueeze(1)).min(0)
                if torch.equal(before, labels):
                    break
            runs.append(Clusters(centres, labels, distances[weights > 0] @ weights[weights > 0]))
    best = min(runs, key=lambda run: run.inertia.item())
    if not best.inertia.isfinite():
        raise ValueError(f"x does not fall into {clusters} clusters: {UNJOINED}")
    return best
