"""Binned data: points that each stand for a whole number of observations."""

import torch
from torch import Tensor

from torch_ksd._utils import accumulator, check_weights, first_failure, pad_right
from torch_ksd.geometry import read_weights

_MOST_ROWS = 10_000_000  # which take 720 MB as rotations in float64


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
