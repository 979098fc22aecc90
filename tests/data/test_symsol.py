"""The pictures of SYMSOL I, against a ray tracer of meshes and the benchmark's own facts."""

import numpy as np
import pytest
import torch
import trimesh
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import rotations, turn
from torch_ksd.data import solid_symmetry, symsol_images
from torch_ksd.data.tasks.symsol import NAMES
from torch_ksd.lightning import SymsolDataModule


def mesh_of(name):
    """In a sphere of diameter 1. A polyhedron's corners are the images of one under its group."""
    if name == "cone":
        mesh = trimesh.creation.cone(1, 2.5, 720).apply_translation([0, 0, 1.45 - 2.5])
    elif name == "cylinder":
        mesh = trimesh.creation.cylinder(1, 2, 720)
    else:
        group = solid_symmetry(name).rotations.numpy()
        vectors = Rotation.from_matrix(group).as_rotvec()
        angle = 2 * np.pi / (5 if name == "icosahedron" else 3)
        corner = vectors[np.abs(np.linalg.norm(vectors, axis=1) - angle).argmin()]
        # A face of the tetrahedron points along (1, 1, 1), and a corner the other way.
        corners = group @ (np.array([-1.0, -1, -1]) if name == "tetrahedron" else corner)
        mesh = trimesh.convex.convex_hull(corners.round(9))
    return mesh.apply_scale(0.5 / np.linalg.norm(mesh.vertices, axis=1).max())


@pytest.mark.parametrize("name", NAMES)
def test_the_pictures_are_those_of_a_mesh_under_the_benchmarks_camera(name):
    R, size = rotations(1)[0].numpy(), 96
    mesh = mesh_of(name).apply_transform(
        tk.make_pose(torch.tensor(R), torch.tensor([0, 0, 1.5]).double())
    )
    x, y = np.meshgrid(*[(np.arange(size) - size / 2 + 0.5) / (size * 1.5 / 1.3)] * 2)
    rays = trimesh.unitize(np.stack([x, y, np.ones_like(x)], -1).reshape(-1, 3))
    faces = mesh.ray.intersects_first(0 * rays, rays)
    expected = (faces >= 0) * (0.1 - 0.85 * (mesh.face_normals[faces] * rays).sum(1))
    found = symsol_images(name, torch.tensor(R), size)
    assert found.shape == (1, size, size)
    assert (np.abs(found.flatten().numpy() - expected) > 0.01).sum() <= 3  # rays through an edge
    assert (expected > 0).mean() > 0.1


@pytest.mark.parametrize("name", NAMES)
def test_equivalent_rotations_look_alike_and_none_gives_nan(name):
    symmetry = solid_symmetry(name)
    group = symmetry.rotations @ turn(0, 0, 0.7 * symmetry.continuous)
    pictures = symsol_images(name, rotations(1) @ group, 16)
    assert (pictures - pictures[0]).abs().amax() < 0.06  # two of a pixel's 36 rays
    square_on = symsol_images(name, solid_symmetry("cube").rotations, 33)
    assert ((square_on >= 0) & (square_on <= 0.9501)).all()
    assert (square_on[:, 0, 16, 16] > 0.1).all()
    assert symsol_images(name, rotations(0), 8).shape == (0, 1, 8, 8)


def test_bad_input_is_refused():
    for arguments, message in [
        (("marked cylinder", rotations(1)), "name must be"),
        (("cube", 2 * rotations(1)), "rotations"),
        (("cube", rotations(1), 0), "size must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            symsol_images(*arguments)


def test_the_task_has_the_benchmarks_rotations_and_turns_labels_with_their_pictures():
    data = SymsolDataModule("tetrahedron", train_size=10, val_size=2, test_size=3)
    for split, seed in (("train", 0), ("test", 1)):
        expected = torch.tensor(Rotation.random(45, random_state=seed).as_matrix()[:3]).float()
        assert_close(data.tensors(split)[1][:3], expected)
    images, labels = next(iter(data.train_dataloader()))
    assert (images - symsol_images("tetrahedron", labels, 16)).abs().max() < 0.03
    assert (labels.unsqueeze(1) == data.tensors("train")[1]).all(3).all(2).sum() == 3
    assert next(iter(data.test_dataloader()))["equivalents"].shape == (3, 12, 3, 3)
