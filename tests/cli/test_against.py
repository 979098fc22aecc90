"""`analyze --against`: plain errors, conventions and alignments, checked with SciPy."""

import json
import re
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from tests.cli.test_analyze import analyze
from tests.cli.test_cli import _work_in  # noqa: F401
from torch_ksd.cli import main
from torch_ksd.data.comparison.alignment import aligned

N, RNG = 60, np.random.default_rng(3)
TURNS, PLACES = Rotation.from_rotvec(RNG.normal(0, 0.6, (N, 3))), RNG.normal(40, 3, (N, 3))
NOISE, SHIFTS = Rotation.from_rotvec(RNG.normal(0, 0.01, (N, 3))), RNG.normal(0, 0.02, (N, 3))
TRUTH, ESTIMATE = (TURNS, PLACES), (TURNS * NOISE, PLACES + SHIFTS)
ANGLES, GAPS = np.degrees(NOISE.magnitude()), np.linalg.norm(SHIFTS, axis=1)
FLIP = Rotation.from_euler("x", 180, degrees=True)
TO_NED = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]])


@pytest.fixture
def unfitted():
    """Leave out the fit, which takes most of the time and comes after all that is tested."""
    with mock.patch("torch_ksd.cli.analyze.command._without_fit", return_value="No fit."):
        yield


def inverse(turns, places):
    return turns.inv(), -turns.inv().apply(places)


def matrices(turns, places):
    x = np.tile(np.eye(4), (N, 1, 1))
    x[:, :3, :3], x[:, :3, 3] = turns.as_matrix(), places
    return x


def write(name, kind, turns, places):
    """Write camera-to-world poses as the format `kind` stores them, and return the file's name."""
    name += {"nerf": ".json", "w2c": ".npz"}.get(kind, ".txt")
    q, (back, t) = turns.as_quat(scalar_first=True), inverse(turns, places)
    if kind == "nerf":
        frames = [{"transform_matrix": x.tolist()} for x in matrices(turns * FLIP, places)]
        Path(name).write_text(json.dumps({"frames": frames}))
        return name
    if kind == "w2c":
        np.savez(name, world_to_cam=matrices(back, t))
        return name
    index, p = np.arange(N), back.as_quat(scalar_first=True)
    bop = "0,%d,1,1," + " ".join(["%.9f"] * 9) + ",%.9f %.9f %.9f"
    seven = " %.9f" * 7
    header, values, form = {
        "table": ("x y z qw qx qy qz", np.c_[places, q], "%.9f"),
        "mm": ("x_mm y_mm z_mm qw qx qy qz", np.c_[1000 * places, q], "%.9f"),
        "m": ("x[m] y[m] z[m] qw qx qy qz", np.c_[places, q], "%.9f"),
        "tum": ("", np.c_[1.5e9 + index / 4, places, turns.as_quat()], "%.9f"),
        "kitti": ("", matrices(turns, places)[:, :3].reshape(N, 12), "%.9f"),
        "colmap": ("# IMAGE_ID, QW, QX, QY, QZ, TX", np.c_[p, t, index], "7" + seven + " 1 a%d"),
        "posenet": ("[X Y Z W P Q R]", np.c_[index, places, p], "a%d" + seven),
        "bop": ("", np.c_[index, back.as_matrix().reshape(N, 9), t], bop),
    }[kind]  # fmt: skip
    np.savetxt(name, values, form, header=header, comments="")
    return name


def compare(capsys, estimate, truth, *flags, kinds=("table", "table")):
    files = write("e", kinds[0], *estimate), write("t", kinds[1], *truth)
    report = analyze(capsys, files[0], "--against", files[1], *flags)
    return report["errors"]["poses"], " ".join(report["notes"])


def assert_true_errors(errors, rel=1e-4):
    found = [errors[part]["median"] for part in ("rotation, degrees", "translation")]
    assert found == pytest.approx([np.median(ANGLES), np.median(GAPS)], rel=rel)


def test_the_plain_errors_come_before_the_fit(capsys):
    errors, notes = compare(capsys, ESTIMATE, TRUTH)
    assert "would be" not in notes
    for part, sizes, limit in [("rotation, degrees", ANGLES, 1), ("translation", GAPS, 0.02)]:
        found = [errors[part][name] for name in ("median", "mean", "rms", "largest")]
        expected = [np.median(sizes), sizes.mean(), np.mean(sizes**2) ** 0.5, sizes.max()]
        assert found == pytest.approx(expected, rel=1e-5)
        assert errors[part]["share_under"][str(limit)] == np.mean(sizes < limit)
    assert errors["share_under_both"]["2, 0.02"] == np.mean((ANGLES < 2) & (GAPS < 0.02))
    main(["analyze", "e.txt", "--against", "t.txt"])
    before, _ = capsys.readouterr().out.split("fitted to")
    assert f"{np.median(ANGLES):#.4g}" in before
    assert f"1°: {np.mean(ANGLES < 1):.1%}" in before


def test_errors_that_no_density_fits_are_still_given(capsys):
    errors, _ = compare(capsys, (TURNS, PLACES + [0, 3, 4]), TRUTH)
    assert errors["translation"]["largest"] == pytest.approx(5)


@pytest.mark.parametrize(
    "kinds",
    [
        *(("colmap", other) for other in ("colmap", "kitti", "nerf", "table")),
        *(("tum", other) for other in ("colmap", "posenet", "w2c")),
        ("bop", "kitti"),
        ("bop", "colmap"),
        ("mm", "m"),
    ],
    ids="-".join,
)
@pytest.mark.sampled(2)
def test_each_format_is_taken_in_its_own_convention(kinds, capsys, unfitted):
    errors, notes = compare(capsys, ESTIMATE, TRUTH, "--match=row", kinds=kinds)
    assert_true_errors(errors)
    assert re.search("taken as|converted from mm", notes)
    assert "would be" not in notes


def test_a_table_may_follow_a_world_to_camera_truth(capsys, unfitted):
    errors, notes = compare(capsys, inverse(*ESTIMATE), TRUTH, kinds=("table", "colmap"))
    assert_true_errors(errors)
    assert "inverted (its format does not say)" in notes


@pytest.mark.parametrize(
    ("estimate", "truth", "flag"),
    [
        (inverse(*ESTIMATE), TRUTH, "--invert file"),
        (ESTIMATE, inverse(*TRUTH), "--invert truth"),
        (inverse(*ESTIMATE), inverse(*TRUTH), "--invert both"),
        ((ESTIMATE[0], 100 * ESTIMATE[1]), TRUTH, "--scale 0.01"),
        ((TO_NED * ESTIMATE[0], TO_NED.apply(ESTIMATE[1])), TRUTH, "--align rigid"),
        ((TO_NED * ESTIMATE[0] * FLIP, TO_NED.apply(ESTIMATE[1])), TRUTH, "--align body"),
        ((ESTIMATE[0] * TO_NED, ESTIMATE[1] / 7), TRUTH, "--align body-scale"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_flag_that_a_note_names_gives_the_true_errors(estimate, truth, flag, capsys, unfitted):
    kinds = ["tum" if flag in ("--invert truth", "--align body") else "table"] * 2
    assert f"with {flag}" in compare(capsys, estimate, truth, kinds=kinds)[1]
    errors, notes = compare(capsys, estimate, truth, *flag.split(), kinds=kinds)
    assert_true_errors(errors, 0.15 if "align" in flag else 1e-4)
    assert "would be" not in notes
    assert "cannot determine" not in notes


@pytest.mark.parametrize(
    ("turns", "cause"),
    [
        (Rotation.from_quat(ESTIMATE[0].as_quat(scalar_first=True)), "w at the other end"),
        (ESTIMATE[0].inv(), "rotations transposed"),
        (ESTIMATE[0] * FLIP, "OpenGL"),
    ],
)
def test_a_note_names_a_convention_that_fits_far_better(turns, cause, capsys, unfitted):
    notes = compare(capsys, (turns, ESTIMATE[1]), TRUTH)[1]
    assert re.search(f"{cause}.* would be {np.median(ANGLES):.3g}°", notes)


def test_radians_that_were_read_as_degrees_are_pointed_out(capsys, unfitted):
    np.savetxt("e.txt", ESTIMATE[0].as_euler("ZYX"), header="yaw pitch roll")
    report = analyze(capsys, "e.txt", "--unit=degrees", "--against", write("t", "table", *TRUTH))
    assert "The file may have its angles in radians" in report["notes"][-1]


def test_a_poor_estimate_is_blamed_on_no_convention(capsys, unfitted):
    assert "would be" not in compare(capsys, (Rotation.random(N, rng=1), PLACES[::-1]), TRUTH)[1]


@pytest.mark.parametrize("moving", [True, False])
def test_both_turns_are_reported(moving, capsys, unfitted):
    A, B = Rotation.from_euler("z", 70, True), Rotation.from_euler("y", -125, True)
    places = PLACES * moving
    estimate = A.inv() * ESTIMATE[0] * B.inv(), A.inv().apply(places + SHIFTS)
    notes = compare(capsys, estimate, (TURNS, places), "--align=body")[1]
    found = re.findall(r"by ([\d.]+)° about \((.*?)\)", notes)
    for (angle, axis), turn in zip(found, (A, B), strict=True):
        vector = float(angle) * np.array(axis.split(","), float)
        assert vector == pytest.approx(turn.as_rotvec(degrees=True), abs=0.5)


@pytest.mark.parametrize("travel", [0, 1])
def test_turns_about_one_axis_determine_the_frames_only_with_travel(travel, capsys, unfitted):
    turns = Rotation.from_rotvec(np.outer(np.linspace(0, 4, N), [0, 0, 1]))
    places = travel * PLACES * [1, 1, 0]
    estimate = TO_NED * turns * NOISE * FLIP, TO_NED.apply(places + SHIFTS)
    errors, notes = compare(capsys, estimate, (turns, places), "--align=body")
    assert_true_errors(errors, 0.15)
    assert bool(re.search(r"cannot determine .* axis \(\S+ \S+ -?1\)", notes)) == (not travel)


@pytest.mark.parametrize("heading", range(0, 360, 60))
def test_any_heading_is_found_from_a_straight_path_with_turns_about_one_axis(heading):
    turns = Rotation.from_rotvec(np.outer(PLACES[:, 0], [0, 0, 1]))
    places, world = (
        np.outer(np.arange(N), [1, 0, 0]),
        Rotation.from_euler("zx", [heading, 50], True),
    )
    x, y = matrices(world * turns * TO_NED, world.apply(places)), matrices(turns, places)
    assert np.allclose(aligned(torch.tensor(x), torch.tensor(y), True, "body")[0], y, atol=1e-6)


def test_noise_about_a_straight_path_determines_no_rigid_alignment(capsys, unfitted):
    line = np.outer(np.arange(N), [0.1, 0, 0])
    truth = TURNS, line + SHIFTS[::-1]
    notes = compare(capsys, (ESTIMATE[0], line + SHIFTS), truth, "--align=rigid")[1]
    assert "The positions cannot determine" in notes


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit, match="2"):
        main(["analyze", *arguments])
    return capsys.readouterr().err


def test_what_cannot_be_applied_is_refused_by_name(capsys):
    arrays, bop = write("e", "w2c", *ESTIMATE), write("t", "bop", *TRUTH)
    assert "the column run" in refusal(capsys, arrays, "--against", bop, "--where=run=1")
    Path("info.json").write_text('{"0": {}}')
    told = refusal(capsys, bop, "--against", bop, "--symmetries=info.json")
    assert "info.json has no entry for object 1" in told


def test_the_readers_warnings_are_notes(capsys, unfitted):
    files = write("e", "table", *ESTIMATE), "--against", write("t", "table", *TRUTH)
    Path("e.txt").write_text(Path("e.txt").read_text() + "# 1 2 3 1 0 0 0\n")
    assert "line 62: a full row is left out" in analyze(capsys, *files)["notes"][0]


def test_a_failed_picture_leaves_the_earlier_one_whole(capsys):
    def fail(path, **_):
        path.write_text("half")
        raise OSError("the disk is full")

    np.save("x.npy", NOISE.as_matrix())
    Path("x.png").write_text("earlier")
    with mock.patch(
        "torch_ksd.cli.analyze.picture.draw_study", return_value=mock.Mock(savefig=fail)
    ):
        assert "disk is full" in refusal(capsys, "x.npy", "--plot=x.png")
    assert Path("x.png").read_text() == "earlier"
