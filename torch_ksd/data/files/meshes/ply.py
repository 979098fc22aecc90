"""PLY: a header that declares elements and their properties, and a body in text or in binary."""

import re
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_ksd.data.files.meshes.polygons import MeshError, Polygons, runs
from torch_ksd.data.files.meshes.rows import Rows, plain_text
from torch_ksd.data.files.text import decode

_TYPES = {
    "char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I",
    "int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I",
    "int64": "q", "uint64": "Q", "float": "f", "double": "d", "float32": "f", "float64": "d",
}  # fmt: skip
_ORDERS = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}
_CORNERS = ("vertex_indices", "vertex_index")


class _Element(NamedTuple):
    """`properties` gives each one's type, after the type of its length if it is a list."""

    name: str
    rows: int
    properties: dict[str, list[str]]


Content = dict[str, dict[str, list[np.ndarray]]]


def read_ply(raw: bytes, path: Path) -> Polygons:
    return _polygons(*ply_content(raw, path))


def ply_content(raw: bytes, path: Path) -> tuple[dict[str, _Element], Content]:
    """The elements that have rows, and the values of every property."""
    end = re.compile(rb"(?i)[\r\n][ \t]*end_header[ \t]*(\r\n|\n|\r|\Z)")
    if (found := end.search(raw)) is None:  # it may be text in UTF-16
        raw = decode(raw, path).encode()
        if (found := end.search(raw)) is None:
            raise MeshError("it is cut short, or is no PLY file: it has no line end_header")
    order, elements = _header(raw[: found.start()])
    body = raw[found.end() :]
    if order is None:  # then it is read as a binary body whose every type is double
        body = Rows.of(plain_text(body, path)).values.tobytes()
    at, content = 0, {}
    for element in elements:
        content[element.name], at = _read(element, body, at, order)
    if body[at:].strip(b"\0\r\n " if order else b""):
        raise MeshError("it is too long: it holds more than its header declares")
    return {each.name: each for each in elements if each.rows}, content


def _header(raw: bytes) -> tuple[str | None, list[_Element]]:
    """The body's byte order, which is None for text, and its elements."""
    formats, elements = [], list[_Element]()
    for line in raw.removeprefix(b"\xef\xbb\xbf").lower().splitlines():
        match words := line.decode("latin-1").split():
            case ["format", name, *_] if name in _ORDERS:
                formats.append(name)
            case ["element", name, rows] if rows.isdecimal():
                elements.append(_Element(name, int(rows), {}))
            case ["property", "list", length, kind, name] if elements and (
                {length, kind} <= _TYPES.keys() and name not in elements[-1].properties
            ):
                elements[-1].properties[name] = [_TYPES[length], _TYPES[kind]]
            case ["property", kind, name] if elements and (
                kind in _TYPES and name not in elements[-1].properties
            ):
                elements[-1].properties[name] = [_TYPES[kind]]
            case ["format" | "element" | "property", *_]:
                raise MeshError(f"its header's line {' '.join(words)!r} is unknown, or repeated")
    if len(formats) != 1 or len({each.name for each in elements}) < len(elements):
        raise MeshError("its header must state one format, and each element once")
    return _ORDERS[formats[0]], elements


def _read(
    element: _Element, body: bytes, at: int, order: str | None
) -> tuple[dict[str, list[np.ndarray]], int]:
    """Each property's values, after the lists' lengths if it is a list, and where they end."""
    types = [[order + t if order else "=d" for t in own] for own in element.properties.values()]
    if not (element.rows and types):
        return {}, at
    try:
        first, end = _walk(body, at, types, 1)
        stride = end - at
        end = at + stride * element.rows
        # Most files give every row the same length, and then only the first need be walked.
        steps = stride * np.arange(element.rows if end <= len(body) else 0)
        lists = [(start, own[0]) for start, own in zip(first[0], types, strict=True) if own[1:]]
        alike = len(steps) and not any(np.ptp(_at(body, t, s + steps)) for s, t in lists)
        if lists and not alike:
            first, end = _walk(body, at, types, element.rows)
    except (struct.error, ValueError, OverflowError):
        end = len(body) + 1
    if end > len(body):
        raise MeshError(
            f"it is cut short of its {element.rows:,} rows of {element.name}, or they are not as "
            "its header declares"
        )
    values = {}
    for name, own, starts in zip(element.properties, types, first.T, strict=True):
        starts = starts + steps if alike else starts
        values[name] = [_at(body, own[0], starts)]
        if own[1:]:
            sizes, (skip, step) = values[name][0].astype(np.int64), map(struct.calcsize, own)
            values[name] = [sizes, _at(body, own[1], runs(starts + skip, sizes, step))]
    return values, end


def _at(body: bytes, kind: str, places: np.ndarray) -> np.ndarray:
    """The numbers that begin at these bytes."""
    return np.ndarray(len(body) - struct.calcsize(kind) + 1, kind, body, strides=1)[places]


def _walk(body: bytes, at: int, types: list[list[str]], rows: int) -> tuple[np.ndarray, int]:
    """Where each property of each row begins, `(rows, properties)`, and where the last ends."""
    plan = [(struct.Struct(own[0]), own[1:] and struct.calcsize(own[1])) for own in types]
    starts = []
    for _ in range(rows):
        for first, step in plan:
            starts.append(at)
            if step:
                (size,) = first.unpack_from(body, at)
                if size < 0 or size != int(size):
                    raise ValueError(size)
                at += int(size) * step
            at += first.size
    return np.reshape(starts, (rows, -1)), at


def _polygons(elements: dict[str, _Element], content: Content) -> Polygons:
    points = {name: own[0] for name, own in content.get("vertex", {}).items() if len(own) == 1}
    if not points.keys() >= {"x", "y", "z"}:
        raise MeshError("it has no vertices with the properties x, y and z")
    declared = elements["vertex"].properties
    vertices = np.stack([points[axis] for axis in "xyz"], 1)
    if declared["x"] == ["f"]:
        # Text then gives what binary would, unless that blurs an object far from the origin.
        with np.errstate(all="ignore"):
            rounded = vertices.astype(np.float32)
            exact = np.abs(rounded - vertices).max() <= 1e-6 * np.ptp(vertices, axis=0).max()
        vertices = rounded if exact else vertices
    colours = None
    for prefix in ("diffuse_", ""):
        if points.keys() >= set(names := [prefix + name for name in ("red", "green", "blue")]):
            colours = np.stack([points[name] for name in names], 1).astype(np.float64)
            full = {"B": 255, "H": 65535}.get(declared[names[0]][0])
            colours /= full or (255 if colours.max() > 1 else 1)
    faces = {
        name: own[key] for name, own in content.items() for key in _CORNERS if own.get(key, [])[1:]
    }
    # A range grid only says which pixel of a scanner saw each point.
    if others := faces.keys() - {"face", "range_grid"}:
        kind = "triangle strips" if "tristrips" in others else "polygons"
        raise MeshError(f"it has {kind} in the element {min(others)}; export them as faces")
    if "face" not in faces and elements.keys() & {"face", "edge"}:
        raise MeshError("it has faces or edges, but no faces with a list of vertex_indices")
    sizes, corners = faces.get("face", [np.empty(0, np.int64)] * 2)
    return Polygons(vertices, sizes, corners, colours)
