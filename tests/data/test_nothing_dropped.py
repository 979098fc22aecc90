"""The readers lose no row, column or block, and overrule no name or option, without a word."""

import json
import warnings

import numpy as np
import pytest
from scipy.io import savemat
from scipy.spatial.transform import Rotation

import torch_ksd as tk
from tests.data.test_formats import BUILT, BUNGE, RELION, rows
from tests.data.test_read_points import (
    LAT,
    LON,
    POSES,
    RESULTS,
    TIMES,
    TURNS,
    XYZW,
    YPR,
    N,
    Q,
    R,
    T,
    assert_reads_as,
    read,
    saved,
    text,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def labelled(*names):
    return "name,qw,qx,qy,qz\n" + "".join(f"{name},0,0.6,0,0.8\n" for name in names)


@pytest.mark.parametrize(
    "names", [("4", "#5", "6"), ("a", "%b", "c"), ("a", "//host/b.png", "c"), ("a", '"#b"', "c")]
)
def test_a_comment_that_is_a_full_row_is_warned_of(names, tmp_path):
    with pytest.warns(UserWarning, match=r"line 3: a full row is left out as a comment \(1 in"):
        assert read(tmp_path, labelled(*names)).lines.tolist() == [2, 4]


def test_comments_in_named_formats_are_checked_and_prose_is_not_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="line 5: a full row"):
        read(tmp_path, BUILT["posenet"][0].replace("seq1/frame1.", "%1.", 1))
    assert len(read(tmp_path, "lat,lon\n10,20\n# leg, 2\n30,40\n").points) == 2


@pytest.mark.parametrize("last", [["mean.jpg"], ["max/1.png"], ["sum/left"], ["Max", "Max"]])
def test_a_name_is_no_summary(last, tmp_path):
    assert len(read(tmp_path, labelled("a", "b", *last)).points) == 2 + len(last)


@pytest.mark.parametrize("last", ["Mean direction", "Std.dev", "Mean/SD", "Total:"])
def test_a_summary_is_no_name(last, tmp_path):
    with pytest.raises(ValueError, match="line 4: a row that begins"):
        read(tmp_path, labelled("a", "b", last))


def test_small_whole_numbers_do_not_make_the_first_row_a_header(tmp_path):
    content = rows("a{i} 0 1 2 {0}", Q).replace(" ", ",")
    assert_reads_as(
        read(tmp_path, content, format="quaternion", columns=[4, 5, 6, 7], order="wxyz"), R
    )
    assert_reads_as(read(tmp_path, RESULTS.partition("\n")[2]), POSES)


@pytest.mark.parametrize("row", ["A,(15.5),(20.1),(3.0)", "a.png,failed,failed,failed"])
def test_a_bad_first_row_is_counted_and_not_taken_for_units(row, tmp_path):
    found = read(tmp_path, f"name,yaw,pitch,roll\n{row}\nB,100,20,30\n", skip_invalid=True)
    assert found.skipped_lines.tolist() == [2]


@pytest.mark.parametrize("mark", ["", "# "])
def test_a_second_table_is_refused_even_when_bad_rows_are_skipped(mark, tmp_path):
    first = text(f"{mark}qw,qx,qy,qz", Q)
    with pytest.raises(ValueError, match="line 14: a second table"):
        read(tmp_path, first + text(f"{mark}qx,qy,qz,qw", XYZW), skip_invalid=True)
    assert len(read(tmp_path, first + first, skip_invalid=True).points) == 2 * N


@pytest.mark.parametrize("names", ["x;y;z", "t1;t2;t3"])
@pytest.mark.parametrize("cell", ["2 400,5", "2\u00a0400\u00a0100,5", "2,400,100.5"])
def test_positions_with_thousands_separators_are_not_left_out(names, cell, tmp_path):
    with pytest.raises(ValueError, match=r"line 2: .*thousands"):
        read(tmp_path, f"{names};qw;qx;qy;qz\n" + f"1;{cell};3;1;0;0;0\n" * 3)


def test_positions_in_json_records_are_not_left_out(tmp_path):
    records = [dict(zip(["qw", "qx", "qy", "qz"], q, strict=True)) for q in Q.tolist()]
    listed = [own | {"position": t} for own, t in zip(records, T.tolist(), strict=True)]
    assert_reads_as(read(tmp_path, json.dumps(listed), "a.json"), POSES)
    flat = [own | dict(zip("xyz", t, strict=True)) for own, t in zip(records, T, strict=True)]
    flat[4]["y"] = "lost"
    found = read(tmp_path, json.dumps(flat), "a.json", skip_invalid=True)
    assert found.skipped_lines.tolist() == [4]
    assert np.allclose(found.points, np.delete(POSES, 4, 0))
    worded = [{"R": matrix, "t": "1 2 3"} for matrix in R.tolist()]
    assert "(not t)" in read(tmp_path, json.dumps(worded), "a.json").description


@pytest.mark.parametrize("name", ["r_world2body", "t_cam", "position_gt"])
def test_a_qualified_position_joins_its_quaternions(name, tmp_path):
    assert_reads_as(read(tmp_path, saved(np.savez, q=Q, **{name: T}), "a.npz", order="wxyz"), POSES)


@pytest.mark.parametrize(
    ("header", "blocks", "left"),
    [
        ("qw,qx,qy,qz,net_roll,net_pitch,net_yaw", [Q, YPR], "net_yaw, net_pitch, net_roll"),
        ("qw,qx,qy,qz,ow,ox,oy,oz", [Q, 3 * Q], "ow, ox, oy, oz"),
        ("yaw,pitch,roll,yaw_b,pitch_b,roll_b", [YPR, -YPR], "yaw_b, pitch_b, roll_b"),
    ],
)
def test_a_rival_that_is_left_out_is_named(header, blocks, left, tmp_path):
    found = read(tmp_path, text(header, *blocks))
    assert_reads_as(found, R)
    assert found.description.endswith(f"(not {left})")


@pytest.mark.parametrize("suffix", ["_est", ".1", " True"])
def test_a_suffix_is_as_good_as_a_prefix(suffix, tmp_path):
    names = [name + suffix for name in ("tx", "ty", "tz", "qw", "qx", "qy", "qz")]
    assert_reads_as(read(tmp_path, text(",".join(names), T, Q)), POSES)
    both = text(",".join([*names, "qw,qx,qy,qz"]), T, Q, Q[::-1])
    with pytest.raises(ValueError, match="2 sets of points"):
        read(tmp_path, both)
    assert_reads_as(read(tmp_path, both, columns=names), POSES)


def test_an_arrays_name_gives_its_order_and_unit(tmp_path):
    content = saved(np.savez, quat_xyzw=XYZW)
    assert_reads_as(read(tmp_path, content, "a.npz"), R)
    with pytest.raises(ValueError, match=r'order="wxyz" contradicts .*leave it out'):
        read(tmp_path, content, "a.npz", order="wxyz")
    with pytest.raises(ValueError, match="disagree about degrees"):
        read(tmp_path, saved(np.savez, heading_deg=LAT), "a.npz", unit="radians")


def test_an_option_neither_loses_nor_wins_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="which mean latlon"):
        read(tmp_path, text("lon,lat", LON, LAT), format="decinc")
    with pytest.warns(UserWarning, match='not as order="xyz"'):
        read(tmp_path, text("yaw,pitch,roll", YPR), columns=[0, 1, 2], order="xyz")
    with pytest.raises(ValueError, match="contradicts BOP"):
        read(tmp_path, RESULTS, order="column")
    stated = {"columns": ["qw", "qx", "qy", "qz"], "order": "wxyz"}
    with warnings.catch_warnings(action="error"):
        assert_reads_as(read(tmp_path, text("qx,qy,qz,qw", XYZW), **stated), R)


def test_one_flat_point_is_no_list_of_angles(tmp_path):
    pose = POSES[0] * [1, 1, 1, 90] / [[1], [1], [1], [90]]
    for name, content in [
        ("a.npy", saved(np.save, pose.ravel())),
        ("a.txt", "\n".join(map(str, pose.flat))),
    ]:
        with pytest.raises(ValueError, match="16 numbers seem to be one point"):
            read(tmp_path, content, name)
    assert_reads_as(tk.read_points(tmp_path / "a.npy", "matrix"), [pose])
    savemat(tmp_path / "a.mat", {"p": [[7, *TURNS[0].as_rotvec(), 9]]})
    assert_reads_as(tk.read_points(tmp_path / "a.mat", "rotvec", [1, 2, 3]), R[:1])


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("#,n,yaw,pitch,roll", "{i} {0}"),
        ("%,n,yaw,pitch,roll,", "{i} {0} "),
        ("#,yaw,pitch,roll,note", "{i} {0} "),
        ("#,yaw,pitch,roll,", "{i} {0}"),
    ],
)
def test_a_comment_mark_is_a_column_only_if_the_rows_have_a_cell_for_it(header, form, tmp_path):
    assert_reads_as(read(tmp_path, f"{header}\n" + rows(form, YPR).replace(" ", ",")), R)


def test_quaternions_that_are_not_of_unit_length_are_named(tmp_path):
    with pytest.raises(ValueError, match="quaternion would stand, the length is 2, not 1"):
        read(tmp_path, text("", TIMES, T, 2 * Q, delimiter=" "))


def star(block, body, labels=""):
    return f"data_{block}\nloop_\n{labels}_rlnAngleRot\n_rlnAngleTilt\n_rlnAnglePsi\n{body}"


DEGREES = np.degrees(BUNGE)
CTF = "Channel Text File\nPhases\t1\n"
AS_SPECIFIED = {
    "ctf in another order": (
        CTF + "X Y Euler1 Euler2 Euler3 Phase\n" + rows("0 {i} {0} 2", DEGREES),
        R,
    ),
    "ctf slices in radians": (
        CTF + "Phase X Y Z Euler1 Euler2 Euler3\n" + rows("1 0 0 {i} {0}", BUNGE),
        R,
    ),
    "ang with names": (
        "# GRID: SqrGrid\n# COLUMN_HEADERS: x, y, phi1, PHI, phi2, CI, IQ, Phase index\n"
        + rows("{i} 0 {0} 0.5 -3 1", BUNGE),
        R,
    ),
    "ang in degrees": ("# GRID: SqrGrid\n" + rows("{0} {i} 0 9 0.5 1", DEGREES), R),
    "g2o with names": (
        "# tag id x y z qw qx qy qz\n" + rows("VERTEX_SE3:QUAT {i} {0} {1}", T, Q),
        POSES,
    ),
    "star quotes": (star("", rows("'Bob's \"grid\" {i}' {0}", RELION), "_rlnImageName\n"), R),
    "star paths": (star("", rows("data_{i}/a {0}", RELION), "_rlnImageName\n"), R),
    "star marks": (star("", rows("//host/{i} {0} # seen", RELION), "_rlnImageName\n"), R),
    "star capitals": (star("", rows("{0}", RELION) + "_rlnNote done\n").upper(), R),
    "a unit in a title": ("# Angles in radians\n" + text("yaw,pitch,roll", np.radians(YPR)), R),
}


@pytest.mark.parametrize("name", AS_SPECIFIED)
def test_what_a_format_allows_is_read(name, tmp_path):
    content, expected = AS_SPECIFIED[name]
    assert_reads_as(read(tmp_path, content, unit="radians" if "slices" in name else None), expected)


def test_a_stated_format_follows_the_order_in_its_comment(tmp_path):
    content = "# IMAGE_ID, TX, TY, TZ, QX, QY, QZ, QW, CAMERA_ID, NAME\n"
    content += rows("{i} {0} {1} 1 a.png\n", T, XYZW)
    assert_reads_as(read(tmp_path, content, format="colmap"), POSES)


def test_star_blocks_are_chosen_by_key_and_subtomogram_angles_are_named(tmp_path):
    content = star("a", rows("{0}", RELION[:5])) + star("b", rows("{0}", RELION[5:]))
    with pytest.raises(ValueError, match="blocks a, b: choose with key="):
        read(tmp_path, content)
    assert_reads_as(read(tmp_path, content, key="b"), R[5:])
    names = [f"rlnTomoSubtomogram{angle}" for angle in ("Rot", "Tilt", "Psi")]
    content = star("", rows("{0} 0 30 0", RELION), "".join(f"_{name}\n" for name in names))
    found = read(tmp_path, content)
    assert_reads_as(found, [Rotation.from_euler("y", 30, True).as_matrix()] * N)
    assert f"(not {', '.join(names)})" in found.description
    assert_reads_as(read(tmp_path, content, columns=names), R)
