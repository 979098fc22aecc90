import math

import pytest
import torch
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import imu_text, turn
from torch_ksd import data
from torch_ksd.data.tasks.depth import render_depth

CLEAN = imu_text(12)
HEADER, *ROWS = CLEAN.splitlines()
SAVED_AS = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "title in a code page": ("Messung Nr. 3, µT\n\n" + CLEAN).encode("cp1252"),
    "bare CR": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "quotes": "\n".join(f'"{line}"'.replace(",", '","') for line in [HEADER, *ROWS]).encode(),
    "header style": "\n".join(["# " + HEADER.upper().replace("_", " "), *ROWS]).encode(),
    "comments and gaps": "\n".join([HEADER, "# start", *ROWS[:3], "", ",,,", *ROWS[3:]]).encode(),
    "error in an unused cell": CLEAN.replace("\n0.00000,", "\n#DIV/0!,").encode(),
    "NA": CLEAN.replace(",,,,", ",NA,nan,NaN,#N/A").encode(),
}


def read(tmp_path, content, **options):
    path = tmp_path / "trial.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return data.read_imu(path, **options)


def test_imu_rows_become_inputs_rotations_and_weights(tmp_path):
    text = f"{HEADER}\n0,9.81,0,0,5,0,0,0,45,0,1,0,0,0,0\n1,0,9.81,0,0,5,0,0,0,45,0,0,0,-1,1\n"
    inputs, rotations, weights = read(tmp_path, text + "2,0,0,9.81,0,0,0,0,0,0,,,,,1\n")
    assert inputs[0].tolist() == [1, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 1, 0, 1, 0]
    assert_close(rotations[0], turn(0, 0, math.pi).float())
    assert rotations[1].isnan().all()
    assert weights.tolist() == [1, 0]
    assert len(read(tmp_path, text, moving_only=False).inputs) == 2


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_as_people_save_it_reads_the_same(tmp_path, form):
    assert_close(read(tmp_path, SAVED_AS[form]), read(tmp_path, CLEAN), equal_nan=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        (CLEAN.replace("mag_y", "m"), "no column mag_y;"),
        (CLEAN.replace("t,", "qw,", 1), "two columns are named qw"),
        (CLEAN + "1,2,3\n", "line 14: 3 cells"),
        (CLEAN + "0,1,1,1,1,1,1,1,1,one,1,0,0,0,1\n", "line 14: 'one' in column mag_z"),
        (CLEAN + "0,1,1,1,1,1,1,1,1,,1,0,0,0,1\n", "line 14: a sensor reading is missing"),
        (CLEAN + "0,1,1,1,1,1,1,1,1,1,0.2,0,0,0,1\n", "line 14: the quaternion"),
        (CLEAN + "0,1,1,1,1,1,1,1,1,1,1,,0,0,1\n", "line 14: the quaternion"),
        (CLEAN + '0,"1,234",1,1,1,1,1,1,1,1,1,0,0,0,1\n', "decimal mark is in doubt"),
        (b"PK\x03\x04\x14\0\0\0" + bytes(range(256)), "not a text file"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_a_damaged_table_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@given(st.integers(0, len(CLEAN)), st.integers(0, 30), st.binary(max_size=6))
def test_random_damage_is_read_or_refused_by_file_name(tmp_path_factory, start, length, patch):
    raw = CLEAN.encode()
    try:
        result = read(tmp_path_factory.mktemp("imu"), raw[:start] + patch + raw[start + length :])
    except ValueError as error:
        assert "trial.csv" in str(error)  # noqa: PT017
    else:
        assert result.inputs.isfinite().all()
        tk.SO(3).assert_check_point_on_manifold(result.rotations[result.weights > 0])


def test_the_real_recordings_have_their_published_counts(shared):
    paths = sorted((shared / "data/broad_imu").glob("*.csv"))
    assert sum(data.read_imu(path).weights.sum() for path in paths) == 31_732


def test_key_points_are_noisy_projections_at_the_stated_level():
    inputs, rotations = data.keypoints(4000)
    seen, level = inputs[:, :16].view(-1, 8, 2).mT.reshape(-1, 8), 0.2 * inputs[:, 16].exp()
    view = rotations[:, :2].reshape(-1, 3)
    residual = seen - view @ torch.linalg.lstsq(view, seen).solution
    assert (residual.view(4000, 16) / level[:, None]).std() == pytest.approx(1, abs=0.02)


def test_the_renderer_shows_the_nearest_point_with_x_right_and_y_up():
    points = torch.tensor([[0.6, 0, -0.5], [0.6, 0, 0.5]]) + torch.tensor([0, -0.1, 0])
    image = render_depth(points, turn(0, 0, math.pi / 2).float()[None], 4)[0]
    assert image.nonzero().tolist() == [[0, 2]]
    assert image.max() == pytest.approx(0.8)


@pytest.mark.parametrize(("name", "symmetric"), [("table", True), ("chair", False)])
def test_only_the_table_looks_the_same_after_a_quarter_turn(name, symmetric):
    views = turn(0.3, 1, 2).float() @ tk.Symmetry("C4").rotations.float()
    images = render_depth(data.shape_points(name), views, 24)
    assert ((images - images[0]).abs().mean() < 1e-4) == symmetric


@pytest.mark.parametrize("kind", ["off", "obj", "ply", "stl"])
def test_a_mesh_is_centred_and_scaled_whatever_its_format(tmp_path, kind):
    path = tmp_path / f"box.{kind}"
    trimesh.creation.box((20, 40, 40)).apply_translation((100, 0, 0)).export(path)
    points = data.mesh_points(path)
    assert_close(points.amax(0), torch.tensor([1, 2, 2]) / 3, atol=0.02, rtol=0)
    if kind in ("off", "obj"):
        path.write_bytes(path.read_text().replace("\n", "\r\n").replace(" ", "\t").encode("utf-16"))
        assert_close(data.mesh_points(path), points)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", "", "must be an .off"),
        ("a.off", "hello", "not a readable OFF"),
        ("a.off", "OFF\n3 2 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n", "cut short"),
        ("a.obj", "v 0 0 0\n", "has no surface"),
    ],
)
def test_a_bad_mesh_is_refused(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        data.mesh_points(tmp_path / name)


def test_the_real_meshes_render(shared):
    for path in [*(shared / "data/meshes").iterdir(), *shared.glob("data/bop_lmo/*/*.ply")]:
        image = render_depth(data.mesh_points(path), turn(1, 1, 0).float()[None], 24)
        assert 0.1 < (image > 0).float().mean() < 0.8
