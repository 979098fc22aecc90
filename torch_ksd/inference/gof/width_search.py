"""Choosing among kernel widths: on a split of the sample, or by aggregating over them all."""

import torch
from torch import Tensor

from torch_ksd.geometry import widths
from torch_ksd.inference.gof.resampling import FEWEST_POINTS
from torch_ksd.inference.gof.result import tail_shares

_TRAINING_SHARE, _MOST_TRAINING = 0.3, 8192  # choosing takes fewer points than testing does


def sharpness_grid(x: Tensor) -> Tensor:
    """What the kernel's squared distances are multiplied by, `(W, 1)`, in the dtype of `x`."""
    return x.new_tensor(widths.SHARPNESS).unsqueeze(-1)


def split_rows(
    weights: Tensor, in_order: bool, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """The rows to choose on and the rows to test, for weights `(B, n)`. A series is cut once."""
    rows = torch.arange(weights.shape[1], device=weights.device)
    count = min(round(_TRAINING_SHARE * len(rows)), _MOST_TRAINING)
    if count < FEWEST_POINTS:
        raise ValueError(f"a split needs at least 19 points, and x has {len(rows)}")
    if not in_order:
        rows = rows[torch.randperm(len(rows), generator=generator, device=rows.device)]
    return rows[:count], rows[count:]


def aggregated(values: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
    """−log of the least p-value over the widths of `values` `(W, B, 1 + R)`, and the best width.

    The statistic and its null draws are treated alike, so the result needs no further correction.
    Equal p-values are told apart by the standardised value.
    """
    spread, mean = torch.std_mean(values, -1, keepdim=True)
    standard = ((values - mean) / spread).nan_to_num(0.0, 0.0, 0.0)
    scores, best = (standard / values.shape[-1] ** 2 - tail_shares(values).log()).max(0)
    return scores, grid[best[:, 0]]
