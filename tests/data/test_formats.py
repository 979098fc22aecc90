"""The named formats, each built from known rotations by its specification, and awkward tables.

`python -m tests.data.test_formats` prints the table of formats for docs/files.md.
"""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

import torch_ksd as tk
from tests.cli.test_cli import _work_in  # noqa: F401
from tests.data.test_read_points import (
    FILES,
    LAT,
    LON,
    POSES,
    TABLES,
    TIMES,
    TURNS,
    XYZW,
    YPR,
    N,
    Q,
    R,
    T,
    V,
    assert_reads_as,
    read,
    text,
)
from tests.helpers import ROOT
from torch_ksd.data.files.tables.formats import NAMED
from torch_ksd.lightning import PoseTableDataModule


def rows(form, *blocks):
    """One line of `form` for each row. `{i}` is its index, and `{0}` the first block's numbers."""
    joined = [[" ".join(f"{v:.9f}" for v in np.ravel(row)) for row in block] for block in blocks]
    return "".join(
        form.format(*cells, i=i) + "\n" for i, cells in enumerate(zip(*joined, strict=True))
    )


def about_z(angles):
    return Rotation.from_rotvec(angles[:, None] * [0, 0, 1]).as_matrix()


# Bunge's and RELION's matrices, as products of turns of the frame, take sample to crystal and
# reference to particle. The points are their transposes.
BUNGE, RELION = TURNS.as_euler("ZXZ") % (2 * np.pi), TURNS.as_euler("ZYZ", True)
SEEN = "2362.3 248.4 58396 1784.7 268.2 -1"
BUILT = {
    "tum": (TABLES["TUM"][0], POSES),
    "euroc": (TABLES["bare EuRoC"][0], POSES),
    "kitti": (TABLES["KITTI"][0], POSES),
    "bop": (FILES["results.csv"][0], POSES),
    "posenet": (
        "Visual Landmark Dataset V1\nImageFile, Camera Position [X Y Z W P Q R]\n\n"
        + rows("seq1/frame{i}.png {0} {1}", T, Q),
        POSES,
    ),
    "colmap": (
        "#   IMAGE_ID, QW, QX, QY, QZ, TX, TY, TZ, CAMERA_ID, NAME\n"
        + rows("{i} {0} {1} 1 view {i}.jpg\n" + SEEN, Q, T).replace(SEEN, "", 1),
        POSES,
    ),
    "g2o": (
        rows("VERTEX_SE3:QUAT {i} {0} {1}\nEDGE_SE3:QUAT {i} 0 {0} 0 0 0 1" + " 1" * 21, T, XYZW)
        + "FIX 0\n",
        POSES,
    ),
    "ros": (
        "%time,field.header.stamp,"
        + ",".join(f"field.pose.position.{a}" for a in "xyz")
        + ","
        + ",".join(f"field.pose.orientation.{a}" for a in "xyzw")
        + "\n"
        + rows("9{i}000000 250{i:02}0000000 {0} {1}", T, XYZW).replace(" ", ","),
        POSES,
    ),
    "ctf": (
        "Channel Text File\nAcqE1\t0\nPhases\t1\n3.6;3.6;3.6\t90;90;90\tIron\t11\t225\n"
        + (
            "Phase X Y Bands Error Euler1 Euler2 Euler3 MAD BC BS\n"
            + rows("1 {i} 0 8 0 {0} 0.4 9 9", np.degrees(BUNGE))
        ).replace(" ", "\t"),
        R,
    ),
    "ang": (
        "# TEM_PIXperUM 1.0\n# GRID: HexGrid\n#\n" + rows("  {0} {i} 0 99.5 0.8 0 1 0.7", BUNGE),
        R,
    ),
    "star": (
        "data_optics\n\nloop_\n_rlnOpticsGroup #1\n_rlnVoltage #2\n1 300\n\n"
        "data_particles\n\nloop_\n"
        "_rlnImageName #1\n_rlnAngleRot #2\n_rlnAngleTilt #3\n_rlnAnglePsi #4\n"
        + rows("{i}@a.mrcs {0}", RELION),
        R,
    ),
    "opensim": (
        "DataType=Quaternion\nendheader\ntime\tpelvis_imu\n"
        + rows("{i}.5\t{0}", Q).replace(" ", ","),
        R,
    ),
}


def test_bunges_matrix_is_the_transpose_of_the_points():
    first, middle, last = BUNGE.T
    tilt = Rotation.from_rotvec(middle[:, None] * [1, 0, 0]).as_matrix()
    g = about_z(last).mT @ tilt.mT @ about_z(first).mT
    np.testing.assert_allclose(g[:, 0, 2], np.sin(last) * np.sin(middle))  # Bunge's g13
    np.testing.assert_allclose(g.mT, R, atol=1e-12)


@pytest.mark.parametrize("name", NAMED)
def test_each_named_format_gives_back_its_rotations(name, tmp_path):
    content, expected = BUILT[name]
    for stated in (None, name):
        for saved in (content, content.replace("\n", "\r\n").encode("utf-16")):
            assert_reads_as(read(tmp_path, saved, format=stated), expected)


def table_of_formats():
    lines = [
        f"| `{name}` | {f.signature} | {f.convention} | {f.source} |" for name, f in NAMED.items()
    ]
    return "\n".join(["| `format` | Known by | Holds | Source |", "|---|---|---|---|", *lines])


def test_the_manual_lists_the_formats_as_their_entries_stand():
    assert table_of_formats() in (ROOT / "docs/files.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("ctf", "0\t9\t9\t0\t3\t0\t0\t0\t0\t9\t9"),
        ("ang", "12.56637 12.56637 12.56637 0 0 0 0 0 1 180"),
        ("ang", "0 0 0 0 0 0 -1 0 1 180"),
    ],
)
def test_an_unindexed_point_is_an_invalid_row(name, row, tmp_path):
    with pytest.raises(ValueError, match="the point is unindexed"):
        read(tmp_path, BUILT[name][0] + row)
    assert read(tmp_path, BUILT[name][0] + row, skip_invalid=True).skipped == 1


def test_an_option_that_contradicts_a_format_is_refused(tmp_path):
    for name, options in [
        ("posenet", {"order": "xyzw"}),
        ("g2o", {"format": "colmap"}),
        ("ctf", {"unit": "radians"}),
        ("ang", {"order": "ZYZ"}),
    ]:
        with pytest.raises(ValueError, match=r"contradict|disagree"):
            read(tmp_path, BUILT[name][0], **options)
    edges = {"columns": [6, 7, 8, 9], "order": "xyzw", "where": {0: "EDGE_SE3:QUAT"}}
    assert_reads_as(read(tmp_path, BUILT["g2o"][0], **edges), [np.eye(3)] * N)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            "strike,dip\n270,30\n0,90\n",
            [[-0.5, 0, 0.75**0.5], [0, -1, 0]],
        ),  # dipping north, then east
        ("Dip direction,Dip\n0,30\n90,90\n", [[-0.5, 0, 0.75**0.5], [0, -1, 0]]),
        ("plunge,trend\n60,180\n0,270\n", [[-0.5, 0, 0.75**0.5], [0, -1, 0]]),
        ("colatitude,longitude\n30,180\n90,-90\n", [[-0.5, 0, 0.75**0.5], [0, -1, 0]]),
        ("strike,dip,quad\n90,30,N\n0,90,e\n", [[-0.5, 0, 0.75**0.5], [0, -1, 0]]),
        ("lat,NS,lon,EW\n30,S,90,W\n30,N,90,E\n", [[0, -(0.75**0.5), -0.5], [0, 0.75**0.5, 0.5]]),
        ("Latitude (deg S),Longitude (deg W)\n30,90\n", [[0, -(0.75**0.5), -0.5]]),
        ("Inclination raw (deg),Declination raw (deg)\n90,0\n", [[0, 0, 1.0]]),
        ("wind (deg),air (°C),soil degC,sd (deg)\n90,14,9,3\n", [[np.pi / 2]]),
    ],
)
def test_names_tell_what_the_angles_mean(content, expected, tmp_path):
    assert_reads_as(read(tmp_path, content), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("temperature (°C)\n25\n31\n", "is no angle"),
        ("strike,dip\n100,30\n20,80\n", "right-hand rule"),
        ("theta (deg),phi (deg)\n100,30\n20,80\n", r"pass format= \(colatlon, decinc"),
        ("a,b\n-100,130\n20,-170\n", r"pass format= \(angles\)"),
        ("euler1,euler2,euler3\n10,150,30\n200,20,9\n", 'example, order="ZXZ" or order="ZYZ"'),
        ("1,2,3,4,5,6,7,8,9,10,11,12\n" * 3, "nothing tells"),
        ("A 1 2 3 4\nB 5 6 7 8\n" + "1 0 0 0 7 7 7 7 7 7 7 7\n" * 9, "line 1: 5 cells"),
    ],
)
def test_a_question_offers_only_what_could_be_right(content, message, tmp_path):
    options = {"format": "vector", "columns": [0, 1, 2]} if "cells" in message else {}
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


FIRST_COLUMNS = {
    "none": lambda i: [],
    "names": lambda i: [f"img{i}.png"],
    "frames": lambda i: [str(3 * i)],
    "nanoseconds": lambda i: [str(1403715524 * 10**9 + i * 10**7)],
}


@settings(max_examples=150)
@given(
    st.sampled_from(["quaternion", "pose", "euler", "matrix", "pair", "small angle"]),
    st.sampled_from(sorted(FIRST_COLUMNS)),
    st.sampled_from([",", " ", "\t", ";"]),
    st.booleans(),
    st.integers(0, 2**16),
)
@pytest.mark.slow
def test_a_table_with_no_evidence_for_its_convention_is_never_read(
    tmp_path_factory, kind, first, delimiter, named, seed
):
    turns, rng = Rotation.random(30, rng=seed), np.random.default_rng(seed)
    q = turns.as_quat(scalar_first=seed % 2 == 0)
    values = {
        "quaternion": q,
        "pose": np.hstack([rng.normal(size=(30, 3)), q]),
        "euler": turns.as_euler(rng.choice(["ZYX", "zxz", "XYZ"]), degrees=seed % 2 == 0),
        "matrix": turns.as_matrix().reshape(30, 9),
        "pair": rng.uniform(0, 90, (30, 2)),
        "small angle": rng.uniform(-1, 1, (30, 1)),
    }[kind]
    lines = [[*FIRST_COLUMNS[first](i), *(f"{v:.6f}" for v in row)] for i, row in enumerate(values)]
    header = [[f"col{'abcdefghij'[j]}" for j in range(len(lines[0]))]] * named
    with pytest.raises(ValueError, match=r"pass \w+="):
        read(tmp_path_factory.getbasetemp(), "\n".join(map(delimiter.join, header + lines)))


def test_stated_euler_axes_are_those_of_the_stated_columns(tmp_path):
    content = text("pitch,yaw,roll", TURNS.as_euler("xyz", True))
    assert_reads_as(read(tmp_path, content, columns=["pitch", "yaw", "roll"], order="xyz"), R)
    content = text("Roll | Phi | X (deg),Pitch | Theta | Y (deg),Yaw | Psi | Z (deg)", YPR[:, ::-1])
    assert_reads_as(read(tmp_path, content), R)


AWKWARD = {
    "groups above": (text("Rotation,,,,Position,,\nX,Y,Z,W,X,Y,Z", XYZW, T), POSES),
    "pandas": (text(",q,q,q,q\n,w,x,y,z\ntime,,,,", TIMES, Q), R),
    "groups below": (text("q,q,q,q\nw,x,y,z", Q), R),
    "vectors in cells": ("id,position,normal\n" + rows('{i},"[{0}]",7', V), V),
    "quoted breaks": ('note,"dec\n(deg)",inc\n' + rows('"one\n\ntwo, 3",{0},{1}', LON, LAT), V),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_tables(name, tmp_path):
    assert_reads_as(read(tmp_path, AWKWARD[name][0]), AWKWARD[name][1])


def test_lines_are_numbered_across_quoted_breaks_and_stray_quotes_swallow_nothing(tmp_path):
    assert read(tmp_path, AWKWARD["quoted breaks"][0]).lines[:2].tolist() == [3, 6]
    found = read(tmp_path, 'site,dec,inc\n"a,100,50\nb,110,40\nc",120,30\n', skip_invalid=True)
    assert len(found.points) + found.skipped == 3


def test_a_name_that_matches_exactly_outranks_one_in_another_case():
    Path("t.csv").write_text(text("x_0,X_0,qw,qx,qy,qz", T[:, :2], Q))
    assert_close(PoseTableDataModule("t.csv", ["X_0"]).inputs[:, 0], torch.tensor(T[:, 1]).float())


def test_matlab_files_and_workbooks(tmp_path):
    savemat("a.mat", {"R": R.transpose(1, 2, 0), "label": "run 1"})
    assert_reads_as(tk.read_points("a.mat"), R)
    book, start = openpyxl.Workbook(), datetime.datetime(2024, 1, 2)
    book.active.append(["Sites"])
    book.active.append(["date", "dec", "inc"])
    for i in range(N):
        book.active.append([start + datetime.timedelta(hours=i), LON[i, 0], LAT[i, 0]])
    book.save("a.xlsx")
    assert_reads_as(found := tk.read_points("a.xlsx"), V)
    assert (found.lines[0], found.times[1]) == (3, 1704157200)
    book.create_sheet("notes").append(["none"])
    book.save("a.xlsx")
    with pytest.raises(ValueError, match="sheets Sheet, notes: choose with key="):
        tk.read_points("a.xlsx")
    assert_reads_as(tk.read_points("a.xlsx", key="Sheet"), V)
    with pytest.raises(ValueError, match=r"workbook .* old format"):
        read(tmp_path, b"\xd0\xcf\x11\xe0" + bytes(99), "a.xls")


@pytest.mark.parametrize(
    ("name", "stamps", "expected"),
    [
        ("time [ms]", ["10", "30"], [0.01, 0.03]),
        ("timestamps", ["0.5", "1.5"], [0.5, 1.5]),
        ("time", ["1403715524000", "1403715524500"], [1403715524, 1403715524.5]),
        ("date", ["45293", "45293.5"], [1704153600, 1704196800]),
        ("time", ["09:00:00", "09:00:01.5"], [32400, 32401.5]),
        ("date", ["20240331", "20240401"], [1711843200, 1711929600]),
        ("Date,Time", ["2024-01-02,23:59:59", "2024-01-03,00:00:01"], [1704239999, 1704240001]),
        ("Date,Time", ["45293,0.25", "45294,0.5"], [1704175200, 1704283200]),
        ("Date,Time", ["1/2/2024,10:00:00", "1/3/2024,10:00:01"], "dates that cannot be read"),
        ("time", ["45293.1", "45293.2"], "spreadsheet's days"),
        ("time", ["250000000000", "250010000000"], "has no unit"),
        ("time", ["0.5", "soon"], "cannot be read in line 3"),
        ("time", ["23:59:59", "00:00:01"], "passes midnight"),
    ],
)
def test_times_are_right_or_absent_with_the_reason(name, stamps, expected, tmp_path):
    content = f"{name},qw,qx,qy,qz\n" + "".join(f"{t},1,0,0,0\n" for t in stamps)
    found = read(tmp_path, content)
    if isinstance(expected, str):
        assert found.times is None
        assert expected in found.description
    else:
        assert found.times.tolist() == expected
    if expected == "has no unit":
        assert read(tmp_path, content, time_unit="ns").times.tolist() == [250, 250.01]


def test_a_messages_own_stamp_is_its_time(tmp_path):
    assert read(tmp_path, BUILT["ros"][0]).times[:2].tolist() == [250, 250.01]
    content = "Time,header.stamp.secs,header.stamp.nsecs,w,x,y,z\n9.75,7,500000000,1,0,0,0\n"
    assert read(tmp_path, content).times.tolist() == [7.5]


def test_bad_rows_of_a_long_table_are_named_by_line(tmp_path):
    lines = ["qw,qx,qy,qz", *["0.6,0.8,0,0"] * 70_000]
    lines[5], lines[40_000], lines[66_000], lines[69_000] = (
        "# note",
        "1,0,0",
        "1,inf,0,0",
        "0,0,0,3",
    )
    found = read(tmp_path, "\n".join(lines), skip_invalid=True)
    assert (found.skipped_lines.tolist(), found.lines[-1]) == ([40_001, 66_001, 69_001], 70_001)


if __name__ == "__main__":
    print(table_of_formats())


@pytest.mark.parametrize(("flag", "factor"), [("yes", np.pi / 180), ("no", 1.0)])
def test_opensims_header_gives_the_unit_of_small_angles(flag, factor, tmp_path):
    path, angles = tmp_path / "walk.mot", [0.5, 1.0, 1.5]
    table = "".join(f"{i}\t{angle}\n" for i, angle in enumerate(angles))
    path.write_text(f"Coordinates\ninDegrees={flag}\nendheader\ntime\tknee_angle\n{table}")
    found = tk.read_points(path, columns=["knee_angle"])
    assert np.allclose(found.points.flatten(), np.multiply(angles, factor))
    with pytest.raises(ValueError, match="disagree about degrees and radians"):
        tk.read_points(path, columns=["knee_angle"], unit="radians" if flag == "yes" else "degrees")
