"""The exact sum over the upper tiles of the Gram matrix, in memory linear in the sample."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_ksd._tensors import pad_right
from torch_ksd.stein.blocks import (
    Block,
    BlockSum,
    Outputs,
    Workers,
    accumulator,
    differentiate,
    learnt_tensors,
)
from torch_ksd.stein.dense import SteinKernel, without_diagonal
from torch_ksd.stein.factored import factored_sum
from torch_ksd.stein.sample import Sample

_CPU_PAIRS, _DEVICE_PAIRS = 768**2, 4096**2  # a tile stays in cache, or fills an accelerator
_FEWEST_PAIRS = 1024
_ITEMS, _ROWS, _COLUMNS = range(3)


def tile_pairs(like: Tensor) -> int:
    return _CPU_PAIRS if like.device.type == "cpu" else _DEVICE_PAIRS


@dataclass(frozen=True)
class Tiles(Sequence[Block]):
    """The tiles on and above the diagonal. There are too many to list."""

    side: int
    items: int
    across: int
    numbers: range

    @classmethod
    def covering(cls, batch: int, n: int, pairs: int) -> "Tiles":
        count = math.ceil(n / math.isqrt(pairs))
        side = min(n, 16 * math.ceil(n / count / 16))  # rows of whole cache lines
        count, items = math.ceil(n / side), max(1, pairs // side**2)
        return cls(side, items, count, range(math.ceil(batch / items) * count * (count + 1) // 2))

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return replace(self, numbers=self.numbers[index])
        group, number = divmod(self.numbers[index], self.across * (self.across + 1) // 2)
        column = (math.isqrt(8 * number + 1) - 1) // 2
        places = (
            (group, self.items),
            (number - column * (column + 1) // 2, self.side),
            (column, self.side),
        )
        return tuple(slice(k * size, (k + 1) * size) for k, size in places)


def tiled_sum(
    stein: SteinKernel, sample: Sample, factors: Tensor, diagonal: bool, workers: Workers
) -> Tensor:
    """Σ w_i w_j k_p(x_i, x_j) for samples with one batch axis, with or without i = j."""
    learnt = learnt_tensors(stein)
    batch, n = sample.weights.shape

    def tile(block: Block, *pieces: Tensor) -> Outputs:
        gx, x, wx, gy, y, wy, own_factors, *tensors = pieces
        own = block[_ROWS] == block[_COLUMNS]
        arguments = (x, gx, y, gy, own_factors, 0 if own else None)
        gram = torch.func.functional_call(stein, dict(zip(learnt, tensors, strict=True)), arguments)
        gram = without_diagonal(gram) if own and not diagonal else gram
        return [(1 if own else 2) * (wx.to(wide) * (gram * wy.unsqueeze(-2)).sum(-1)).sum(-1)]

    def by_features(inputs: Outputs, wanted: bool) -> tuple[Tensor, Tensor | None] | None:
        gradient, x, weights, own_factors = (tensor.to(wide) for tensor in inputs[:4])
        with torch.set_grad_enabled(wanted):
            gradient = gradient.requires_grad_() if wanted else gradient
            f = stein.fields.factored_terms(x, gradient, own_factors, True)
            if f is None:
                return None
            tiles = Tiles.covering(batch, n, tile_pairs(x))
            total, surrogate = factored_sum(
                f, weights, stein.kernel, tiles, diagonal, inputs[0].dtype, workers
            )
            return total, differentiate(surrogate, [gradient])[0] if wanted else None

    def by_pairs(inputs: Outputs, wanted: bool) -> tuple[Tensor, Tensor | None]:
        if not wanted:
            return job.run(inputs)[0], None
        ones = inputs[0].new_ones(batch, dtype=wide)
        slope, total = job.derivative(inputs, [0], keep=True).run([*inputs, ones])
        return total, slope

    def shortcut(
        inputs: Outputs, wanted: bool
    ) -> tuple[Outputs, Callable[[Outputs], Tensor] | None]:
        total, slope = by_features(inputs, wanted) or by_pairs(inputs, wanted)
        if slope is None:
            return [total], None
        return [total], lambda cotangents: pad_right(cotangents[0], slope.dim()) * slope

    wide = accumulator(sample.x)
    # Pair by pair, a space may hold a point's worth of numbers for each.
    pairs = max(
        _FEWEST_PAIRS,
        2 * tile_pairs(sample.x) // max(16, sample.x.shape[-1] ** 2 if sample.x.dim() > 3 else 0),
    )
    reads = [(i, (_ITEMS, side)) for side in (_ROWS, _COLUMNS) for i in range(3)]
    job = BlockSum(
        tile,
        Tiles.covering(batch, n, pairs),
        [*reads, (3, (_ITEMS,)), *((4 + i, ()) for i in range(len(learnt)))],
        [(0, (_ITEMS,))],
        [(batch,)],
        workers,
        shortcut,
    )
    return job(sample.gradient, sample.x, sample.weights, factors, *learnt.values())[0]
