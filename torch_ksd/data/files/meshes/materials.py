"""The colours and textures that OBJ and PLY files name beside their polygons."""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from torch_ksd.data.files.meshes.ply import ply_content
from torch_ksd.data.files.meshes.polygons import MeshError, Paint, Polygons
from torch_ksd.data.files.meshes.rows import Rows
from torch_ksd.data.files.text import decode, read_bytes

_UV_NAMES = [("texture_u", "texture_v"), ("s", "t"), ("u", "v"), ("texture_s", "texture_t")]
# The options of a texture's statement that only filter it, each with its one or two values.
_HARMLESS = r"-(blend[uv]|cc|clamp|boost|bm|texres|imfchan)\s+\S+\s+|-mm\s+\S+\s+\S+\s+"
_UNMOVED = r"-s(\s+1(\.0*)?){1,3}\s+|-[ot](\s+0(\.0*)?){1,3}\s+"


def _statements(raw: bytes, path: Path) -> list[tuple[str, str]]:
    text = re.sub(r"(?m)(^|\s)#.*", "", decode(raw, path))
    lines = re.sub(r"\\[ \t]*\n", " ", text).replace("\t", " ").split("\n")
    pairs = (line.strip().partition(" ") for line in lines)
    return [(keyword.lower(), rest.strip()) for keyword, _, rest in pairs]


def _beside(path: Path, name: str, kind: str) -> Path:
    """The file that `path` names. Exporters write their own machine's folders, and any case."""
    own = PureWindowsPath(name.strip('"'))
    near = [each for each in path.parent.iterdir() if each.name.lower() == own.name.lower()]
    for found in [path.parent / own.as_posix(), *near]:
        if found.is_file():
            return found
    raise MeshError(
        f"its {kind} {name} is missing. Put it beside {path.name}, or ask for random colours"
    )


def obj_paint(raw: bytes, path: Path, found: Polygons) -> Paint:
    places, corners, materials = list[str](), list[int](), list[int]()
    names, current, libraries = {"": 0}, 0, list[str]()
    for keyword, rest in _statements(raw, path):
        if keyword == "vt":
            places.append(re.sub("#.*", "", rest) + " 0")  # a second coordinate is optional
        elif keyword == "usemtl":
            current = names.setdefault(rest, len(names))
        elif keyword == "mtllib":
            libraries += re.findall(r"(?i)\S.*?\.mtl\b", rest) or [rest]
        elif keyword in ("f", "fo"):
            for corner in rest.partition("#")[0].split():
                index = int([*corner.split("/"), ""][1] or 0)
                corners.append(index + len(places) + 1 if index < 0 else index)
                materials.append(current)
    colours, textures = _materials(
        [_beside(path, name, "material file") for name in libraries if len(names) > 1]
    )
    uv = np.full((1, 2), np.nan)  # for the index 0, of a corner that has none
    uv = np.concatenate([uv, Rows.of("\n".join(places)).columns(0, 2)]) if places else uv
    used = [textures.get(name) for name in names]
    if any(used) and not 0 <= min(corners) <= max(corners) < len(uv):
        raise MeshError(f"a face has an index beyond its {len(places):,} texture coordinates")
    files = [each and _beside(each[0], each[1], "texture") for each in used]
    uv = uv[np.clip(corners, 0, len(uv) - 1)]
    return Paint(uv, np.array(materials), [colours.get(name) for name in names], files)


def _materials(libraries: list[Path]) -> tuple[dict, dict]:
    """Each material's diffuse colour, and its texture's library and name."""
    colours, textures, name = {}, {}, ""
    for path in libraries:
        for keyword, rest in _statements(read_bytes(path), path):
            if keyword == "newmtl":
                name = rest
            elif keyword == "kd" and re.fullmatch(r"[-+.\deE ]+", rest):
                colours[name] = tuple(np.resize(Rows.of(rest).values, 3))
            elif keyword == "map_kd":
                if (file := re.sub(f"{_HARMLESS}|{_UNMOVED}", "", rest)).startswith("-"):
                    raise MeshError(f"{path.name} moves or scales a texture; export it as GLB")
                textures[name] = path, file
    # Exporters leave any grey, or black, as the colour of a material that has a texture.
    return {name: own for name, own in colours.items() if name not in textures}, textures


def ply_paint(raw: bytes, path: Path, found: Polygons) -> Paint:
    """BOP gives each vertex a place in one texture, and MeshLab each corner in any of several."""
    header = raw[: raw.lower().find(b"end_header")].decode("utf-8", "replace").replace("\r", "\n")
    names = re.findall(r"(?im)^comment\s+TextureFile\s+(.*\S)", header)
    content, count = ply_content(raw, path)[1], len(found.corners)
    points, faces = content["vertex"], content.get("face", {})
    uv, materials = np.full((count, 2), np.nan), np.zeros(count, np.int64)
    if "texcoord" in faces and np.array_equal(faces["texcoord"][0], 2 * found.sizes):
        uv = faces["texcoord"][1].reshape(-1, 2)
    for u, v in _UV_NAMES:
        if u in points and v in points:
            uv = np.stack([points[u][0], points[v][0]], 1)[found.corners.astype(np.int64)]
    if names:
        materials += (
            np.repeat(faces["texnumber"][0], found.sizes).astype(np.int64)
            if "texnumber" in faces
            else 0
        )
        if not 0 <= materials.min() <= materials.max() < len(names):
            raise MeshError(f"a face names a texture beyond its {len(names)}")
        return Paint(
            uv, materials, [None] * len(names), [_beside(path, n, "texture") for n in names]
        )
    if found.colours is None and faces.keys() >= {"red", "green", "blue"}:
        own = np.stack([faces[name][0] for name in ("red", "green", "blue")], 1)
        own, index = np.unique(own / (255 if own.max() > 1 else 1), axis=0, return_inverse=True)
        return Paint(uv, np.repeat(index, found.sizes), [*map(tuple, own)], [None] * len(own))
    return Paint(uv, materials, [None], [None])
