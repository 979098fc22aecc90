"""The mesh reader, on a prism whose volume and area are known, written in each format's ways."""

import struct

import numpy as np
import pytest
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import torch_ksd as tk
from torch_ksd.data.files.meshes import read_mesh

# A U of area 22 and perimeter 30, raised by 2. Two of its sides are given as triangles.
OUTLINE = [(0, 0), (6, 0), (6, 5), (4, 5), (4, 1), (2, 1), (2, 5), (0, 5)]
AREA, VOLUME = 2 * 22 + 2 * 30, 2 * 22
POINTS = [(x + 100, y - 7, z) for z in (3, 5) for x, y in OUTLINE]
SIDES = [(i, (i + 1) % 8, (i + 1) % 8 + 8, i + 8) for i in range(8)]
FACES = [(0, 1, 9), tuple(range(7, -1, -1)), *SIDES[1:], tuple(range(8, 16)), (0, 9, 8)]
COUNTED = [(len(face), *face) for face in FACES]
FROM_ONE = [[i + 1 for i in face] for face in FACES]


def lines(rows, before="", after=""):
    return "".join(f"{before}{' '.join(map(str, row))}{after}\n" for row in rows)


def ply(kind, faces=COUNTED, points=POINTS):
    """Colours follow each vertex, and a flag and a second list surround each face."""
    head = f"ply\nformat {kind} 1.0\ncomment gemessen in µm, {'#' * 99}\n"
    head += f"element vertex {len(points)}\n" + lines("xyz", "property float ")
    head += lines([["red"], ["green"], ["blue"]], "property uchar ")
    head += f"element face {len(faces)}\nproperty short flag\n"
    head += "property list uchar int vertex_index\nproperty list ushort float uv\nend_header\n"
    rows = [("3f3B", *point, 255, 51, 0) for point in points]
    rows += [(f"hB{face[0]}iH2f", 9, *face, 2, 0.5, 0.25) for face in faces]
    if kind == "ascii":
        return (head + lines(row[1:] for row in rows)).encode("latin-1")
    order = "<" if "little" in kind else ">"
    return head.encode("latin-1") + b"".join(struct.pack(order + f, *row) for f, *row in rows)


def stl(faces, name):
    loops = (lines([POINTS[i] for i in face], "  VERTEX ") for face in faces)
    facets = (f"FACET NORMAL 0 0 0\n OUTER LOOP\n{loop} ENDLOOP\nENDFACET\n" for loop in loops)
    return f"SOLID {name}\n{''.join(facets)}ENDSOLID {name}\n"


OBJ = lines(POINTS, "v ") + lines(FROM_ONE, "f ")
OFF = "OFF\n16 11 0\n" + lines(POINTS) + lines(COUNTED)
STL = stl(FACES[:4], "vertex facet") + stl(FACES[4:], "")
COLOURED = {
    "text.ply": ply("ascii"),
    "windows.ply": ply("ascii").decode("latin-1").replace("\n", "\r\n").encode("utf-16"),
    "little.ply": ply("binary_little_endian"),
    "big.ply": ply("binary_big_endian"),
    "colours.obj": lines(POINTS, "v ", " 1 0.2 0 # red") + lines(FROM_ONE, "f "),
    "normals.off": "CNOFF 16 11\n" + lines(POINTS, "", " 0 0 1 255 51 0 255") + lines(COUNTED),
}
PLAIN = {
    "relative.obj": "".join(
        "usemtl a\n"
        + lines([POINTS[i] for i in face], "v ")
        + lines([[f"{i}/-1/-1" for i in range(-len(face), 0)]], "f ")
        for face in FACES
    ),
    "continued.obj": "# from C:\\parts\\\n" + OBJ.replace(" 9", " \\\n 9").replace(" ", "\t"),
    "weights.obj": lines(POINTS, " v ", " 2.0") + "l 1 9\n" + lines(FROM_ONE, "f ", " # 1 2 3"),
    "glued.off": OFF.replace("OFF\n", "# a part\nOFF"),
    "face colours.off": "16 12 0\n" + lines(POINTS) + lines([*COUNTED, (2, 0, 5)], "", " 1 0 0"),
    "homogeneous.off": "4OFF\n16 11 0\n"
    + lines([w * v for v in (*point, 1)] for w, point in enumerate(POINTS, 1))
    + lines(COUNTED),
    "solids.stl": STL,
}


def read(folder, name, content):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_mesh(folder / name)


@pytest.mark.parametrize("name", COLOURED | PLAIN)
def test_the_solid_keeps_its_shape_place_and_colour(tmp_path, name):
    vertices, faces, colours = read(tmp_path, name, (COLOURED | PLAIN)[name])
    solid = trimesh.Trimesh(vertices, faces)
    assert (solid.area, solid.volume) == pytest.approx((AREA, VOLUME))
    assert solid.bounds.tolist() == [[100, -7, 3], [106, -2, 5]]
    assert np.allclose(colours, [[1, 0.2, 0]] * 16) if name in COLOURED else colours is None


@pytest.mark.parametrize("outline", [OUTLINE, [(0, 0), (4, 1), (0, 2), (1, 1)]])
def test_a_concave_face_is_covered_once_from_any_corner_and_in_any_plane(tmp_path, outline):
    x, y = np.transpose(outline)
    area = (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
    for first, turn in enumerate(Rotation.random(len(outline), 0)):
        points = turn.apply(np.roll(np.c_[x, y, 0 * x], first, 0))
        text = lines(points, "v ") + lines([range(1, len(x) + 1)], "f ")
        face = trimesh.Trimesh(*read(tmp_path, "a.obj", text)[:2])
        assert face.area == pytest.approx(area)
        assert np.allclose(face.face_normals, turn.apply([0, 0, 1]))


def test_a_binary_stl_may_begin_as_a_text_one_does(tmp_path):
    raw = b"solid part".ljust(80) + trimesh.creation.box((1, 2, 3)).export(file_type="stl")[80:]
    assert trimesh.Trimesh(*read(tmp_path, "a.stl", raw + b"\n")[:2]).volume == pytest.approx(6)
    with pytest.raises(ValueError, match="12 facets it is cut short"):
        read(tmp_path, "a.stl", raw[:-50])


def test_text_far_from_the_origin_keeps_its_digits(tmp_path):
    points = np.divide(POINTS, 100) + 5e6
    assert (read(tmp_path, "a.ply", ply("ascii", points=points)).vertices == points).all()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.obj", OBJ + "f 1 2 17", "face 12 has an index that is out of range"),
        ("a.obj", OBJ + "f 0 1 2", "face 12 has an index that is out of range"),
        ("a.obj", "f -1 -2 -3\n" + OBJ, "face 1 has an index that is out of range"),
        ("a.obj", "mtllib a.mtl\n", "no vertices"),
        ("a.obj", OBJ + "f 1 2", "face 12 is cut short"),
        ("a.obj", OBJ + "v 1 2", "vertex 17 is cut short"),
        ("a.obj", OBJ + "4 5 6", "'4 5 6' is cut short, or is no statement"),
        ("a.obj", "v 1,5 2,0 3,1\n" + OBJ, "decimal points"),
        ("a.obj", "v nan 0 0\n" + OBJ, "face 1 has a vertex that is not finite"),
        ("a.obj", OBJ + "cstype bezier\nsurf 0 1 0 1 1 2 3 4", "free-form"),
        ("a.obj", lines(POINTS, "v ") + "vt 0 1", "no faces"),
        ("a.obj", lines(POINTS, "v ") + "f 1 2 8 3", "cross themselves"),
        ("a.off", OFF[:-3], "face 11 is cut short"),
        ("a.off", OFF + "3 0 1 2", "too long"),
        ("a.off", "OFF BINARY\n\0\0\0\3", "binary OFF"),
        ("a.off", "nOFF\n5\n" + OFF[4:], "three dimensions"),
        ("a.ply", ply("ascii")[:-9], "cut short of its 11 rows of face"),
        ("a.ply", ply("binary_big_endian")[:-1], "cut short of its 11 rows of face"),
        ("a.ply", ply("binary_big_endian").replace(b"face 11", b"face 10"), "too long"),
        ("a.ply", ply("ascii").replace(b"vertex 16", b"vertex 9999999999999"), "cut short"),
        ("a.ply", ply("ascii").replace(b"element face", b"element tristrips"), "triangle strips"),
        ("a.ply", ply("ascii").replace(b"vertex_index", b"corners"), "vertex_indices"),
        ("a.stl", STL[: STL.rindex("ENDSOLID")], "cut short"),
        ("a.stl", STL.replace(" ENDLOOP\n", "", 1), "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_read_rightly_is_refused_by_name(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=f"{name} is not a readable .*{message}"):
        read(tmp_path, name, content)


@pytest.mark.parametrize("name", ["text.ply", "big.ply", "colours.obj", "glued.off", "solids.stl"])
@given(st.integers(0, 900), st.integers(0, 9), st.binary(max_size=3))
def test_random_damage_is_read_or_refused_by_file_name(tmp_path_factory, name, at, length, patch):
    raw = (COLOURED | PLAIN)[name]
    raw = raw.encode() if isinstance(raw, str) else raw
    try:
        mesh = read(tmp_path_factory.mktemp("mesh"), name, raw[:at] + patch + raw[at + length :])
    except ValueError as error:
        assert name in str(error)  # noqa: PT017
    else:
        assert np.isfinite(mesh.vertices[mesh.faces]).all()


@pytest.mark.parametrize("name", ["a.ply", "a.obj", "a.off"])
def test_a_point_cloud_gives_its_own_points(tmp_path, name):
    cloud = [*POINTS, (np.nan,) * 3]
    content = {
        "a.ply": ply("binary_little_endian", [], cloud),
        "a.obj": lines(cloud, "v "),
        "a.off": "OFF\n17 0 0\n" + lines(cloud),
    }
    read(tmp_path, name, content[name])
    points = tk.data.mesh_points(tmp_path / name, 40)
    expected = (np.unique(POINTS, axis=0) - [103, -4.5, 4]) / np.linalg.norm([3, 2.5, 1])
    assert points.shape == (40, 3)
    assert np.allclose(points.unique(dim=0), expected)


def test_depth_images_refuse_points_that_would_not_fit():
    with pytest.raises(ValueError, match="unit ball, but reach 30"):
        tk.data.depth_images(30 * tk.data.shape_points("table", 40), 2)
