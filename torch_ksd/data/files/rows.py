"""What detection takes and gives: a table, the caller's options, and rows of unchecked points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_ksd.data.files.tables.table import Column, Table


class Source(NamedTuple):
    """A table as detection sees it.

    Attributes:
        table: The text, or only the header if the numbers are in `array`.
        names: Of the columns; empty where one has none, or is hidden from detection.
        chosen: The columns that may hold the points.
        counts: The column of counts, if the caller named one.
        array: The numbers `(rows, columns)` of a file that is not text.
        label: That array's name.
    """

    table: Table
    names: list[str]
    chosen: list[int]
    counts: int | None
    array: Tensor | None
    label: str

    @property
    def lines(self) -> Tensor:
        if self.array is not None:
            return torch.arange(len(self.array))
        return torch.from_numpy(self.table.lines)

    def read(self, columns: list[int], lenient: Sequence[int]) -> tuple[Tensor, dict[int, str]]:
        """The numbers and the rows' faults, as `Table.numbers` gives them."""
        if self.array is not None:
            return self.array[:, [*columns, *lenient]], {}
        values, faults = self.table.numbers(columns, lenient)
        return torch.from_numpy(values), faults

    def peek(self, columns: list[int]) -> Tensor:
        """Some columns, with NaN for what is no number. Of a text, 1,000 rows spread over it."""
        return self._replace(table=self.table.subsample(1000)).read([], columns)[0]


class Options(NamedTuple):
    """The arguments of `read_points` that detection and conversion need."""

    format: str | None
    columns: Sequence[Column] | None
    order: str | None
    unit: str | None
    key: str | None
    where: Mapping[Column, object]
    ignore: Sequence[str]
    tolerance: float
    counts: Column | None
    time_unit: str | None


@dataclass
class Rows:
    """Every row of a file as a point, before it is checked or projected onto `manifold`.

    Each step of reading adds what it learns. The fields that `Points` also has mean the same.

    Attributes:
        points: NaN where a row had missing values or could not be converted.
        faults: Why a row's numbers are no point, by its index.
        exact: Whether the points were built on the manifold, and need no projection.
        unread: Why a row's cells could not be read, by its index.
        beside: Any `times`, `ids`, `scores` and `counts`.
        dtype: What the points are to be returned in.
    """

    points: Tensor
    manifold: geoopt.Manifold
    description: str
    faults: dict[int, str] = field(default_factory=dict)
    exact: bool = False
    format: str = ""
    lines: Tensor = field(init=False)
    unread: dict[int, str] = field(default_factory=dict)
    beside: dict[str, Tensor] = field(default_factory=dict)
    counted_as: str = "line"
    time_fault: str | None = None
    names: tuple[str, ...] = ()
    dtype: torch.dtype = torch.float64


def faults_where(bad: Tensor, cause: str) -> dict[int, str]:
    """The one `cause` for the index of each row that is `bad`."""
    return dict.fromkeys(bad.nonzero()[:, 0].tolist(), cause)
