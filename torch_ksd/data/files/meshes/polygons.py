"""Checking the polygons that a mesh file lists, and cutting them into triangles."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from mapbox_earcut import triangulate_float64

# A face whose outline crosses itself has no inside. Modellers leave a few tiny ones in good meshes,
# so a file is refused only if they make up more than this share of its area.
_MOST_CROSSED = 0.01


class MeshError(ValueError):
    """Why a mesh file cannot be read."""


class Polygons(NamedTuple):
    """A file's content. `corners` holds each face's vertices in turn, counted from 0."""

    vertices: np.ndarray
    sizes: np.ndarray
    corners: np.ndarray
    colours: np.ndarray | None = None


class Paint(NamedTuple):
    """For each of a `Polygons`' corners, what covers the surface there."""

    uv: np.ndarray
    """The place `(m, 2)` in the texture, from its bottom left corner; NaN if there is none."""
    materials: np.ndarray
    """The index `(m,)` into `colours` and `textures`."""
    colours: list[tuple[float, ...] | None]
    textures: list[Path | None]


class Mesh(NamedTuple):
    vertices: np.ndarray
    """`(n, 3)`, in float64. Those that no face uses may be NaN, unless there are no faces."""
    faces: np.ndarray
    """The triangles' vertices `(m, 3)`, which run the same way round as in the file."""
    colours: np.ndarray | None
    """Each vertex's red, green and blue `(n, 3)` from 0 to 1, if the file has them."""


def runs(starts: np.ndarray, sizes: np.ndarray, step: int = 1) -> np.ndarray:
    """The positions of `sizes[i]` items, `step` apart, from each of `starts[i]`, end to end."""
    before = np.cumsum(sizes) - sizes
    return np.repeat(starts - step * before, sizes) + step * np.arange(sizes.sum())


def triangulated(found: Polygons) -> Mesh:
    """Faces of fewer than three corners have no area, and are left out."""
    vertices, sizes, corners = found.vertices.astype(np.float64), found.sizes, found.corners
    if len(vertices) == 0:
        raise MeshError("it has no surface, and no vertices")
    finite = np.asarray(np.isfinite(vertices).all(1))
    if len(sizes) == 0:  # a depth camera writes NaN where it saw nothing
        colours = None if found.colours is None else found.colours[finite]
        return Mesh(vertices[finite], np.empty((0, 3), np.int64), colours)
    usable = (corners >= 0) & (corners < len(vertices)) & (corners == np.round(corners))
    if usable.all():
        corners = corners.astype(np.int64)
        usable, fault = finite[corners], "has a vertex that is not finite"
    else:
        fault = f"has an index that is out of range for its {len(vertices):,} vertices"
    ends = np.cumsum(sizes)
    if not usable.all():
        raise MeshError(f"face {np.searchsorted(ends, usable.argmin(), 'right') + 1:,} {fault}")
    parts, crossed = [], 0.0
    for size in np.unique(sizes[sizes > 2]):
        faces = corners[ends[sizes == size, None] + np.arange(-size, 0)]
        triangles, doubtful = (faces, 0.0) if size == 3 else _cut(vertices, faces)
        parts.append(triangles)
        crossed += doubtful
    if not parts:
        raise MeshError("none of its faces has three corners")
    faces = np.concatenate(parts)
    if crossed and crossed > _MOST_CROSSED * _area(vertices, faces):
        raise MeshError("the outlines of its faces cross themselves; export it as triangles")
    return Mesh(vertices, faces, found.colours)


def _normals(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The normals of `triangles` `(..., 3)`, each as long as its triangle's area."""
    a, b, c = (vertices[triangles[..., i]] for i in range(3))
    return np.cross(b - a, c - a) / 2


def _area(vertices: np.ndarray, triangles: np.ndarray) -> float:
    return float(np.linalg.norm(_normals(vertices, triangles), axis=-1).sum())


def _cut(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, float]:
    """The triangles of `faces` `(m, size)`, and the area of the faces that cross themselves.

    The fan from a face's first corner covers it exactly if none of its triangles faces backwards.
    That holds for every convex face, so few are left for the slower clipping of ears.
    """
    size = faces.shape[1]
    fan = [[0, 1, 2], [2, 3, 0]] if size == 4 else [[0, i, i + 1] for i in range(1, size - 1)]
    fans = faces[:, fan]
    normals = _normals(vertices, fans)
    whole = normals.sum(1)
    facing = np.einsum("mkd,md->mk", normals, whole)
    plain = (facing >= 0).all(1) & (whole.any(1) | ~normals.any((1, 2)))
    parts, crossed = [fans[plain].swapaxes(0, 1).reshape(-1, 3)], 0.0
    for face, own, normal in zip(faces[~plain], fans[~plain], whole[~plain], strict=True):
        axis = np.abs(normal).argmax()  # the view along it shows the face at its largest
        outline = np.delete(vertices[face] - vertices[face[0]], axis, 1).copy()
        ears = face[triangulate_float64(outline, np.array([size], np.uint32)).reshape(-1, 3)]
        seen = _normals(vertices, ears)[:, axis]
        if normal.any() and np.isclose(np.abs(seen).sum(), abs(normal[axis]), atol=0):
            parts.append(ears if seen.sum() * normal[axis] > 0 else ears[:, ::-1])
        else:
            parts.append(own)
            crossed += _area(vertices, own)
    return np.concatenate(parts), crossed
