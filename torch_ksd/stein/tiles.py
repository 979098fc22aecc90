"""The one loop over pairs of points. Their matrix is too large to hold, so it goes in tiles."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch import distributed as dist

from torch_ksd._utils import showing_progress, tracked

_CPU_PAIRS, _DEVICE_PAIRS = 1024**2, 4096**2  # a tile stays in cache, or fills an accelerator

Axes = tuple[str, ...]  # the fields of a `Tile` that index a tensor's leading axes, in order
BY_ROW, BY_COLUMN, BY_ITEM, WHOLE = ("items", "rows"), ("items", "columns"), ("items",), ()


def tile_pairs(x: Tensor) -> int:
    """How many pairs suit one tile on the device of `x`, if each pair is one number."""
    return _CPU_PAIRS if x.device.type == "cpu" else _DEVICE_PAIRS


def deep_tile_pairs(x: Tensor, depth: int) -> int:
    """The same if each pair holds `depth` numbers at once. The Stein kernel's terms take 16."""
    return tile_pairs(x) // max(depth, 16)


def thread_bands(features: Tensor) -> int:
    """Into how many bands of rows to cut the tile of these `features` `(B, ·, rows)`.

    As a batch, each band goes through all of a tile's operations on one core, and so stays in that
    core's cache. Beyond eight the bands would be too thin, and a batch has bands of its own.
    """
    threads = torch.get_num_threads()
    suits = features.device.type == "cpu" and len(features) == 1 and threads <= 8
    return threads if suits and features.shape[-1] % threads == 0 else 1


def banded(features: Tensor, bands: int) -> Tensor:
    """`features` `(1, ·, rows)` as a view `(bands, ·, rows / bands)`, unless that is one band."""
    return features if bands == 1 else features.view(features.shape[1], bands, -1).transpose(0, 1)


class Tile(NamedTuple):
    """Some `rows` and `columns` of the matrices of pairs of some `items` of the batch."""

    items: slice
    rows: slice
    columns: slice

    def of(self, tensor: Tensor, axes: Axes) -> Tensor:
        """This tile's piece of a `tensor` whose leading axes are `axes`, as a view."""
        return tensor[tuple(getattr(self, axis) for axis in axes)]

    @property
    def on_diagonal(self) -> bool:
        return self.rows == self.columns

    @property
    def copies(self) -> int:
        """How often the tile counts in a symmetric matrix, whose lower tiles are not visited."""
        return 1 if self.on_diagonal else 2


def _slices(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


@dataclass(frozen=True)
class Tiling:
    """The tiles that cover a batch of matrices, made one at a time since they may be millions.

    Attributes:
        shape: The size of the batch, and the numbers of rows and of columns.
        tile_shape: The same for one tile.
        symmetric: Whether to visit only the tiles on and above the diagonal.
    """

    shape: tuple[int, int, int]
    tile_shape: tuple[int, int, int]
    symmetric: bool = False

    @classmethod
    def upper(cls, batch: int, n: int, pairs: int) -> "Tiling":
        """Square tiles of about so many `pairs`, for `batch` symmetric n × n matrices."""
        across = math.ceil(n / math.isqrt(pairs))
        side = min(n, 16 * math.ceil(n / across / 16))  # rows of whole cache lines
        return cls((batch, n, n), (max(1, pairs // side**2), side, side), symmetric=True)

    def __iter__(self) -> Iterator[Tile]:
        groups, rows, columns = map(_slices, self.shape, self.tile_shape)
        for items in groups:
            for j, column in enumerate(columns):
                for row in rows[: j + 1] if self.symmetric else rows:
                    yield Tile(items, row, column)

    def __len__(self) -> int:
        groups, rows, columns = map(len, map(_slices, self.shape, self.tile_shape))
        return groups * (rows * (rows + 1) // 2 if self.symmetric else rows * columns)


@dataclass(frozen=True)
class Workers:
    """Who goes through the tiles: this process alone, or each process of `group` a share."""

    group: dist.ProcessGroup | None = None
    progress: bool = False

    def share(self, tiling: Tiling) -> Iterable[Tile]:
        """This process's tiles, behind a progress bar if one is wanted."""
        if self.group is not None:
            return islice(tiling, self.group.rank(), None, self.group.size())
        with showing_progress(self.progress):
            return tracked(tiling, "KSD")

    def pool(self, *partial_sums: Tensor) -> None:
        """Replace each process's partial sums, in place, by their total over the group."""
        for tensor in partial_sums if self.group is not None else ():
            dist.all_reduce(tensor, group=self.group)
