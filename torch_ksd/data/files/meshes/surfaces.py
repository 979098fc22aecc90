"""A mesh as a renderer needs it: triangles with their colours and textures."""

import io
import json
import struct
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_ksd.data.files.images import as_pixels, open_image
from torch_ksd.data.files.meshes import READERS, naming_faults
from torch_ksd.data.files.meshes.materials import obj_paint, ply_paint
from torch_ksd.data.files.meshes.polygons import MeshError, Paint, Polygons, triangulated

_PAINTS = {".obj": obj_paint, ".ply": ply_paint}
_TEXTURE_SIDE = 256  # a render is far smaller, so a finer texture would only alias


class Surface(NamedTuple):
    """m triangles, in the file's own units and about its own origin."""

    corners: np.ndarray
    """`(m, 3, 3)`."""
    colours: np.ndarray
    """At each corner, `(m, 3, 3)` from 0 to 1. They multiply any texture."""
    uv: np.ndarray
    """Each corner's place in its triangle's texture, `(m, 3, 2)`, from the bottom left."""
    texture: np.ndarray
    """Each triangle's index into `textures`, or −1."""
    textures: list[np.ndarray]
    """Images `(height, width, 3)`."""

    @property
    def is_coloured(self) -> bool:
        """One grey all over is what exporters give a mesh that has no colour."""
        return bool((self.texture >= 0).any() or np.ptp(self.colours) > 0.05)

    def ball(self) -> tuple[np.ndarray, float]:
        """The centre of its bounding box, and the radius about that which holds it."""
        points = self.corners.reshape(-1, 3)
        centre = (points.max(0) + points.min(0)) / 2
        return centre, float(np.linalg.norm(points - centre, axis=1).max())

    def points(self, count: int) -> np.ndarray:
        """Points that are uniform by area, and the same on every call."""
        a, b, c = self.corners.swapaxes(0, 1)
        areas, random = np.linalg.norm(np.cross(b - a, c - a), axis=1), np.random.default_rng(0)
        chosen = self.corners[random.choice(len(areas), count, p=areas / areas.sum())]
        return (random.dirichlet([1, 1, 1], (count, 1)) @ chosen)[:, 0]


def read_surface(path: Path, colour: bool = True) -> Surface:
    """The surface in an OFF, OBJ, PLY, STL or GLB file. Without `colour`, no other file is read."""
    kind = path.suffix.lower()
    if kind not in (*READERS, ".glb"):
        raise ValueError(f"{path}: a mesh must be a .ply, .obj, .stl, .off or .glb file")
    with naming_faults(path) as raw:
        surface = _of_glb(raw) if kind == ".glb" else _of_polygons(raw, path, colour)
    sides = surface.corners[:, 1:] - surface.corners[:, :1]
    if not (np.isfinite(sides).all() and np.cross(sides[:, 0], sides[:, 1]).any()):
        raise ValueError(f"{path} has no surface: its faces have no area, or are not finite")
    grey = {"colours": np.ones_like(surface.colours), "texture": 0 * surface.texture - 1}
    return surface if colour else surface._replace(**grey, textures=[])


def _of_polygons(raw: bytes, path: Path, colour: bool) -> Surface:
    found = READERS[path.suffix.lower()](raw, path)
    triangulated(found)  # which checks the indices
    if (count := len(found.corners)) == 0:
        raise MeshError("it is a point cloud, with no faces to render. Reconstruct a surface first")
    paint = Paint(np.full((count, 2), np.nan), np.zeros(count, np.int64), [None], [None])
    if colour and path.suffix.lower() in _PAINTS:
        paint = _PAINTS[path.suffix.lower()](raw, path, found)
    # Each corner becomes a vertex of its own, so that the triangles name their corners.
    vertex = found.corners.astype(np.int64)
    points, faces, _ = triangulated(Polygons(found.vertices[vertex], found.sizes, np.arange(count)))
    files = list(dict.fromkeys(filter(None, paint.textures)))
    texture = np.array([files.index(file) if file else -1 for file in paint.textures])[
        paint.materials
    ]
    if files and np.isnan(paint.uv[texture >= 0]).all():
        raise MeshError(f"it names the texture {files[0].name}, but has no texture coordinates")
    texture[np.isnan(paint.uv).any(1)] = -1
    colours = np.array([own or (0.8,) * 3 for own in paint.colours])[paint.materials]
    colours = colours if found.colours is None else found.colours[vertex]
    colours[texture >= 0] = 1
    images = [_reduced(open_image(file, 3, upright=False)) for file in files]
    uv = np.nan_to_num(paint.uv)[faces]
    return Surface(points[faces], colours[faces].clip(0, 1), uv, texture[faces[:, 0]], images)


def _reduced(planes: list[Any]) -> np.ndarray:
    planes = [plane.reduce(max(max(plane.size) // _TEXTURE_SIDE, 1)) for plane in planes]
    return as_pixels(planes, 3).permute(1, 2, 0).numpy()


def _of_glb(raw: bytes) -> Surface:
    """All the parts of the scene, each in its place."""
    import trimesh  # which takes most of a second, and so waits until it is needed

    try:
        magic, _, length, size = struct.unpack_from("<4sIII", raw)
        if magic != b"glTF" or length > len(raw):
            raise ValueError("it is cut short, or does not begin with glTF")
        header = json.loads(raw[20 : 20 + size])
        needed = [name for name in header.get("extensionsRequired", []) if "materials" not in name]
        if needed:
            raise ValueError(f"it needs the extension {needed[0]}; export it without that")
        for each in header.get("images", []) + header.get("buffers", []):
            if not each.get("uri", "data:").startswith("data:"):
                raise ValueError(f"its texture or data {each['uri']} is missing; embed it")
        scene = trimesh.load_scene(io.BytesIO(raw), "glb", process=False)
        placed = [scene.graph[node] for node in scene.graph.nodes_geometry]
        parts = [(scene.geometry[name], matrix) for matrix, name in placed]
        surfaces = [_of_part(*part) for part in parts if len(getattr(part[0], "faces", ()))]
    except Exception as error:  # trimesh raises whatever a broken file happens to trip
        raise MeshError(str(error)) from error
    if not surfaces:
        raise MeshError("it is empty or a point cloud, with no faces to render")
    images = [image for each in surfaces for image in each.textures]
    numbers = np.cumsum([len(each.textures) for each in surfaces]) - 1
    texture = [np.where(s.texture < 0, -1, n) for s, n in zip(surfaces, numbers, strict=True)]
    corners, colours, uv = (np.concatenate([each[i] for each in surfaces]) for i in range(3))
    return Surface(corners, colours, uv, np.concatenate(texture), images)


def _of_part(mesh: Any, matrix: np.ndarray) -> Surface:
    visual, faces, count = mesh.visual, np.asarray(mesh.faces), len(mesh.vertices)
    colours, uv, images = np.ones((count, 3)), np.zeros((count, 2)), []
    own = visual.vertex_colors if visual.kind == "vertex" else None
    if visual.kind == "texture":
        own, material = visual.vertex_attributes.get("color"), visual.material
        if material.baseColorFactor is not None:
            colours *= material.baseColorFactor[:3] / 255
        if material.baseColorTexture is not None and visual.uv is not None:
            uv, images = (
                np.asarray(visual.uv),
                [_reduced([material.baseColorTexture.convert("RGB")])],
            )
    if own is not None:
        colours *= own[:, :3] / (np.iinfo(own.dtype).max if own.dtype.kind == "u" else 1)
    points = np.asarray(mesh.vertices) @ matrix[:3, :3].T + matrix[:3, 3]
    # glTF's colours are linear, and its textures have a photograph's gamma.
    texture = np.full(len(faces), len(images) - 1)
    return Surface(
        points[faces], colours[faces].clip(0, 1) ** (1 / 2.2), uv[faces], texture, images
    )
