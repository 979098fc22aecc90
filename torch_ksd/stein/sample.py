"""From a caller's density, points, weights and counts to the checked tensors that the sums take."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import (
    accumulator,
    check_finite,
    check_weights,
    first_failure,
    pad_right,
    require_tensors,
)
from torch_ksd.distributions import Density
from torch_ksd.geometry import point_count, read_weights

_MOST_ROWS = 10_000_000  # which take 720 MB as rotations in float64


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


def read_counts(counts: Tensor, n: int, device: torch.device) -> Tensor:
    """Checked counts `(..., n)`, as floating-point numbers."""
    counts = torch.as_tensor(counts, device=device)
    counts = counts.to(accumulator(counts))
    if counts.shape[-1:] != (n,):
        raise ValueError(f"counts must have shape (..., {n}), got {list(counts.shape)}")
    check_weights(counts, "counts")
    if not (whole := counts == counts.round()).all():
        item = first_failure(whole, "counts")[1]
        raise ValueError(f"{item} is no whole number; pass importance ratios as weights")
    return counts


def repeated_rows(
    x: Tensor, point_ndim: int, counts: Tensor, weights: Tensor | None, log_weights: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The samples with each point as often as it is counted, and the weights of those rows.

    Samples of a batch that come out shorter than the longest are padded with rows of weight 0.
    """
    if x.dim() <= point_ndim:
        raise ValueError(f"x {list(x.shape)} is one point, not a sample (..., n, *point)")
    axis, n = -point_ndim - 1, x.shape[-point_ndim - 1]
    counts = read_counts(counts, n, x.device)
    weights = read_weights(weights, log_weights, n, x.device)
    batch = torch.broadcast_shapes(
        x.shape[:axis], *(t.shape[:-1] for t in (counts, weights) if t is not None)
    )
    ends = counts.expand(*batch, n).cumsum(-1).contiguous()
    length = int(counts.sum(-1).max()) if counts.numel() else 0
    if length * batch.numel() > _MOST_ROWS:
        raise ValueError(
            f"the counts come to {length:,} rows, and at most {_MOST_ROWS:,} fit; thin them"
        )
    places = torch.arange(length).to(ends).expand(*batch, -1).contiguous()
    rows = torch.searchsorted(ends, places, right=True)
    present, rows = rows < n, rows.clamp_max(n - 1)
    x = x.expand(*batch, *x.shape[axis:])
    x = x.take_along_dim(pad_right(rows, x.dim()), axis)
    if weights is None:
        return x, None if present.all() else present.to(counts)
    return x, weights.expand(*batch, n).gather(-1, rows) * present
