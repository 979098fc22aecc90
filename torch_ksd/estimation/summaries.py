"""Principal geodesic analysis and k-means, on top of the Fréchet mean."""

from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_ksd._tensors import full_precision
from torch_ksd.estimation.frechet import frechet_mean, mean_of
from torch_ksd.manifolds.fields import KillingFields, killing_fields
from torch_ksd.stein.dense import normalised
from torch_ksd.stein.sample import checked_points


class PrincipalGeodesics(NamedTuple):
    """The result of `principal_geodesics`."""

    mean: Tensor
    directions: Tensor
    """Unit tangent vectors at the mean, `(components, *point)`."""
    variances: Tensor
    explained: Tensor
    """Each direction's share of the whole variance."""
    coordinates: Tensor
    """`(n, components)`."""
    reconstruction: Tensor
    """The points as those coordinates give them."""


class Clusters(NamedTuple):
    """The result of `k_means`."""

    centres: Tensor
    labels: Tensor
    inertia: Tensor
    """The weighted mean squared distance to the nearest centre."""


def _one_sample(fields: KillingFields, x: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    x, weights = checked_points(fields, x.detach(), weights)
    if weights.dim() != 1 or not weights.any():
        raise ValueError(f"expected one sample (n, *point) with some weight, got {list(x.shape)}")
    return x, normalised(weights.detach()).to(x)


def principal_geodesics(
    manifold: geoopt.Manifold, x: Tensor, components: int = 2, weights: Tensor | None = None
) -> PrincipalGeodesics:
    """The principal components of the logarithms of `x` `(n, *point)` at its Fréchet mean."""
    fields = killing_fields(manifold)
    x, weights = _one_sample(fields, x, weights)
    with full_precision(x):
        mean = frechet_mean(manifold, x, weights).mean
        logs = fields.logarithm(mean, x)
        flat, roots = fields.orthonormal(mean, logs), weights.sqrt().unsqueeze(-1)
        left, sizes, right = torch.linalg.svd(roots * flat, full_matrices=False)
        rank = int((sizes > torch.finfo(x.dtype).eps ** 0.5 * sizes[0].clamp_min(1e-3)).sum())
        if not 1 <= components <= rank:
            raise ValueError(f"components must be from 1 to {rank}, the directions that x spans")
        directions = torch.tensordot((roots * left / sizes)[:, :components].T, logs, 1)
        coordinates, variances = flat @ right[:components].T, sizes.square()
        points = fields.exponential(mean, torch.tensordot(coordinates, directions, 1))
    top = variances[:components]
    return PrincipalGeodesics(mean, directions, top, top / variances.sum(), coordinates, points)


def spread_seeds(
    features: Tensor, weights: Tensor, count: int, generator: torch.Generator | None
) -> Tensor:
    """The k-means++ choice of `count` rows."""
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
    """Lloyd's algorithm with geodesic distances and Fréchet means; the best of `restarts` runs."""
    if clusters < 1 or restarts < 1:
        raise ValueError(f"clusters and restarts must be at least 1, got {clusters} and {restarts}")
    fields = killing_fields(manifold)
    x, weights = _one_sample(fields, x, weights)
    runs = []
    with torch.no_grad(), full_precision(x):
        for _ in range(restarts):
            centres = x[spread_seeds(fields.embed(x), weights, clusters, generator)]
            distances, labels = fields.squared_distance(x, centres.unsqueeze(1)).min(0)
            for _ in range(100):
                # A cluster that has lost its points has no weight, and its centre stays.
                members = normalised(
                    weights * (labels == torch.arange(clusters).to(labels)[:, None])
                )
                centres = mean_of(fields, x.expand(clusters, *x.shape), members, centres, 1e-4).mean
                before, (distances, labels) = (
                    labels,
                    fields.squared_distance(x, centres.unsqueeze(1)).min(0),
                )
                if torch.equal(before, labels):
                    break
            runs.append(Clusters(centres, labels, distances[weights > 0] @ weights[weights > 0]))
    return min(runs, key=lambda run: run.inertia.item())
