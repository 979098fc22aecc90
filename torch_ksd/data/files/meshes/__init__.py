"""Reading a mesh or a point cloud, in the file's own units and about its own origin.

A format is a function from a file's bytes to `Polygons`. What it cannot read rightly it refuses,
with a `MeshError` that names the cause.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torch_ksd.data.files.meshes.obj import read_obj
from torch_ksd.data.files.meshes.off import read_off
from torch_ksd.data.files.meshes.ply import read_ply
from torch_ksd.data.files.meshes.polygons import Mesh, MeshError, triangulated
from torch_ksd.data.files.meshes.stl import read_stl
from torch_ksd.data.files.text import read_bytes

READERS = {".off": read_off, ".obj": read_obj, ".ply": read_ply, ".stl": read_stl}


def read_mesh(path: Path) -> Mesh:
    """The triangles of an OFF, OBJ, PLY or STL file. A point cloud has vertices alone."""
    kind = path.suffix.lower()
    if kind not in READERS:
        raise ValueError(f"{path}: a mesh must be an .off, .obj, .ply or .stl file")
    with naming_faults(path) as raw:
        return triangulated(READERS[kind](raw, path))


@contextmanager
def naming_faults(path: Path) -> Iterator[bytes]:
    """The file's bytes. A `MeshError` within becomes an error that names the file."""
    if not (raw := read_bytes(path)).strip():
        raise ValueError(f"{path} is empty")
    try:
        yield raw
    except MeshError as error:
        kind = path.suffix[1:].upper()
        raise ValueError(f"{path} is not a readable {kind} mesh: {error}") from None
