"""Turning the text of a mesh file into numbers, without a step in Python for each."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_ksd.data.files.meshes.polygons import MeshError
from torch_ksd.data.files.text import decode


def plain_text(raw: bytes, path: Path) -> str:
    """The file in lower case, less its comments, each of which runs from # to its line's end."""
    return re.sub("#.*", "", decode(raw, path)).lower().replace("\xa0", " ")


class Rows(NamedTuple):
    """The numbers of a text, and for each line that has any, its first one's place and how many."""

    values: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, text: str) -> "Rows":
        raw = np.frombuffer(f"\n{text}\n".encode(), np.uint8)
        blank = raw <= ord(" ")
        words = np.flatnonzero(blank[:-1] & ~blank[1:])
        bounds = np.searchsorted(words, np.flatnonzero(raw == ord("\n")))
        values = _numbers(text) if len(words) else np.empty(0)
        if values is None or len(values) != len(words):
            raise MeshError(_fault(text))
        sizes = np.diff(bounds)
        return cls(values, bounds[:-1][sizes > 0], sizes[sizes > 0])

    def take(self, start: int, count: int) -> "Rows":
        return Rows(self.values, *(part[start : start + count] for part in self[1:]))

    def columns(self, first: int, count: int) -> np.ndarray:
        """`count` numbers of each vertex's line, from its `first`."""
        if (short := self.sizes < first + count).any():
            raise MeshError(
                f"vertex {short.argmax() + 1:,} is cut short: it has {self.sizes[short][0]} "
                f"numbers, not {first + count}"
            )
        return self.values[self.starts[:, None] + np.arange(first, first + count)]

    def colours(self, first: int) -> np.ndarray | None:
        """The colours from column `first`, if every line has one. Files count to 1 or to 255."""
        if len(self.sizes) == 0 or self.sizes.min() < first + 3:
            return None
        values = self.columns(first, 3)
        return None if values.min() < 0 else values / (255 if values.max() > 1 else 1)


def _numbers(text: str) -> np.ndarray | None:
    try:
        with warnings.catch_warnings(action="error"):  # an older NumPy warns, and stops there
            return np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        return None


def _fault(text: str) -> str:
    for line in text.split("\n"):
        if line.strip() and ((found := _numbers(line)) is None or len(found) != len(line.split())):
            hint = ", with decimal points and spaces between them" * ("," in line)
            return f"{line.strip()[:80]!r} should hold only numbers{hint}"
    return "it holds characters that are neither numbers nor spaces"
