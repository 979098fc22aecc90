"""The moments through which a default fit reads its sample, taken in one pass over blocks."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_ksd._utils import tracked
from torch_ksd.inference.estimation.data import Data

_BLOCK_NUMBERS = 1 << 18  # 2 MB in float64, so that a block's features stay in cache
_STRIP = 1024  # rows: a batch of such products uses every thread, and one long thin one does not


def _gram(left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ right for `(B, n, F)`."""
    batch, n, size = left.shape
    if n % _STRIP or size > 64:
        return left.mT @ right
    left, right = (side.reshape(batch, -1, _STRIP, size) for side in (left, right))
    return (left.mT @ right).sum(1)


def weighted_moments(
    data: Data, features: Callable[[Tensor, slice], Tensor], size: int
) -> tuple[Tensor, Tensor]:
    """The means `(B, size)` and the second moments `(B, size, size)` of some features.

    `features` takes some of the points, `(b, m, *point)`, and the slice of the batch that they are
    from. It should be about zero at the sample's centre, or a tight sample's variances cancel.
    """
    batch, n = data.weights.shape
    rows = min(n, _STRIP * max(1, _BLOCK_NUMBERS // (size * _STRIP)))
    items = max(1, _BLOCK_NUMBERS // (size * rows))
    means, seconds = [], []
    for first in range(0, batch, items):
        some, mean, second = slice(first, first + items), data.x.new_zeros(()), data.x.new_zeros(())
        blocks = zip(data.x[some].split(rows, 1), data.weights[some].split(rows, 1), strict=True)
        for x, w in tracked(list(blocks), "Moments"):
            values = features(x, some)
            mean = mean + (w.contiguous().unsqueeze(1) @ values).squeeze(1)
            if data.even:
                second = second + _gram(values, values) / n
            else:
                second = second + _gram(w.unsqueeze(-1) * values, values)
        means.append(mean)
        seconds.append(second)
    return torch.cat(means), torch.cat(seconds)
