"""STL: triangles that each carry their own vertices, in text or in binary."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from torch_ksd.data.files.meshes.polygons import MeshError, Polygons
from torch_ksd.data.files.meshes.rows import Rows, plain_text

_HEADER = 84  # bytes, of which the last four count the facets
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_stl(raw: bytes, path: Path) -> Polygons:
    """Many binary files begin with `solid` as text ones do, so the length is looked at first."""
    count = int.from_bytes(raw[_HEADER - 4 : _HEADER], "little")
    spare, text = len(raw) - _HEADER - count * _FACET.itemsize, ""
    if 0 <= spare < _FACET.itemsize:  # some writers pad the end
        vertices = np.frombuffer(raw, _FACET, count, _HEADER)["corners"].reshape(-1, 3)
        return Polygons(vertices, np.full(count, 3), np.arange(3 * count))
    with suppress(ValueError):
        text = plain_text(raw, path).strip()
    if not text.startswith("solid"):
        raise MeshError(
            f"it is no text that begins with solid, and as a binary file of {count:,} facets it is "
            + ("cut short" if spare < 0 else "too long")
        )
    return _from_text(text)


def _from_text(text: str) -> Polygons:
    solid = re.compile(r"\n[ \t]*(end ?)?solid.*")  # the rest of the line is a name
    closes = [bool(end) for end in solid.findall("\n" + text)]
    if closes != [False, True] * (len(closes) // 2) or not solid.match(text, text.rfind("\n")):
        raise MeshError("it is cut short: a solid does not close with endsolid")
    body = solid.sub("", "\n" + text)
    *loops, rest = body.split("endloop")
    sizes = np.array([loop.count("vertex") for loop in loops], np.int64)
    points = Rows.of("\n".join(re.findall(r"vertex\s+(\S+\s+\S+\s+\S+)", body)))
    whole = body.count("facet") == 2 * len(loops) and len(points.values) == 3 * sizes.sum()
    if not whole or "vertex" in rest or (sizes < 3).any():
        raise MeshError("a facet is cut short of its three vertices, its endloop or its endfacet")
    return Polygons(points.values.reshape(-1, 3), sizes, np.arange(sizes.sum()))
