"""Principal geodesic analysis."""

from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import full_precision
from torch_ksd.geometry.adapter.fields import killing_fields
from torch_ksd.geometry.means.frechet import frechet_mean
from torch_ksd.geometry.samples import one_sample


class PrincipalGeodesics(NamedTuple):
    """The result of `principal_geodesics`.

    `variances` `(components,)` holds the variance along each direction, the largest first.
    """

    mean: Tensor
    directions: Tensor
    """Unit tangent vectors at the mean, `(components, *point)`."""
    variances: Tensor
    explained: Tensor
    """Each direction's share of the whole variance."""
    coordinates: Tensor
    """The points' coordinates along the directions, `(n, components)`."""
    reconstruction: Tensor
    """The points rebuilt from those coordinates alone, `(n, *point)`."""


def principal_geodesics(
    manifold: geoopt.Manifold, x: Tensor, components: int = 2, weights: Tensor | None = None
) -> PrincipalGeodesics:
    """The principal components of the logarithms of `x` `(n, *point)` at its Fréchet mean.

    This is PCA in the tangent space at the mean. `components` may not exceed the number of
    directions that the sample spans. A direction counts if its variance is above eps times the
    largest, below which it is lost in rounding. The largest standard deviation is taken to be at
    least 10⁻³, so that points which differ only by rounding span no direction.

    >>> angles = torch.tensor([-0.2, 0.0, 0.2])
    >>> equator = torch.stack([angles.cos(), angles.sin(), torch.zeros(3)], -1)
    >>> result = tk.principal_geodesics(geoopt.Sphere(), equator, components=1)
    >>> result.directions.abs().round(), result.explained
    (tensor([[0., 1., 0.]]), tensor([1.]))

    Args:
        manifold: The space of the points, such as `SO(3)` or `geoopt.Sphere()`.
        x: One sample, `(n, *point)`.
        components: How many directions to give.
        weights: Non-negative weights `(n,)` of the points.
    """
    fields = killing_fields(manifold)
    x, weights = one_sample(fields, x, weights)
    with full_precision(x):
        mean = frechet_mean(manifold, x, weights).mean
        logs = fields.logarithm(mean, x)
        flat, roots = fields.orthonormal(mean, logs), weights.sqrt().unsqueeze(-1)
        left, singular, right = torch.linalg.svd(roots * flat, full_matrices=False)
        rank = int((singular > torch.finfo(x.dtype).eps ** 0.5 * singular[0].clamp_min(1e-3)).sum())
        if not 1 <= components <= rank:
            raise ValueError(f"components must be from 1 to {rank}, the directions that x spans")
        directions = torch.tensordot((roots * left / singular)[:, :components].T, logs, 1)
        coordinates, variances = flat @ right[:components].T, singular.square()
        points = fields.exponential(mean, torch.tensordot(coordinates, directions, 1))
    top = variances[:components]
    return PrincipalGeodesics(mean, directions, top, top / variances.sum(), coordinates, points)
