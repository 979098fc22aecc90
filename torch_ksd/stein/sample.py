"""From a caller's density, points and weights to the checked tensors that the sums take."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import (
    check_finite,
    pad_right,
    require_tensors,
)
from torch_ksd.distributions import Density
from torch_ksd.geometry import point_count


class Sample(NamedTuple):
    """Points and gradients of log p `(*batch, n, *point)`, and weights `(*batch, n)`."""

    x: Tensor
    gradient: Tensor
    weights: Tensor

    @property
    def pair_depth(self) -> int:
        """For `flattened` matrices, how many numbers a space may hold for each pair of them."""
        return self.x.shape[-1] ** 2 if self.x.dim() > 3 else 0

    def flattened(self) -> "Sample":
        """The same samples with exactly one batch axis."""
        split = self.weights.dim() - 1
        size = self.weights.shape[:-1].numel()
        return Sample._make(part.reshape(size, *part.shape[split:]) for part in self)


class ResultFormat(NamedTuple):
    """The caller's batch shape and dtype, for results computed with one batch axis in float64."""

    batch_shape: torch.Size
    dtype: torch.dtype

    def apply(self, value: Tensor) -> Tensor:
        """`value` `(B, ...)` as `(*batch_shape, ...)`, in the caller's dtype."""
        return value.reshape((*self.batch_shape, *value.shape[1:])).to(self.dtype)


def sample_size(p: Density, x: Tensor) -> int:
    """The n of `x` `(..., n, *point)`, or an error if those are not points of `p`."""
    if not isinstance(p, Density):
        raise TypeError(f"p must be a Density, got {type(p).__name__}: use Density(manifold, p)")
    require_tensors(x=x)
    p.check_shape(x)
    return point_count(p.fields, x, "x")


def batch_shape(p: Density, x: Tensor, weights: Tensor | None) -> torch.Size:
    """The leading axes to which the density, the samples and the weights broadcast."""
    own = x.shape[: x.dim() - p.fields.point_ndim - 1]
    shapes = [own, p.batch_shape, () if weights is None else weights.shape[:-1]]
    try:
        return torch.broadcast_shapes(*shapes)
    except RuntimeError:
        raise ValueError(
            "the batch shapes of x, the density and the weights do not broadcast: "
            + ", ".join(str(list(shape)) for shape in shapes)
        ) from None


def read_sample(p: Density, x: Tensor, weights: Tensor | None) -> Sample:
    """Checked points with the gradient of log p at them, broadcast to one batch shape.

    `weights` are those that `read_weights` gave, at a scale that the points' dtype can hold.
    """
    batch, ndim = batch_shape(p, x, weights), p.fields.point_ndim
    x = p.fields.checked_sample(x, "x", weights)
    gradient = p.gradient(x.expand(*batch, *x.shape[-ndim - 1 :]))
    if weights is not None:
        absent = pad_right(weights == 0, weights.dim() + ndim)
        gradient = gradient.masked_fill(absent & ~gradient.isfinite(), 0)
    check_finite(gradient, ndim, "the gradient of log p at x")
    weights = gradient.new_ones(1) if weights is None else weights.to(gradient.dtype)
    x, weights = x.to(gradient.dtype).expand_as(gradient), weights.expand(gradient.shape[:-ndim])
    return Sample(x, gradient, weights)
