"""Wavefront's OBJ: a statement a line, of which `v` is a vertex and `f` a face."""

import re
from pathlib import Path

import numpy as np

from torch_ksd.data.files.meshes.polygons import MeshError, Polygons
from torch_ksd.data.files.meshes.rows import Rows, plain_text

_UNREAD = {
    "surf": "it has free-form surfaces (surf); export it as polygons",
    "call": "it takes a part of itself from another file (call); export it as one file",
}
# These are of no use without faces, so a file that has only them is not a point cloud.
_NO_CLOUD = {"vt": "texture coordinates", "l": "lines", "curv": "curves"}


def read_obj(raw: bytes, path: Path) -> Polygons:
    text = re.sub(r"\\[ \t]*\n", " ", plain_text(raw, path))  # a backslash continues a line
    vertices, faces, above, others = list[str](), list[str](), list[int](), set[str]()
    for line in text.replace("\t", " ").split("\n"):
        keyword, _, rest = line.strip().partition(" ")
        if keyword == "v" and rest:
            vertices.append(rest)
        elif keyword in ("f", "fo") and rest:
            faces.append(rest)
            above.append(len(vertices))
        elif keyword and keyword not in others:
            if keyword in ("v", "f") or not re.fullmatch("[a-z_]{2}[a-z_0-9]*|[a-z]", keyword):
                raise MeshError(f"{line.strip()[:80]!r} is cut short, or is no statement")
            others.add(keyword)
    if unread := others & _UNREAD.keys():
        raise MeshError(_UNREAD[min(unread)])
    if not faces and (useless := others & _NO_CLOUD.keys()):
        raise MeshError(f"it has {_NO_CLOUD[min(useless)]} but no faces, and may be cut short")
    points = Rows.of("\n".join(vertices))
    indices, _, sizes = Rows.of(re.sub(r"(?<=\d)/[-/\d]*", "", "\n".join(faces)))
    if (sizes < 3).any():
        raise MeshError(f"face {(sizes < 3).argmax() + 1:,} is cut short of three corners")
    # Indices count from 1, and negative ones back from the last vertex above their own face.
    corners = np.where(indices < 0, indices + np.repeat(above, sizes), indices - 1)
    return Polygons(points.columns(0, 3), sizes, corners, points.colours(3))
