"""Geomview's OFF: a keyword, the counts, and then a line for each vertex and each face."""

import re
from pathlib import Path

import numpy as np

from torch_ksd.data.files.meshes.polygons import MeshError, Polygons, runs
from torch_ksd.data.files.meshes.rows import Rows, plain_text

# The keyword is optional, and in ModelNet's files the counts may follow it with no space.
_HEADER = re.compile(
    r"\s*((st)?(?P<extras>[cn]{0,2}?)(?P<w>4?)(n(?=off\s+3\s)off\s+3|off))?"
    r"\s*(?P<vertices>\d+)\s+(?P<faces>\d+)([ \t]+(?P<edges>\d+))?[ \t]*(\n|\Z)"
)


def read_off(raw: bytes, path: Path) -> Polygons:
    if re.search(rb"(?m)^\w*OFF[ \t]+BINARY", raw[:1024]):
        raise MeshError("binary OFF is not read; export it as text")
    text = plain_text(raw, path)
    if (header := _HEADER.match(text)) is None:
        raise MeshError("it must begin with OFF and its counts, for vertices in three dimensions")
    count, face_count, edges = (int(header[name] or 0) for name in ("vertices", "faces", "edges"))
    rows, declared = Rows.of(text[header.end() :]), count + face_count
    if (found := len(rows.sizes)) not in (declared, declared + edges):  # some files list the edges
        fault = "is cut short" if found < declared else "is too long"
        raise MeshError(f"it {fault}: it declares {declared:,} rows and has {found:,}")
    points, faces = rows.take(0, count), rows.take(count, face_count)
    width, extras = 3 + bool(header["w"]), header["extras"] or ""
    vertices = points.columns(0, width)
    if header["w"]:  # 4OFF's vertices are homogeneous
        with np.errstate(all="ignore"):
            vertices = vertices[:, :3] / vertices[:, 3:]
    sizes = faces.values[faces.starts]
    if (bad := ~((sizes >= 0) & (sizes < faces.sizes) & (sizes == sizes.round()))).any():
        raise MeshError(f"face {bad.argmax() + 1:,} is cut short, or does not begin with its size")
    sizes = sizes.astype(np.int64)
    colours = points.colours(width + 3 * ("n" in extras)) if "c" in extras else None
    return Polygons(vertices, sizes, faces.values[runs(faces.starts + 1, sizes)], colours)
