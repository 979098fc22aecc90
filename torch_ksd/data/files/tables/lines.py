"""The lines of a text file, held as one block of bytes so that a large file takes little memory."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_ksd.data.files.tables.cells import is_number, split
from torch_ksd.data.files.tables.workbooks import is_workbook, sheet_as_text
from torch_ksd.data.files.text import decode, read_bytes

CHUNK = 1 << 15  # lines that are strings at one time
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#{5,}\s*[,;\t]\s*[-\d])")
_NO_DATA = re.compile(r"""[\s,;|"]*($|#|%|//)""")
_LONGEST_CELL = 30  # lines; a quote that stays open for longer is a stray one


def holds_data(line: str) -> bool:
    """Return whether a line is neither empty nor a comment; `#N/A` and its kin are data."""
    return not _NO_DATA.match(line) or _SPREADSHEET_ERROR.match(line) is not None


def _positions(data: bytes, byte: bytes) -> NDArray[np.int64]:
    view, step = np.frombuffer(data, np.uint8), 1 << 22
    parts = [np.flatnonzero(view[i : i + step] == byte[0]) + i for i in range(0, len(data), step)]
    return np.concatenate([np.zeros(0, np.int64), *parts])


@dataclass(frozen=True)
class Lines:
    """Some lines of the UTF-8 `data`: where each starts and ends, and its number from 1."""

    data: bytes
    starts: NDArray[np.uint32]
    ends: NDArray[np.uint32]
    numbers: NDArray[np.int64]

    @classmethod
    def of(cls, data: bytes) -> "Lines":
        breaks = _positions(data, b"\n").astype(np.uint32)
        starts, ends = np.insert(breaks + 1, 0, 0), np.append(breaks, np.uint32(len(data)))
        return cls(data, starts, ends, np.arange(1, len(starts) + 1))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: int) -> str:
        return self.data[self.starts[index] : self.ends[index]].decode().replace("\n", " ")

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), CHUNK):
            yield from self.strings(start, start + CHUNK)

    def take(self, index: Any) -> "Lines":
        return Lines(self.data, self.starts[index], self.ends[index], self.numbers[index])

    def strings(self, start: int, stop: int) -> list[str]:
        stop = min(stop, len(self))
        if start < stop and self.numbers[stop - 1] - self.numbers[start] == stop - 1 - start:
            found = self.data[self.starts[start] : self.ends[stop - 1]].decode().split("\n")
            if len(found) == stop - start:
                return found
        return [self[i] for i in range(start, stop)]

    def with_data(self) -> NDArray[np.bool_]:
        """`holds_data` of each line. Most are settled by a letter or digit near their start."""
        view, found = np.frombuffer(self.data, np.uint8), np.zeros(len(self), bool)
        plain, padding = np.zeros((2, 256), bool)
        plain[[*b"+-.", *(i for i in range(128) if chr(i).isalnum())]] = True
        padding[[*b' \t,;|"']] = True
        rows = np.flatnonzero(self.ends > self.starts)
        for depth in range(24):
            rows = rows[self.starts[rows] + depth < self.ends[rows]]
            first = view[self.starts[rows] + depth]
            found[rows[plain[first]]] = True
            rows = rows[padding[first]]
        for row in np.flatnonzero(~found).tolist():
            found[row] = holds_data(self[row])
        return found


def read_lines(path: Path, key: str | None = None) -> tuple[Lines, str | None]:
    """The lines of a text file or of a workbook's sheet, and the `key` unless that named a sheet.

    A quoted line break ends no line.
    """
    raw = read_bytes(path)
    if is_workbook(raw):
        return Lines.of(sheet_as_text(raw, path, key).encode()), None
    if not raw.isascii() or b"\0" in raw or b"\x1a" in raw[-9:]:
        raw = decode(raw, path).encode()
    elif b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return _with_quoted_breaks(Lines.of(raw)) if b'"' in raw else Lines.of(raw), key


def _with_quoted_breaks(lines: Lines) -> Lines:
    """Join the lines from an opening quote to its closing one, unless that would swallow rows."""
    counts = np.diff(np.searchsorted(_positions(lines.data, b'"'), lines.ends), prepend=0)
    odd = np.flatnonzero(counts % 2).tolist()
    keep, ends = np.ones(len(lines), bool), lines.ends.copy()
    for first, last in pairwise(odd):
        if (
            keep[first]
            and last - first < _LONGEST_CELL
            and _is_one_row(lines.strings(first, last + 1))
        ):
            keep[first + 1 : last + 1], ends[first] = False, ends[last]
    return Lines(lines.data, lines.starts, ends, lines.numbers).take(keep)


def _is_one_row(pieces: list[str]) -> bool:
    """Whether one quoted cell spans the `pieces`, and at most one of them is a row in itself."""
    for delimiter in ",;\t|":
        mark = re.escape(delimiter)
        opens = re.search(rf'(^|{mark}) *"(""|[^"])*$', pieces[0])
        if opens and re.match(rf'(""|[^"])*" *({mark}|$)', pieces[-1]) and pieces[0][:1] != "#":
            cells = split(" ".join(pieces), delimiter)
            alone = [piece.replace('"', "").split(delimiter) for piece in pieces]
            rows = sum(len(own) >= len(cells) and any(map(is_number, own)) for own in alone)
            if len(cells) > 1 and rows < 2:
                return True
    return False
