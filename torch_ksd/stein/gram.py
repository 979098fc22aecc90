"""Gram matrices that are made a tile at a time, at several kernel widths together."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_ksd._tensors import symmetric
from torch_ksd.stein.blocks import Block
from torch_ksd.stein.memory import check_gram_fits
from torch_ksd.stein.tiled import Tiles, tile_pairs

Parts = Sequence[Tensor]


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
        return replace(self, sharpness=sharpness.expand(-1, len(self.parts[0])))

    def subset(self, index: Tensor) -> "Gram":
        return replace(self, parts=[part[:, index] for part in self.parts])

    def _sharpness(self) -> Tensor:
        like = self.parts[0]
        return like.new_ones(1, len(like)) if self.sharpness is None else self.sharpness

    def _zeros(self, *tail: int) -> Tensor:
        return self.parts[0].new_zeros(*self._sharpness().shape, *tail)

    def _tiles(self) -> Iterator[tuple[Block, Tensor]]:
        """Those on and above the diagonal, `(W, b, rows, columns)`."""
        (batch, n), sharpness = self.parts[0].shape[:2], self._sharpness()
        pairs = min(2 * tile_pairs(sharpness) // max(self.depth, 16), 1024 * n)
        for items, rows, columns in Tiles.covering(batch, n, max(pairs, 256)):
            left, right = ([part[items, side] for part in self.parts] for side in (rows, columns))
            yield (items, rows, columns), self.pair(left, right, sharpness[:, items, None, None])

    def dense(self) -> Tensor:
        n = self.parts[0].shape[1]
        check_gram_fits(self._sharpness().shape, n, self.parts[0])
        matrix = self._zeros(n, n)
        for (items, rows, columns), tile in self._tiles():
            matrix[:, items, rows, columns] = tile if rows == columns else 2 * tile
        return symmetric(matrix)

    def forms(self, weights: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Σ w_i w_j c_i c_j H_ij `(W, B, R)` for each column c `(n, R)`, and Σ w_i² H_ii."""
        total, trace, mass = self._zeros(columns.shape[1]), self._zeros(), self._zeros()
        for (items, rows, cols), tile in self._tiles():
            tile = tile * weights[items, rows, None] * weights[items, None, cols]
            sums = (tile @ columns[cols].to(tile)).mul_(columns[rows].to(tile)).sum(-2)
            mass[:, items] += tile.abs().sum((-2, -1))
            total[:, items] += sums if rows == cols else 2 * sums
            if rows == cols:
                trace[:, items] += tile.diagonal(0, -2, -1).sum(-1)
        # A sum that is all rounding must tie with the others, and not be ranked among them.
        rounding = 16 * torch.finfo(mass.dtype).eps * mass * columns[:, 0].abs().max().item() ** 2
        return total.masked_fill(total.abs() < rounding.unsqueeze(-1), 0), trace

    def signal_to_noise(self, weights: Tensor) -> Tensor:
        """The U-statistic over its estimated standard deviation, `(W, B)`, which sets the power.

        The variance has the degenerate term too. That does the work of the papers' regulariser,
        and has no scale to be chosen.
        """
        shares, squares = self._zeros(weights.shape[1]), self._zeros()
        for (items, rows, cols), tile in self._tiles():
            tile = tile * weights[items, rows, None] * weights[items, None, cols]
            if rows == cols:
                tile.diagonal(0, -2, -1).zero_()
            else:
                shares[:, items, cols] += tile.sum(-2)
            shares[:, items, rows] += tile.sum(-1)
            squares[:, items] += (1 if rows == cols else 2) * tile.square().sum((-2, -1))
        total = shares.sum(-1)
        variance = 4 * (shares - weights * total.unsqueeze(-1)).square().sum(-1) + 2 * squares
        return total / variance.sqrt().clamp_min(torch.finfo(total.dtype).tiny)
