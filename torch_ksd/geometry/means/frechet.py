"""Fréchet means, the averages of points on a manifold: by iteration, or in a single pass."""

import warnings
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import accumulator, full_precision, normalised, pad_right
from torch_ksd.geometry.adapter.fields import KillingFields, killing_fields
from torch_ksd.geometry.samples import checked_points, require_weight

UNJOINED = (
    "no path joins some of its points. Frames may have a column reversed, or be square with "
    "determinants of both signs, as from an SVD; choose their signs alike"
)


class FrechetMean(NamedTuple):
    """The result of `frechet_mean`.

    `mean` has shape `(..., *point)`, and `variance` and `converged` have the batch shape `(...)`.
    `steps` counts the iterations that the whole batch took.
    """

    mean: Tensor
    variance: Tensor
    """The weighted mean squared distance from the mean."""
    converged: Tensor
    steps: int


def frechet_mean(
    manifold: geoopt.Manifold,
    x: Tensor,
    weights: Tensor | None = None,
    *,
    initial: Tensor | None = None,
    max_steps: int = 200,
) -> FrechetMean:
    """The point at which the weighted logarithms of `x` `(..., n, *point)` sum to zero.

    This is the manifold's analogue of the weighted average. The logarithm of a point is the tangent
    vector that leads to it from the mean, and the variance is the weighted mean squared distance.

    The mean is unique for points within a quarter turn of one another, and on SPD. Otherwise it is
    a local minimum of the variance, reached from `initial` or the most central point. It has no
    gradient.

    >>> result = tk.frechet_mean(geoopt.Sphere(), torch.eye(2), torch.tensor([2.0, 1.0]))
    >>> result.mean  # a third of the way from the x axis to the y axis
    tensor([0.8660, 0.5000])

    Args:
        manifold: The space of the points, such as `SO(3)` or `geoopt.Sphere()`.
        x: The sample, `(..., n, *point)`.
        weights: Non-negative weights `(..., n)` of the points, such as importance ratios.
        initial: The point to start from.
        max_steps: The most iterations to take.
    """
    fields = killing_fields(manifold)
    with torch.no_grad():
        x, weights = checked_points(fields, x, weights)
        require_weight(weights)
        initial = None if initial is None else fields.checked(initial, "initial")
        with full_precision(x):
            result = mean_of(fields, x, normalised(weights).to(x), initial, max_steps=max_steps)
    if not result.converged.all():
        warnings.warn(f"frechet_mean did not converge in {max_steps} steps", stacklevel=2)
    return result


def _logarithms(fields: KillingFields, mean: Tensor, x: Tensor, weights: Tensor) -> Tensor:
    """Return the tangent vectors at `mean` that lead to the points `x`.

    If no path leads to a point, its vector is zero if it has no weight, and otherwise that is an
    error.
    """
    logs = fields.logarithm(mean, x)
    if logs.sum().isfinite():
        return logs
    undefined = ~logs.isfinite().flatten(-fields.point_ndim).all(-1)
    if (undefined & (weights > 0)).any():
        raise ValueError(f"x has no mean on {fields.space}: {UNJOINED}")
    return logs.masked_fill(pad_right(undefined, logs.dim()), 0)


def mean_of(
    fields: KillingFields,
    x: Tensor,
    weights: Tensor,
    initial: Tensor | None = None,
    tolerance: float | None = None,
    max_steps: int = 200,
) -> FrechetMean:
    """Compute `frechet_mean` by gradient descent, for checked points and weights that sum to one.

    It stops when a full step is shorter than `tolerance` times the sample's standard deviation,
    plus 8 eps times the size of the mean, which allows for rounding when the points coincide. The
    default tolerance of eps^0.6 (7e-5 in float32, 4e-10 in float64) stays well above rounding.

    The step size is halved when a step would undo more than 0.3 of the last one: for a quadratic
    variance, half steps converge faster once that share passes 1/3. On spaces that are not compact
    it is also halved when the variance grows by over 0.1%, a margin that ignores rounding.
    """
    axis, dtype, eps = weights.dim() - 1, x.dtype, torch.finfo(x.dtype).eps
    if not fields.compact:  # where a step can pass through points too ill-conditioned for float32
        x, weights = x.to(accumulator(x)), weights.to(accumulator(x))
    tolerance = eps**0.6 if tolerance is None else tolerance
    if initial is None:
        embedded = fields.embed(x)
        offsets = embedded - (weights.unsqueeze(-1) * embedded).sum(-2, keepdim=True)
        central = offsets.square().sum(-1).masked_fill(weights == 0, torch.inf).argmin(-1)
        mean = x.take_along_dim(pad_right(central, x.dim()), axis)
    else:
        mean = initial.to(x).unsqueeze(-fields.point_ndim - 1)
    rate, previous = torch.ones_like(weights[..., :1]), None
    for steps in range(max_steps + 1):
        logs = _logarithms(fields, mean, x, weights)
        move = (pad_right(weights, x.dim()) * logs).sum(axis, keepdim=True)
        variance = (weights * fields.orthonormal(mean, logs).square().sum(-1)).sum(-1)
        flat = fields.orthonormal(mean, move)
        floor = 8 * eps * fields.orthonormal(mean, mean).norm(dim=-1).squeeze(-1).clamp_min(1)
        done = flat.norm(dim=-1).squeeze(-1) <= tolerance * variance.sqrt() + floor
        if done.all() or steps == max_steps:
            break
        if previous is not None:  # a full step overshoots where curvature is negative
            overshot = (flat * previous[0]).sum(-1) < -0.3 * previous[0].square().sum(-1)
            # After a long step the two frames cannot be compared, but the variance can.
            worse = (variance > 1.001 * previous[1]).unsqueeze(-1) & (not fields.compact)
            rate = torch.where(overshot | worse, rate / 2, rate)
        mean = fields.inspect(fields.exponential(mean, pad_right(rate, x.dim()) * move))[0]
        previous = flat, variance
    return FrechetMean(mean.squeeze(axis).to(dtype), variance.to(dtype), done, steps)


class InductiveMean:
    """The one-pass Fréchet mean of Chakraborty and Vemuri; StiFME on the Stiefel manifold.

    Each point moves the estimate along the geodesic towards it, by its share of the weight so far.
    Only the estimate and that weight are kept.

    >>> running = tk.InductiveMean(geoopt.Sphere())
    >>> running.update(torch.eye(2)).mean
    tensor([0.7071, 0.7071])

    Args:
        manifold: The space of the points, such as `SO(3)` or `geoopt.Sphere()`.
    """

    def __init__(self, manifold: geoopt.Manifold) -> None:
        self.fields = killing_fields(manifold)
        self._mean: Tensor | None = None
        self.total_weight = torch.zeros(())

    @property
    def mean(self) -> Tensor:
        """The current estimate `(..., *point)`."""
        if self._mean is None or not (self.total_weight > 0).all():
            raise ValueError("the mean needs at least one point of positive weight")
        return self._mean

    def update(self, x: Tensor, weights: Tensor | None = None) -> "InductiveMean":
        """Take in one point, or points `(..., n, *point)` in order; leading axes are streams.

        Each stream has a mean of its own. `weights` has shape `(..., n)`. It returns `self`.
        """
        ndim = self.fields.point_ndim
        with torch.no_grad(), full_precision(x):
            if x.dim() == ndim:
                x, weights = x[None], None if weights is None else torch.as_tensor(weights).view(1)
            x, weights = checked_points(self.fields, x, weights)
            for point, weight in zip(x.unbind(-ndim - 1), weights.double().unbind(-1), strict=True):
                fresh = pad_right(self.total_weight == 0, point.dim())
                mean = point if self._mean is None else torch.where(fresh, point, self._mean)
                log = _logarithms(self.fields, mean, point, weight)
                self.total_weight = self.total_weight + weight
                share = pad_right((weight / self.total_weight).nan_to_num().to(x), point.dim())
                self._mean = self.fields.exponential(mean, share * log)
            if self._mean is not None:
                self._mean = self.fields.inspect(self._mean)[0]
        return self
