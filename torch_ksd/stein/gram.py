"""The Gram matrices of the tests, made a tile at a time and at several kernel widths together.

A whole matrix that cannot fit is refused, before the system kills the process for it.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from torch_ksd._utils import symmetric, tracked
from torch_ksd.stein.tiles import Tile, Tiling, deep_tile_pairs

_LIMIT_FILES = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]
_COPIES, _COPIES_WITH_GRADIENT = 4, 12  # n × n tensors that are alive at the peak, at the least
Parts = Sequence[Tensor]


@cache
def _host_memory() -> int:
    """The machine's or the container's memory; 64 GB where the system does not say."""
    known = hasattr(os, "sysconf")
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 64 << 30]
    for path in map(Path, _LIMIT_FILES):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdecimal():
            sizes.append(int(text))
    return min(sizes)


def check_gram_fits(
    batch_shape: Sequence[int], n: int, x: Tensor, with_gradient: bool = False
) -> None:
    """Raise `MemoryError` if such matrices, in the dtype of `x`, cannot fit on its device."""
    if torch.compiler.is_compiling():
        return
    batch = math.prod(batch_shape)
    copies = _COPIES_WITH_GRADIENT if with_gradient else _COPIES
    needed = copies * batch * n * n * max(x.element_size(), 4)
    on_gpu = x.device.type == "cuda"
    there = torch.cuda.get_device_properties(x.device).total_memory if on_gpu else _host_memory()
    if needed > there:
        raise MemoryError(
            f"{batch} Gram matrix(es) of {n:,} points would need {needed / 1e9:,.0f} GB, and there "
            f'are {there / 1e9:,.0f}. Call ksd_squared with method="tiled", which is exact, or '
            'method="linear"; both need memory only in proportion to n'
        )


@dataclass(frozen=True)
class Gram:
    """W symmetric matrices for each of B samples of n points.

    Attributes:
        parts: What is known of each point, as tensors `(B, n, ...)`.
        pair: From the rows' parts, the columns' and the sharpness `(W, b, 1, 1)`, to a tile.
        depth: About how many numbers `pair` holds for each pair at once.
        sharpness: What squared distances are multiplied by, `(W, B)`; by default one.
    """

    parts: Parts
    pair: Callable[[Parts, Parts, Tensor], Tensor]
    depth: int
    sharpness: Tensor | None = None

    def sharpened(self, sharpness: Tensor) -> "Gram":
        """The same points at the widths that `sharpness` `(W, B or 1)` gives."""
        return replace(self, sharpness=sharpness.expand(-1, len(self.parts[0])))

    def subset(self, index: Tensor) -> "Gram":
        """The matrices of the points in `index` alone."""
        return replace(self, parts=[part[:, index] for part in self.parts])

    def _sharpness(self) -> Tensor:
        first = self.parts[0]
        return first.new_ones(1, len(first)) if self.sharpness is None else self.sharpness

    def _zeros(self, *tail: int) -> Tensor:
        return self.parts[0].new_zeros(*self._sharpness().shape, *tail)

    def _tiles(self, weights: Tensor | None = None) -> Iterator[tuple[Tile, Tensor]]:
        """Each tile on or above the diagonal, with its entries w_i w_j H_ij `(W, b, ·, ·)`."""
        (batch, n), sharpness = self.parts[0].shape[:2], self._sharpness()
        pairs = min(deep_tile_pairs(sharpness, self.depth), 1024 * n)  # at most 1,024 rows
        for tile in tracked(Tiling.upper(batch, n, max(pairs, 256)), "Test"):
            items, rows, columns = tile
            left, right = ([part[items, side] for part in self.parts] for side in (rows, columns))
            values = self.pair(left, right, sharpness[:, items, None, None])
            if weights is not None:
                values = values * weights[items, rows, None] * weights[items, None, columns]
            yield tile, values

    def dense(self) -> Tensor:
        """The whole matrices, `(W, B, n, n)`."""
        n = self.parts[0].shape[1]
        check_gram_fits(self._sharpness().shape, n, self.parts[0])
        matrix = self._zeros(n, n)
        for tile, values in self._tiles():
            matrix[:, tile.items, tile.rows, tile.columns] = tile.copies * values
        return symmetric(matrix)

    def forms(self, weights: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Σ w_i w_j c_i c_j H_ij `(W, B, R)` for each column c `(n, R)`, and Σ w_i² H_ii."""
        total, trace, mass = self._zeros(columns.shape[1]), self._zeros(), self._zeros()
        for tile, values in self._tiles(weights):
            sums = (values @ columns[tile.columns].to(values)).mul_(columns[tile.rows].to(values))
            mass[:, tile.items] += values.abs().sum((-2, -1))
            total[:, tile.items] += tile.copies * sums.sum(-2)
            if tile.on_diagonal:
                trace[:, tile.items] += values.diagonal(0, -2, -1).sum(-1)
        # A sum that is all rounding must tie with the others, and not be ranked among them.
        rounding = 16 * torch.finfo(mass.dtype).eps * mass * columns[:, 0].abs().max().item() ** 2
        return total.masked_fill(total.abs() < rounding.unsqueeze(-1), 0), trace

    def signal_to_noise(self, weights: Tensor) -> Tensor:
        """The U-statistic over its estimated standard deviation, `(W, B)`, which sets the power.

        The variance has the degenerate term too. That does the work of the papers' regulariser,
        and has no scale to be chosen.
        """
        shares, squares = self._zeros(weights.shape[1]), self._zeros()
        for tile, values in self._tiles(weights):
            if tile.on_diagonal:
                values.diagonal(0, -2, -1).zero_()
            else:
                shares[:, tile.items, tile.columns] += values.sum(-2)
            shares[:, tile.items, tile.rows] += values.sum(-1)
            squares[:, tile.items] += tile.copies * values.square().sum((-2, -1))
        total = shares.sum(-1)
        variance = 4 * (shares - weights * total.unsqueeze(-1)).square().sum(-1) + 2 * squares
        return total / variance.sqrt().clamp_min(torch.finfo(total.dtype).tiny)
