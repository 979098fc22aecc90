"""Named numeric columns from a delimited text file."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torch_ksd.data.text import decode, read_bytes

_DELIMITERS = ",;\t| "
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+)")
_HEADER_WITHIN = 100


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name).casefold()


def _split(lines: Sequence[str], delimiter: str, path: Path) -> Iterator[list[str]]:
    """The cells of each line. Lines are split one by one, so a stray quote cannot swallow rows."""
    for line in lines:
        if delimiter == " ":
            yield line.split()
        elif '"' not in line:
            yield line.split(delimiter)
        else:
            try:
                yield next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise ValueError(f"{path}: {error}") from None


def _find_header(lines: list[str], names: Sequence[str], path: Path) -> tuple[int, str, list[str]]:
    """The line, delimiter and column keys of the first row that holds all `names`."""
    lacking = list(names)
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS:
            keys = [_key(cell) for cell in next(_split([line], delimiter, path))]
            absent = [name for name in names if _key(name) not in keys]
            if not absent:
                for name in names:
                    if keys.count(_key(name)) > 1:
                        raise ValueError(f"{path}, line {number + 1}: two columns are named {name}")
                return number, delimiter, keys
            lacking = min(lacking, absent, key=len)
    raise ValueError(f"{path}: found no header with the column(s) {', '.join(lacking)}")


def _number(cell: str) -> float | None:
    text = cell.strip().lower().replace("\u2212", "-").replace(",", ".")
    if _NUMBER.fullmatch(text):
        return float(text) if math.isfinite(float(text)) else None
    return math.nan if text in _MISSING else {"true": 1.0, "false": 0.0}.get(text)


def _holds_no_data(cells: list[str]) -> bool:
    if not "".join(cells).strip():
        return True
    first = cells[0].strip()
    return first.startswith("#") and not (len(cells) > 1 and _SPREADSHEET_ERROR.fullmatch(first))


def read_columns(path: Path, names: Sequence[str]) -> tuple[Tensor, Tensor]:
    """The columns `(rows, len(names))` in float64, NaN where missing, and each row's line number.

    Case, spaces and punctuation in names do not count. Lines above the header, empty rows and
    `#` comments are passed over; any other row that cannot be read is an error.
    """
    lines = decode(read_bytes(path), path).split("\n")
    start, delimiter, keys = _find_header(lines, names, path)
    positions = [keys.index(_key(name)) for name in names]
    named = max(i for i, key in enumerate(keys) if key) + 1
    rows, numbers, marks = [], [], {}
    for number, cells in enumerate(_split(lines[start + 1 :], delimiter, path), start + 2):
        if _holds_no_data(cells):
            continue
        if len(cells) < named or "".join(cells[len(keys) :]).strip():
            raise ValueError(
                f"{path}, line {number}: {len(cells)} cells, but the header has {len(keys)}"
            )
        row = [_number(cells[position]) for position in positions]
        if None in row:
            at = row.index(None)
            raise ValueError(
                f"{path}, line {number}: {cells[positions[at]]!r} in column {names[at]} "
                "is not a number"
            )
        used = "".join(cells[position] for position in positions)
        marks.update({mark: number for mark in ".," if mark in used and mark not in marks})
        rows.append(row)
        numbers.append(number)
    if len(marks) == 2:
        raise ValueError(
            f"{path}: numbers hold a point (line {marks['.']}) and a comma (line {marks[',']}), "
            "so the decimal mark is in doubt; remove any thousands separators"
        )
    if not rows:
        raise ValueError(f"{path} has a header but no rows")
    return torch.tensor(rows, dtype=torch.float64), torch.tensor(numbers)
