"""The rows of a delimited text file, with methods to filter them and to read their columns."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torch_ksd.data.files.tables.cells import (
    bare_key,
    is_grouped,
    is_number,
    key,
    number,
    numbers,
    split,
    vector_in,
)
from torch_ksd.data.files.tables.layouts import coordinates
from torch_ksd.data.files.tables.lines import CHUNK, Lines

Column = str | int
_SUMMARY = re.compile(r"\W*(totals?|sum|mean|average|median|sd|std|stdev|min|max)\b[^\d]*$", re.I)
_FILE_NAME = re.compile(r"\S*(\.(?!dev|err)[a-z]{2,4}|[/\\](?!s[de]\b)\S+)", re.I)
_SUMMARY_ROWS = 8


def position(header: Sequence[str], name: str) -> list[int]:
    """Return the positions of the columns called `name`.

    If none is exactly that, case and spacing are ignored, and if need be the unit too.
    """
    if name.strip() in header:
        return [i for i, each in enumerate(header) if each == name.strip()]
    for form in (key, bare_key):
        if found := [i for i, each in enumerate(header) if form(each) == key(name)]:
            return found
    return []


@dataclass(frozen=True)
class Table:
    """The `rows` of a file that hold data, not yet split into their `width` cells.

    `titles` is all the text above them. `vectors` maps each column whose cells hold vectors to the
    columns that stand for their entries. Those come after the `width` real ones.
    """

    path: Path
    header: list[str] | None
    width: int
    delimiter: str
    rows: Lines
    titles: str = ""
    vectors: dict[int, range] = field(default_factory=dict)
    ends_in_words: bool = False
    """Whether the last cell is the rest of the line, whatever delimiters that holds."""
    unit: str | None = None
    """Of the angles, if the file's format states it."""
    format: str | None = None
    """The named format whose marker the file has."""

    @property
    def lines(self) -> NDArray[np.int64]:
        return self.rows.numbers

    @property
    def full_width(self) -> int:
        return self.width + sum(map(len, self.vectors.values()))

    def with_vectors(self, endings: Sequence[str] = ()) -> "Table":
        """Find the columns of vectors, and name their entries by numbers or by `endings`.

        A column named as one coordinate holds none, though its `1 783,8` may look like one.
        """
        rows, vectors, names = self._cells(0, 20)[0], dict[int, range](), list[str]()
        single = coordinates(self.header or [])
        for column in range(self.width):
            size, count = Counter(len(vector_in(row[column])) for row in rows).most_common(1)[0]
            if size > 0 and 2 * count > len(rows) and column not in single:
                vectors[column] = range(self.width + len(names), self.width + len(names) + size)
                ends = endings if len(endings) == size else range(1, size + 1)
                names += [f"{self.name(column)} {end}" for end in ends]
        return replace(self, vectors=vectors, header=self.header and self.header + names)

    def name(self, column: int) -> str:
        return (self.header and self.header[column]) or f"column {column}"

    def find(self, name: str) -> list[int]:
        return position(self.header or [], name)

    def index(self, column: Column) -> int:
        """Return the position of a column given by its name, or by its position from 0."""
        found = self.find(column) if isinstance(column, str) else []
        if len(found) > 1:
            raise ValueError(f"{self.path}: two columns are named {column}")
        if not found and str(column).isdecimal() and int(column) < self.width:
            return int(column)
        if not found:
            known = ", ".join((self.header or [])[:30]) or f"0 to {self.width - 1}"
            raise ValueError(f"{self.path} has no column {column}; its columns are {known}")
        return found[0]

    def _cells(self, start: int, stop: int) -> tuple[list[list[str]], dict[int, str]]:
        """Return some rows as lists of `full_width` cells, with the faults of malformed ones.

        A row is malformed if it has too few or too many cells, or if it starts with a word such as
        "Total" within the last 8 rows. That leaves room for a block of summary statistics, while
        such a word further up may be a label. So is one that names a file, or two rows in turn.
        """
        named = (self.header or [])[: self.width]
        least = max((i + 1 for i, name in enumerate(named) if name), default=self.width)
        lines, faults = self.rows.strings(start, stop), {}
        rows = [split(line, self.delimiter) for line in lines]
        for i, cells in enumerate(rows):
            if self.ends_in_words and len(cells) > self.width:
                rows[i] = [*cells[: self.width - 1], lines[i].split(None, self.width - 1)[-1]]
            elif len(cells) != self.width:
                cells = split(lines[i].partition(" #")[0], self.delimiter)
                if len(cells) < least or "".join(cells[self.width :]).strip():
                    owner = "the header has" if self.header else "most rows have"
                    faults[start + i] = f"{len(cells)} cells, but {owner} {self.width}"
                    cells = []
                rows[i] = (cells + [""] * self.width)[: self.width]
            for column, places in self.vectors.items():
                entries = vector_in(rows[i][column])
                rows[i] += entries if len(entries) == len(places) else [""] * len(places)
        for i in range(max(0, len(self.rows) - _SUMMARY_ROWS - start), len(rows)):
            label = rows[i][0].strip()
            if _SUMMARY.match(label) and not _FILE_NAME.fullmatch(label):
                near = self.rows.strings(max(0, start + i - 1), start + i + 2)
                if sum(split(row, self.delimiter)[0].strip() == label for row in near) < 2:
                    faults[start + i] = f"a row that begins {label!r} is no measurement"
        return rows, faults

    def _chunks(self) -> list[tuple[int, int]]:
        """Return the ranges of rows that are read at once. The last holds any summary."""
        end = max(len(self.rows) - _SUMMARY_ROWS, 0)
        return list(pairwise([*range(0, end, CHUNK), end, len(self.rows)]))

    def text(self, column: int) -> list[str]:
        return [cells[column].strip() for at in self._chunks() for cells in self._cells(*at)[0]]

    def _plain_numbers(self, start: int, stop: int, columns: Sequence[int]) -> NDArray | None:
        """Return rows that NumPy's parser reads as `_cells` and `number` would, or else None."""
        if self.vectors or stop == len(self.rows):
            return None
        kinds = [(str(i), "f8" if i in columns else "U1") for i in range(self.width)]
        delimiter = None if self.delimiter == " " else self.delimiter
        rows = self.rows.strings(start, stop)
        try:
            found = np.loadtxt(rows, kinds, None, delimiter, ndmin=1, quotechar='"')
        except ValueError:
            return None
        values = np.stack([found[str(i)] for i in columns], -1)
        return None if len(values) != len(rows) or np.isinf(values).any() else values

    def numbers(
        self, columns: Sequence[int], lenient: Sequence[int] = ()
    ) -> tuple[NDArray[np.float64], dict[int, str]]:
        """Return the columns as an array, NaN where missing, and why each bad row is unreadable.

        The `lenient` columns follow the others. They cause no faults, and are NaN wherever they
        hold no number.
        """
        values = np.empty((len(self.rows), len(columns) + len(lenient)))
        faults, marks = dict[int, str](), dict[str, int]()
        for start, stop in self._chunks():
            if (plain := self._plain_numbers(start, stop, [*columns, *lenient])) is not None:
                values[start:stop] = plain
                if "." not in marks and (broken := (plain[:, : len(columns)] % 1 > 0).any(1)).any():
                    marks["."] = self.lines[start + broken.argmax()]
                continue
            rows, ragged = self._cells(start, stop)
            for j, column in enumerate([*columns, *lenient]):
                cells = [row[column] for row in rows]
                text = "".join(cells)
                found = numbers(cells, text)
                values[start:stop, j] = np.where(np.isinf(found), np.nan, found)
                for i in np.flatnonzero(np.isinf(found)) if j < len(columns) else ():
                    cause = f"{cells[i][:30]!r} in column {self.name(column)} is not a number"
                    cause += "; remove any thousands separators" * is_grouped(cells[i])
                    faults.setdefault(start + int(i), cause.replace("column column", "column"))
                for mark in {m for m in ".," if m in text and j < len(columns)} - marks.keys():
                    if at := [i for i, c in enumerate(cells) if mark in c and is_number(c)]:
                        marks[mark] = self.lines[start + at[0]]
            faults.update(ragged)
        if len(marks) == 2:
            raise ValueError(
                f"{self.path}: numbers hold a point (line {marks['.']}) and a comma (line "
                f"{marks[',']}), so the decimal mark is in doubt; remove any thousands separators"
            )
        return values, faults

    def subsample(self, count: int) -> "Table":
        """Return a table of at most `count` rows, evenly spaced over this one."""
        return self.select(slice(None, None, 1 + len(self.rows) // count))

    def where(self, conditions: Mapping[Column, object]) -> "Table":
        """Keep the rows whose cells equal the given values, and malformed ones, to be reported."""
        keep = np.ones(len(self.rows), dtype=bool)
        for column, value in conditions.items():
            cells, wanted = self.text(self.index(column)), str(value).strip().casefold()
            same = {c for c in set(cells) if c.casefold() == wanted or _equal(c, wanted)}
            keep &= np.array([cell in same for cell in cells])
            if not keep.any():
                seen = ", ".join(islice(dict.fromkeys(cells), 8))
                raise ValueError(
                    f"{self.path}: no row is left with {column} = {value}; it holds {seen}"
                )
        keep[[i for at in self._chunks() for i in self._cells(*at)[1]]] = True
        return self.select(keep)

    def select(self, keep: NDArray[np.bool_] | slice) -> "Table":
        return replace(self, rows=self.rows.take(keep))


def _equal(a: str, b: str) -> bool:
    """Return whether two cells hold the same number, however it is written."""
    return is_number(a) and number(a) == number(b)
