"""What detection takes and gives: a table, the caller's options, and rows of unchecked points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from torch_ksd.data.files.conversions import Converted
from torch_ksd.data.files.tables import Column

Reader = Callable[[Sequence[int], Sequence[int]], tuple[Tensor, dict[int, str]]]
"""Reads columns of points, then of time stamps, and returns their numbers and the rows' faults."""
Peek = Callable[[Sequence[int]], Tensor]
"""Reads a sample of the rows of some columns, with NaN for every cell that is not a number."""


class Source(NamedTuple):
    """A text table or a two-dimensional array, behind one interface for detection.

    `chosen` lists the columns that the caller named, if any, and `lines` numbers the rows. `text`
    gives a column's cells, `named` the format whose marker the file has, and `spaced` and `doubted`
    are as for `from_numbers`. `unit` is the unit of angles that the text above the table states,
    and `label` the name of an array.
    """

    header: list[str] | None
    width: int
    chosen: list[int] | None
    read: Reader
    peek: Peek
    lines: Tensor
    text: Callable[[int], list[str]] | None = None
    named: str | None = None
    spaced: bool = True
    doubted: bool = False
    unit: str | None = None
    label: str = ""

    @property
    def names(self) -> list[str]:
        return self.header or [""] * self.width


@dataclass(frozen=True)
class Options:
    """The arguments of `read_points` that detection and conversion need."""

    format: str | None
    columns: Sequence[Column] | None
    order: str | None
    unit: str | None
    key: str | None
    where: Mapping[Column, object]
    tolerance: float
    counts: Column | None = None
    time_unit: str | None = None


@dataclass(frozen=True)
class Rows:
    """Every row of a file as a point, valid or not, with any time stamps, ids, scores and counts.

    `faults` maps the index of an unreadable row to the reason. `lines` holds the rows' numbers for
    messages, which call each one a "line" or an "item", as `counted_as` says.
    """

    converted: Converted
    format: str
    lines: Tensor
    faults: dict[int, str] = field(default_factory=dict)
    times: Tensor | None = None
    ids: Tensor | None = None
    scores: Tensor | None = None
    counts: Tensor | None = None
    counted_as: str = "line"
    time_fault: str | None = None
    names: tuple[str, ...] = ()
