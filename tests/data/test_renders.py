"""The renderer's geometry, and the colours of every kind of mesh file."""

import numpy as np
import pytest
import torch
import trimesh
from PIL import Image
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import rotations
from torch_ksd.data.files.meshes.surfaces import read_surface
from torch_ksd.data.renders.views import up_vector
from torch_ksd.lightning import MeshDataModule

K = torch.tensor([[100.0, 0, 9.5], [0, 100, 9.5], [0, 0, 1]])
SQUARE = np.array([[-1.0, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]])
UV = np.array([[0.0, 1], [1, 1], [1, 0], [0, 0]])  # which shows the texture upright, as y is down
QUARTERS = np.array([[[255, 0, 0], [0, 255, 0]], [[0, 0, 255], [255, 255, 0]]], np.uint8)
PLY = "ply\nformat ascii 1.0\n{}element vertex 4\nproperty float x\nproperty float y\nproperty float z\n{}element face 1\nproperty list uchar int vertex_indices\n{}end_header\n"  # noqa: E501


@pytest.fixture(autouse=True)
def _work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(QUARTERS).resize((8, 8), 0).save("skin 1.png")


def rows(values, start=""):
    return "".join(start + " ".join(map(str, row)) + "\n" for row in values)


def written(name, text):
    with open(name, "w") as file:
        file.write(text)
    return name


def textured(kind):
    if kind == "glb":
        visual = trimesh.visual.TextureVisuals(
            UV, trimesh.visual.material.PBRMaterial(baseColorTexture=Image.open("skin 1.png"))
        )
        scene = trimesh.Scene()
        mesh = trimesh.Trimesh(SQUARE / 2 + [0, 0, 3], [[0, 1, 2], [0, 2, 3]], visual=visual)
        scene.add_geometry(
            mesh, transform=np.diag([2.0, 2, 1, 1]) - 3 * np.eye(4, k=1) * [0, 0, 0, 1]
        )
        scene.export("a.glb")
        return "a.glb"
    if kind == "obj":  # with negative indices, a comment, another machine's path and another case
        written("a.mtl", "newmtl Skin\nKd 0 0 0\nmap_Kd -s 1 1 1 C:\\maps\\SKIN 1.png\n")
        faces = "usemtl Skin\nf -4/-4 -3/-3 -2/-2 -1/-1 # one quad\n"
        return written("a.obj", "mtllib a.mtl\n" + rows(SQUARE, "v ") + rows(UV, "vt ") + faces)
    name = "comment TextureFile skin 1.png\n"
    if kind == "BOP's ply":
        header = PLY.format(name, "property float texture_u\nproperty float texture_v\n", "")
        return written("a.ply", header + rows(np.hstack([SQUARE, UV])) + "4 0 1 2 3\n")
    header = PLY.format(name, "", "property list uchar float texcoord\n")
    return written("a.ply", header + rows(SQUARE) + rows([UV.flatten()], "4 0 1 2 3 8 "))


def quarters_of(path):
    pose = tk.make_pose(torch.eye(3), torch.tensor([0.0, 0, 10]))
    return (
        tk.data.render_mesh(path, pose[None], K, 20, 20).images[0, :, 4::11, 4::11].permute(1, 2, 0)
    )


@pytest.mark.parametrize("kind", ["obj", "glb", "BOP's ply", "MeshLab's ply"])
def test_a_texture_lies_the_right_way_up_and_is_missed_by_name(kind, tmp_path):
    path = textured(kind)
    assert_close(quarters_of(path), torch.tensor(QUARTERS) / 255, atol=0.02, rtol=0)
    if kind != "glb":
        (tmp_path / "skin 1.png").unlink()
        with pytest.raises(ValueError, match=r"(?i)texture .*skin 1.png is missing"):
            MeshDataModule(path)
        assert not read_surface(tmp_path / path, colour=False).is_coloured


def test_a_texture_is_found_where_lines_end_in_a_bare_return(tmp_path):
    path = tmp_path / textured("BOP's ply")
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r"))
    assert_close(quarters_of(path), torch.tensor(QUARTERS) / 255, atol=0.02, rtol=0)


@pytest.mark.parametrize("suffix", ["ply", "obj", "glb", "stl", "off"])
def test_parts_keep_their_places_and_colours(suffix, tmp_path):
    parts = [trimesh.creation.box((1, 2, 0.01)).apply_translation((x, 0, 0)) for x in (-0.5, 0.5)]
    for part, colour in zip(parts, ([255, 0, 0], [0, 0, 255]), strict=True):
        part.visual.vertex_colors = colour
    (trimesh.Scene(parts) if suffix == "glb" else parts[0] + parts[1]).export(
        path := tmp_path / f"a.{suffix}"
    )
    coloured = suffix not in ("stl", "off")
    expected = torch.tensor([[1.0, 0, 0], [0, 0, 1]] if coloured else [[0.8] * 3] * 2)
    assert_close(quarters_of(path), expected.expand(2, 2, 3), atol=0.02, rtol=0)
    assert read_surface(path).is_coloured == coloured


def test_an_objs_materials_colour_their_own_faces():
    written("a.mtl", "newmtl a\nKd 1 0 0\nnewmtl b\nKd 0 0.5 0\n")
    path = written(
        "a.obj", "mtllib a.mtl\n" + rows(SQUARE, "v ") + "usemtl b\nf 1 2 3\nusemtl a\nf 1 3 4\n"
    )
    assert_close(quarters_of(path)[[0, 1], [1, 0]], torch.tensor([[0, 0.5, 0], [1, 0, 0]]))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.obj", " ", "is empty"),
        ("a.obj", rows(SQUARE, "v "), "point cloud"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 2 0 0\nf 1 2 3", "no surface"),
        ("a.obj", rows(SQUARE, "v ") + "f 1 2 9", "out of range"),
        ("a.obj", "mtllib b.mtl\nusemtl a\n" + rows(SQUARE, "v ") + "f 1 2 3", "b.mtl is missing"),
        ("a.glb", "glTF and no more than that", "not a readable GLB"),
        ("a.step", "solid", r"must be a \.ply"),
    ],
)
def test_a_bad_mesh_is_refused_by_its_cause(name, text, message):
    with pytest.raises(ValueError, match=message):
        MeshDataModule(written(name, text))


def ball_off_centre(path):
    """A big dark box with a small bright ball, far from the file's origin."""
    parts = (
        trimesh.creation.box((4, 3, 0.2)),
        trimesh.creation.icosphere(2, 0.6).apply_translation((1.4, 0.9, 0)),
    )
    for part, colour in zip(parts, ([0, 0, 90], [255, 0, 0]), strict=True):
        part.visual.vertex_colors = colour
    (parts[0] + parts[1]).apply_translation((50, 0, -20)).export(path)
    return torch.tensor([51.4, 0.9, -20])


def centroids(weights):
    steps = [torch.arange(side) for side in weights.shape[:0:-1]]
    places = torch.stack(torch.meshgrid(*steps, indexing="xy"), -1)
    return (weights.unsqueeze(3) * places).sum((1, 2)) / weights.sum((1, 2)).unsqueeze(1)


def test_a_point_is_drawn_where_the_camera_projects_it():
    ball, R = ball_off_centre("a.ply"), rotations(6).float()
    place, camera = (
        torch.tensor([3.0, -2, 30]),
        torch.tensor([[300.0, 0, 50], [0, 330, 70], [0, 0, 1]]),
    )
    images, masks, boxes = tk.data.render_mesh(
        "a.ply", tk.make_pose(R, place - R @ ball), camera, 140, 110
    )
    assert_close(
        centroids(1.0 * (images[:, 0] > 0.2)), torch.tensor([80.0, 48]).expand(6, 2), atol=2, rtol=0
    )
    columns = masks[:, 0].any(1).sum(1).float()
    assert_close(columns, boxes[:, 2], atol=2, rtol=0)


@pytest.mark.parametrize("up", [None, "+z", "-y"])
def test_training_pictures_show_the_poses_of_their_labels(up):
    ball = ball_off_centre("a.ply") - torch.tensor([50, 0, -20])
    plain = tk.data.Randomization(
        lights=False, clutter=False, occlusion=0.0, camera=False, roll=10.0
    )
    scenes = MeshDataModule("a.ply", up, randomization=plain, views=60, image_size=48).scenes(True)
    pictures, poses, _ = scenes(200, torch.Generator().manual_seed(0))
    red = 1.0 * ((pictures[:, 0] > 0.5) & (pictures[:, 1] < 0.01))
    R, t = poses[:, :3, :3], poses[:, :3, 3]
    expected = 24 * (R @ ball / 2.502 + t)[:, :2] / t[:, 2:] + 23.5  # without perspective
    assert (centroids(red) - expected).norm(dim=1).nanmedian() < 1.2
    if up is not None:
        seen = R @ up_vector(up)
        assert seen[:, 2].max() < 0.25  # it never points away from the camera
        assert (seen[:, 1] < 0).float().mean() > 0.9  # and nearly always up in the picture


def test_backgrounds_come_from_the_users_folder(tmp_path):
    ball_off_centre("a.ply")
    (tmp_path / "rooms").mkdir()
    with pytest.raises(FileNotFoundError, match="holds no images"):
        MeshDataModule("a.ply", backgrounds="rooms")
    Image.new("RGB", (50, 30), (0, 255, 0)).save("rooms/green.png")
    plain = tk.data.Randomization(camera=False)
    pictures = MeshDataModule("a.ply", backgrounds="rooms", randomization=plain, views=4).scenes(
        True
    )(50, None)[0]
    assert 0.3 < (pictures[:, ::2].amax(1) == 0).float().mean() < 0.7
