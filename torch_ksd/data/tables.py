"""Delimited text files: finding the header and the rows, and reading columns of them."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_ksd.data.cells import bare_key, is_number, key, number, numbers, unit_of
from torch_ksd.data.text import decode, read_bytes

Column = str | int
_DELIMITERS = "\t;|, "
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#{5,}\s*[,;\t]\s*[-\d])")
_NO_DATA = re.compile(r"""[\s,;|"]*($|#|%|//)""")
_ONLY_DIGITS = re.compile(r"[-+\d\s.,;|eE]*\d[-+\d\s.,;|eE]*")
_HEADER_WITHIN, _CHUNK = 100, 1 << 15


def _split(line: str, delimiter: str) -> list[str]:
    """Lines are split one by one, so a stray quote cannot swallow rows."""
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    line = line.strip().replace("\t", " ") if delimiter == " " else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _holds_data(line: str) -> bool:
    return not _NO_DATA.match(line) or _SPREADSHEET_ERROR.match(line) is not None


def _names(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"^\s*(#+|%+|//)(?=\s*[^\s,;|])", "", line) if line[:2] != "#\t" else line
    if delimiter == " ":  # a unit in brackets belongs to the name before it
        line = re.sub(r"\s+(?=[(\[])", "", line)
    return [name.strip() for name in _split(line, delimiter)]


def position(header: Sequence[str], name: str) -> list[int]:
    """The columns called `name`, with or without their unit."""
    for form in (key, bare_key):
        if found := [i for i, each in enumerate(header) if form(each) == key(name)]:
            return found
    return []


@dataclass(frozen=True)
class Table:
    """The rows that hold data, not yet split, with their line numbers."""

    path: Path
    header: list[str] | None
    width: int
    delimiter: str
    rows: list[str]
    lines: NDArray[np.int64]

    def name(self, column: int) -> str:
        return (self.header and self.header[column]) or f"column {column}"

    def index(self, column: Column) -> int:
        """Of a name, or of a position that counts from 0."""
        found = position(self.header or [], column) if isinstance(column, str) else []
        if len(found) > 1:
            raise ValueError(f"{self.path}: two columns are named {column}")
        if not found and str(column).isdecimal() and int(column) < self.width:
            return int(column)
        if not found:
            known = ", ".join((self.header or [])[:30]) or f"0 to {self.width - 1}"
            raise ValueError(f"{self.path} has no column {column}; its columns are {known}")
        return found[0]

    def _cells(self) -> Iterator[tuple[list[list[str]], dict[int, str]]]:
        """Chunks of rows of the full width, and what is wrong with those that were not."""
        least = max((i + 1 for i, name in enumerate(self.header or []) if name), default=self.width)
        for start in range(0, len(self.rows), _CHUNK):
            rows = [_split(row, self.delimiter) for row in self.rows[start : start + _CHUNK]]
            faults = {}
            for i, cells in enumerate(rows):
                if len(cells) != self.width:
                    if len(cells) < least or "".join(cells[self.width :]).strip():
                        owner = "the header has" if self.header else "most rows have"
                        faults[start + i] = f"{len(cells)} cells, but {owner} {self.width}"
                        cells = []
                    rows[i] = (cells + [""] * self.width)[: self.width]
            yield rows, faults

    def text(self, column: int) -> list[str]:
        return [cells[column].strip() for rows, _ in self._cells() for cells in rows]

    def numbers(
        self, columns: Sequence[int], lenient: Sequence[int] = ()
    ) -> tuple[NDArray[np.float64], dict[int, str]]:
        """The columns, NaN where missing, and for each row that cannot be read, why.

        The `lenient` columns follow the others, and are NaN wherever they hold no number.
        """
        blocks, faults, marks = list[NDArray[np.float64]](), dict[int, str](), dict[str, int]()
        for rows, ragged in self._cells():
            start, block = len(blocks) * _CHUNK, []
            for j, column in enumerate([*columns, *lenient]):
                cells = [row[column] for row in rows]
                text = "".join(cells)
                block.append(numbers(cells, text))
                for i in np.flatnonzero(np.isinf(block[-1])) if j < len(columns) else ():
                    cause = f"{cells[i][:30]!r} in column {self.name(column)} is not a number"
                    faults.setdefault(start + int(i), cause.replace("column column", "column"))
                for mark in {m for m in ".," if m in text and j < len(columns)} - marks.keys():
                    if at := [i for i, c in enumerate(cells) if mark in c and is_number(c)]:
                        marks[mark] = self.lines[start + at[0]]
            faults.update(ragged)
            blocks.append(np.stack(block, -1))
        if len(marks) == 2:
            raise ValueError(
                f"{self.path}: numbers hold a point (line {marks['.']}) and a comma (line "
                f"{marks[',']}), so the decimal mark is in doubt; remove any thousands separators"
            )
        values = np.concatenate(blocks)
        return np.where(np.isinf(values), np.nan, values), faults

    def head(self, count: int) -> "Table":
        """At most `count` rows, spread over the whole."""
        step = 1 + len(self.rows) // count
        return replace(self, rows=self.rows[::step], lines=self.lines[::step])

    def where(self, conditions: Mapping[Column, object]) -> "Table":
        """The rows whose cells equal the given values. Ragged rows stay, to be reported."""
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
        keep[[i for _, ragged in self._cells() for i in ragged]] = True
        return self.select(keep)

    def select(self, keep: NDArray[np.bool_]) -> "Table":
        return replace(
            self, rows=[self.rows[i] for i in np.flatnonzero(keep)], lines=self.lines[keep]
        )


def _equal(a: str, b: str) -> bool:
    return is_number(a) and number(a) == number(b)


def _likeliest_delimiter(lines: Sequence[str]) -> str:
    """The one that leaves the largest share of cells as numbers."""

    def share(delimiter: str) -> float:
        rows = [_split(line, delimiter) for line in lines]
        # Beside spaces, a comma at a cell's end is a delimiter and not a decimal mark.
        cells = [cell.strip() for row in rows for cell in row if cell.strip()]
        return sum(is_number(cell) and cell[-1] != "," for cell in cells) / max(len(cells), 1)

    present = [
        d for d in _DELIMITERS if 2 * sum(len(_split(line, d)) > 1 for line in lines) >= len(lines)
    ]
    return max(present, key=share, default=";")


def _by_structure(lines: list[str], path: Path) -> tuple[int, str, list[str] | None]:
    """The first row's index, the delimiter and any header, from where the numbers begin."""
    body = [(i, line) for i, line in enumerate(lines[: 3 * _HEADER_WITHIN]) if _holds_data(line)]
    if not body:
        raise ValueError(f"{path} is empty")
    typical = [line for _, line in body[len(body) // 2 :]]
    delimiter = _likeliest_delimiter(typical)
    if delimiter == "," and not _ONLY_DIGITS.fullmatch(body[0][1]) and is_number(body[-1][1]):
        delimiter = "," if any("," in line for _, line in body if not is_number(line)) else ";"
    widths = Counter(len(_split(line, delimiter)) for line in typical)
    counts = [sum(map(is_number, _split(line, delimiter))) for _, line in body]
    if max(counts) == 0:
        raise ValueError(f"{path} holds no rows of numbers")
    for (start, line), count in zip(body, counts, strict=True):
        cells = [cell.strip() for cell in _split(line, delimiter)]
        labels = [cell for cell in cells if cell]
        if len(labels) > 2 and labels == list(map(str, range(len(labels)))):  # as pandas writes
            return start + 1, delimiter, cells
        if (
            2 * count > max(counts)
            or _ONLY_DIGITS.fullmatch(line)
            or all(number(c) is not None for c in cells)
        ):
            break
    for line in reversed(lines[:start]):
        names = _names(line, delimiter)
        if len(names) in widths and 2 * sum(map(bool, names)) > len(names):
            return start, delimiter, names
    return start, delimiter, None


def _by_header(
    lines: list[str], is_header: Callable[[list[str]], bool]
) -> tuple[int, str, list[str]] | None:
    for index, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS:
            if (delimiter in line or delimiter == " ") and is_header(
                names := _names(line, delimiter)
            ):
                following = list(islice(filter(_holds_data, islice(lines, index + 1, None)), 20))
                if not following or any(delimiter in row for row in following):
                    return index + 1, delimiter, names
                found = _likeliest_delimiter(following)  # a comment may be spaced as it likes
                if any(len(_split(row, found)) == len(names) for row in following):
                    return index + 1, found, names
    return None


def read_table(path: Path, is_header: Callable[[list[str]], bool]) -> Table:
    """The header is the first line whose names satisfy `is_header`, or else is found by position.

    Lines above it, empty rows and comments (`#`, `%`, `//`) are passed over.
    """
    lines = decode(read_bytes(path), path).split("\n")
    start, delimiter, header = _by_header(lines, is_header) or _by_structure(lines, path)
    for index, line in enumerate(lines[:start]):
        if (
            _ONLY_DIGITS.fullmatch(line)
            and _names(line, delimiter) != header
            and len(_split(line, delimiter)) > 2
        ):
            raise ValueError(f"{path}, line {index + 1}: a row of numbers stands above the header")
    kept = [i for i in range(start, len(lines)) if _holds_data(lines[i])]
    if header is not None and kept:
        units = _names(lines[kept[0]], delimiter)
        if (
            len(units) == len(header)
            and any(map(unit_of, units))
            and not any(map(is_number, units))
        ):
            header, kept = (
                [f"{a} [{b.strip('[]()')}]" for a, b in zip(header, units, strict=True)],
                kept[1:],
            )
    if not kept:
        raise ValueError(f"{path} has a header but no rows")
    rows = [lines[i] for i in kept]
    if header is None:
        widths = Counter(len(_split(row.rstrip(delimiter + " "), delimiter)) for row in rows[:999])
        width = max(widths, key=lambda width: (widths[width], width))
    return Table(
        path, header, width if header is None else len(header), delimiter, rows, np.array(kept) + 1
    )


def has_names(columns: Sequence[Column]) -> Callable[[list[str]], bool]:
    return lambda header: all(position(header, str(name)) for name in columns)


def read_columns(path: Path, names: Sequence[str]) -> tuple[Tensor, Tensor]:
    """The columns `(rows, len(names))` in float64, NaN where missing, and the rows' lines."""
    table = read_table(path, has_names(names))
    values, faults = table.numbers([table.index(name) for name in names])
    if faults:
        raise ValueError(f"{path}, line {table.lines[min(faults)]}: {faults[min(faults)]}")
    return torch.from_numpy(values), torch.from_numpy(table.lines)
