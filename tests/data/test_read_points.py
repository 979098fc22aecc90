import io
import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

import torch_ksd as tk

N = 12
TURNS = Rotation.random(N, rng=0)
R, Q = TURNS.as_matrix(), TURNS.as_quat(scalar_first=True)
T, TIMES = np.random.default_rng(0).normal(size=(N, 3)), 1403715524 + np.arange(N)[:, None] / 8
POSES = tk.make_pose(torch.tensor(R), torch.tensor(T)).numpy()
V = R[:, 0]
LAT, LON = np.degrees(np.arcsin(V[:, 2:])), np.degrees(np.arctan2(V[:, 1:2], V[:, :1]))
SPD = R @ np.diag([3.0, 2, 1]) @ R.transpose(0, 2, 1)
ENTRIES = ",".join(f"r{i}{j}" for i in "123" for j in "123")
EUROC = "#timestamp," + ",".join(
    [*(f"p_RS_R_{a} [m]" for a in "xyz"), *(f"q_RS_{a} []" for a in "wxyz")]
)


def text(header, *blocks, delimiter=","):
    rows = np.hstack([np.reshape(block, (N, -1)) for block in blocks])
    lines = [delimiter.join(f"{value:.7f}" for value in row) for row in rows]
    return "\n".join([header] * bool(header) + lines) + "\n"


def read(folder, content, name="points.csv", **options):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return tk.read_points(path, **options)


def assert_reads_as(found, expected):
    assert_close(found.points, torch.tensor(np.array(expected)), atol=1e-6, rtol=0)
    assert found.skipped == 0


XYZW, YPR = TURNS.as_quat(), TURNS.as_euler("ZYX", degrees=True)
# Each table, the points that it holds, and the options that it cannot be read without.
TABLES = {
    "named quaternions": (text("id,qx,qy,qz,qw", TIMES, XYZW), R, {}),
    "bare letters": (text("W,X,Y,Z", -Q), R, {}),
    "numbered quaternions": (text("Q1,Q2,Q3,Q4", Q), R, {"order": "wxyz"}),
    "bare quaternions": (text("", XYZW), R, {"order": "xyzw"}),
    "bare poses": (text("", T, XYZW), POSES, {"order": "xyzw"}),
    "named poses": (text("x,y,z,qw,qx,qy,qz", T, Q), POSES, {}),
    "named entries": (text(ENTRIES, R), R, {}),
    "entries and a translation": (text(ENTRIES + ",tx,ty,tz", R, T), POSES, {}),
    "numbered entries": (
        text(",".join(f"V{i + 1}" for i in range(9)), R.transpose(0, 2, 1)),
        R,
        {"order": "column"},
    ),
    "sixteen entries": (text("", POSES.transpose(0, 2, 1)), POSES, {}),
    "roll, pitch and yaw": (text("roll,pitch,yaw", YPR[:, ::-1]), R, {}),
    "radians by name": (text("yaw_rad,pitch_rad,roll_rad", np.radians(YPR)), R, {}),
    "radians by option": (text("yaw,pitch,roll", np.radians(YPR)), R, {"unit": "radians"}),
    "a row of units": (text("yaw,pitch,roll\nrad,rad,rad", np.radians(YPR)), R, {}),
    "other Euler angles": (
        text("a,b,c", TURNS.as_euler("zyz", True)),
        R,
        {"format": "euler", "order": "zyz"},
    ),
    "rotation vectors": (text("rotvec_x,rotvec_y,rotvec_z", TURNS.as_rotvec()), R, {}),
    "unit vectors": (text("gx,gy,gz,nx,ny,nz", T * 9, V), V, {}),
    "bare unit vectors": (text("", V), V, {}),
    "latitude and longitude": (text("Longitude,Latitude", LON, LAT), V, {}),
    "declination and inclination": (text("dec,inc", LON % 360, LAT), V, {}),
    "angles": (
        text("a (deg),count,b (deg)", LAT, TIMES, LON),
        np.radians(np.hstack([LAT, LON])),
        {},
    ),
    "tensors": (
        text("Dxx,Dyy,Dzz,Dxy,Dxz,Dyz", SPD[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]),
        SPD,
        {},
    ),
    "a shared prefix": (text("gt_tx,gt_ty,gt_tz,gt_qw,gt_qx,gt_qy,gt_qz", T, Q), POSES, {}),
    "beside a covariance": (
        text("qw,qx,qy,qz," + ",".join(f"cov{i}" for i in range(9)), Q, 0 * R),
        R,
        {},
    ),
    "boxes": (text("x,y,z,w,roll,pitch,yaw", T, TIMES, YPR[:, ::-1]), POSES, {}),
    "TUM": (text("# a run", TIMES, T, XYZW, delimiter=" "), POSES, {}),
    "KITTI": (text("", POSES[:, :3], delimiter=" "), POSES, {}),
    "EuRoC": (text(EUROC, TIMES * 1e9, T, Q), POSES, {}),
    "bare EuRoC": (text("", TIMES * 1e9, T, Q, R), POSES, {}),
}
SAVED_AS = {
    "a mark": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.encode("utf-16"),
    "a title in a code page": lambda s: ("Messung Nr. 3, Größe\n\n" + s).encode("cp1252"),
    "CR": lambda s: s.replace("\n", "\r"),
    "CRLF": lambda s: s.replace("\n", "\r\n"),
    "tabs": lambda s: s.replace(",", "\t"),
    "decimal commas": lambda s: s.replace(",", ";").replace(".", ","),
    "capitals and spaces": lambda s: s.upper().replace(",", " , "),
    "comments and gaps": lambda s: s.replace("\n", "\n\n# note, 1\n,,\n", 3),
    "trailing delimiters": lambda s: s.replace("\n", ",\n" if "," in s else " \n"),
}


@pytest.mark.parametrize("name", TABLES)
def test_each_table_gives_its_points_however_it_was_saved(tmp_path, name):
    content, expected, options = TABLES[name]
    assert_reads_as(read(tmp_path, content, **options), expected)
    for save in SAVED_AS.values():
        assert_reads_as(read(tmp_path, save(content), **options), expected)


@pytest.mark.parametrize("name", [name for name in TABLES if TABLES[name][2]])
def test_a_doubt_names_the_option_that_settles_it(tmp_path, name):
    content, _, options = TABLES[name]
    with pytest.raises(ValueError, match=f"points.csv: .*{next(iter(options))}="):
        read(tmp_path, content)


@pytest.mark.parametrize("name", ["TUM", "EuRoC", "bare EuRoC"])
def test_time_stamps_come_in_seconds(tmp_path, name):
    assert_close(
        read(tmp_path, TABLES[name][0]).times, torch.tensor(TIMES[:, 0]), atol=1e-5, rtol=0
    )


def test_iso_times_come_in_seconds_from_1970(tmp_path):
    stamps = ["2014-06-25 16:58:44", "2014-06-25T16:58:44.5Z", "2014-06-25T18:58:45+02:00"]
    found = read(tmp_path, "datetime,qw,qx,qy,qz\n" + "".join(f"{t},1,0,0,0\n" for t in stamps))
    assert found.times.tolist() == [1403715524, 1403715524.5, 1403715525]


def test_times_that_cannot_be_read_are_reported(tmp_path):
    found = read(tmp_path, "time,qw,qx,qy,qz\n01/02/2024,1,0,0,0\n")
    assert found.times is None
    assert "no times: time holds neither" in found.description


def test_a_record_with_a_word_among_its_numbers_is_one_bad_item(tmp_path):
    records = [{"R": r, "t": t} for r, t in zip(R.tolist(), T.tolist(), strict=True)]
    records[1]["R"][0][0] = records[3]["t"][0] = "n/a"
    found = read(tmp_path, json.dumps(records), "a.json", skip_invalid=True)
    assert found.skipped_lines.tolist() == [1, 3]
    assert_close(found.points, torch.tensor(np.delete(POSES, [1, 3], 0)))


def test_an_array_of_positions_joins_the_rotations_unless_those_are_asked_for(tmp_path):
    content = saved(np.savez, quats=XYZW, positions=T)
    assert_reads_as(read(tmp_path, content, "a.npz", order="xyzw"), POSES)
    assert_reads_as(read(tmp_path, content, "a.npz", order="xyzw", key="quats"), R)
    assert_reads_as(read(tmp_path, content, "a.npz", order="xyzw", format="quaternion"), R)


def test_options_may_agree_with_the_names_but_not_contradict_them(tmp_path):
    assert_reads_as(read(tmp_path, TABLES["named quaternions"][0], order="xyzw"), R)
    with pytest.warns(UserWarning, match='not as order="wxyz"'):
        assert_reads_as(read(tmp_path, TABLES["named quaternions"][0], order="wxyz"), R)
    for order in ("ZYX", "xyz"):
        assert_reads_as(read(tmp_path, TABLES["roll, pitch and yaw"][0], order=order), R)
    assert_reads_as(read(tmp_path, TABLES["named poses"][0], format="quaternion"), R)
    camera = text("roll,pitch,yaw", TURNS.as_euler("YXZ", True)[:, ::-1])
    assert_reads_as(read(tmp_path, camera, columns=["yaw", "pitch", "roll"], order="YXZ"), R)
    for name, options in [("bare letters", {"order": "xyzw"}), ("angles", {"unit": "radians"})]:
        with pytest.raises(ValueError, match=r"contradicts|disagree"):
            read(tmp_path, TABLES[name][0], **options)


def test_prose_in_a_comment_and_a_row_of_totals_are_not_misread(tmp_path):
    prose = text("# format: time tx ty tz qx qy qz qw", TIMES, T, XYZW, delimiter=" ")
    assert_reads_as(read(tmp_path, prose), POSES)
    with pytest.raises(ValueError, match="8 cells, but the header has 9"):
        read(tmp_path, prose.replace("qx qy qz qw", "qw qx qy qz"))
    with pytest.raises(ValueError, match="line 14: a row that begins 'Total'"):
        read(tmp_path, text("day,a_deg", TIMES, LAT) + "Total,77\n")


def test_odd_first_rows_are_neither_lost_nor_invented(tmp_path):
    for content, count, skipped in [
        ("site,dec,inc\n#1,100,50\nS2,120,40\n", 2, 0),
        ("A,12.5,\nB,120,40\nC,110,45 # odd, that\nD,90,9\n", 3, 1),
        (",0,1\n0,100.5,50.5\n1,120.5,40.5\n", 2, 0),
    ]:
        found = read(tmp_path, content, format="decinc", columns=[1, 2], skip_invalid=True)
        assert (len(found.points), found.skipped) == (count, skipped)


def test_names_outrank_a_stated_format_and_split_stamps_are_joined(tmp_path):
    assert_reads_as(
        read(tmp_path, text("time,tx,ty,tz,qw,qx,qy,qz", TIMES, T, Q), format="tum"), POSES
    )
    found = read(tmp_path, text("stamp.sec,stamp.nanosec,w,x,y,z", TIMES // 1, TIMES % 1 * 1e9, Q))
    assert_close(found.times, torch.tensor(TIMES[:, 0]), atol=1e-5, rtol=0)


def test_two_sets_of_points_need_their_columns(tmp_path):
    content = text(
        "gt_w,gt_x,gt_y,gt_z,est_x,est_y,est_z,est_w,run", Q[::-1], XYZW, np.arange(N) % 2
    )
    with pytest.raises(ValueError, match=r"2 sets of points .* columns="):
        read(tmp_path, content)
    found = read(tmp_path, content, columns=["est_x", "est_y", "est_z", "est_w"], where={"run": 1})
    assert_reads_as(found, R[1::2])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,NA,0,0", "a value is missing"),
        ("0.5,0,0,0", "length 0.5"),
        ("0,0,0,0", "length 0"),
        ("1,0,O,0", "'O' in column Y is not a number"),
        ("1,0,inf,0", "is not a number"),
        ("1,0,0", "3 cells"),
        ("1,0,0,0,7", "5 cells"),
    ],
)
def test_a_bad_row_is_refused_by_its_line_or_skipped_and_counted(tmp_path, row, cause):
    content = TABLES["bare letters"][0].replace("\n", f"\n\n{row}\n", 1)
    with pytest.raises(ValueError, match=f"line 3: .*{cause}.* skip_invalid=True"):
        read(tmp_path, content)
    found = read(tmp_path, content, skip_invalid=True)
    assert (found.skipped, found.skipped_lines.tolist()) == (1, [3])
    assert found.lines.tolist() == list(range(4, 4 + N))


def test_rounding_is_projected_away_but_a_row_far_coarser_than_its_file_is_not(tmp_path):
    found = read(tmp_path, text(ENTRIES, R.round(2)))
    tk.SO(3).assert_check_point_on_manifold(found.points, atol=1e-12, rtol=0)
    mixed = text(ENTRIES, np.concatenate([R[:1].round(2), R[1:]]))
    with pytest.raises(ValueError, match=r"line 2: .*tolerance="):
        read(tmp_path, mixed)
    assert len(read(tmp_path, mixed, tolerance=0.03).points) == N


def saved(save, *values, **named):
    file = io.BytesIO()
    save(*values, file) if save is torch.save else save(file, *values, **named)
    return file.getvalue()


SCENE = {
    str(i): [{"cam_R_m2c": R[i].ravel().tolist(), "cam_t_m2c": T[i].tolist(), "obj_id": 5}]
    for i in range(N)
}
RESULTS = "scene_id,im_id,obj_id,score,R,t,time\n" + "".join(
    f"2,{i},5,0.5,{' '.join(map(str, R[i].ravel()))},{' '.join(map(str, T[i]))},-1\n"
    for i in range(N)
)
FILES = {
    "turns.npy": (saved(np.save, R), R),
    "poses.npy": (saved(np.save, POSES[:, :3].astype(">f8")), POSES),
    "frames.npy": (saved(np.save, R[..., :2]), R[..., :2]),
    "tensors.npy": (saved(np.save, SPD), SPD),
    "vectors.npy": (saved(np.save, V), V),
    "arrays.npz": (saved(np.savez, poses=POSES, times=TIMES[:, 0]), POSES),
    "apart.npz": (saved(np.savez, R=R, t=T[..., None], times=TIMES[:, 0]), POSES),
    "apart.json": (
        json.dumps(
            [{"rotation": r, "translation": t} for r, t in zip(R.tolist(), T.tolist(), strict=True)]
        ),
        POSES,
    ),
    "tensors.npz": (saved(np.savez, cov=SPD, pos=T), SPD),
    "matlab.npy": (saved(np.save, POSES.transpose(1, 2, 0)), POSES),
    "fortran.txt": ("\n".join(" ".join(f"{v:.8E}" for v in row) for row in V).replace("E", "D"), V),
    "write.table": (
        '"lat_deg" "lon_deg"\n' + "".join(f'"{i + 1}" {LAT[i, 0]} {LON[i, 0]}\n' for i in range(N)),
        V,
    ),
    "unnamed.table": (
        '"a" "b" "c"\n' + "".join(f'"s{i}" {x} {y} {z}\n' for i, (x, y, z) in enumerate(V)),
        V,
    ),
    "turns.pt": (saved(torch.save, {"epoch": 3, "R": list(torch.tensor(R))}), R),
    "list.json": (json.dumps(R.tolist()).encode("utf-16"), R),
    "named.json": (json.dumps({f"{i}.png": R[i].tolist() for i in range(N)}), R),
    "nerf.json": (
        json.dumps(
            {"K": R[0].tolist(), "frames": [{"file": "a", "matrix": m} for m in POSES.tolist()]}
        ),
        POSES,
    ),
    "records.json": (json.dumps([dict(zip("wxyz", q, strict=True)) for q in Q.tolist()]), R),
    "scene_gt.json": (json.dumps(SCENE), POSES),
    "results.csv": (RESULTS, POSES),
}


@pytest.mark.parametrize("name", FILES)
def test_each_kind_of_file_gives_its_points(tmp_path, name):
    assert_reads_as(read(tmp_path, FILES[name][0], name), FILES[name][1])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.npz", saved(np.savez, a=R, b=R), "arrays a, b: choose with key="),
        ("a.npy", saved(np.save, np.array([{}])), "other than plain arrays"),
        ("a.pt", saved(torch.save, tk.SO(3)), "other than plain arrays"),
        ("a.npy", saved(np.save, R * 1j), "real numbers"),
        ("a.npy", saved(np.save, R[:0]), "real numbers"),
        ("a.npy", saved(np.save, np.concatenate([R, -R[:1]])), "item 12: .*reflection"),
        ("a.json", json.dumps([*R.tolist(), [[1, 0], [0]]]), "item 12: a value is missing"),
        ("a.json", json.dumps([{"R": m} for m in R.tolist()] + [{}]), "item 12: a value is"),
        (
            "a.json",
            json.dumps([{"gt": {"R": m}, "est": {"R": m}} for m in R.tolist()]),
            "gt.R, est.R",
        ),
        ("a.npz", saved(np.savez, R=R, t=T[1:]), "positions t do not match"),
        ("a.npz", saved(np.savez, R=R, t=T, pos=T), "positions t, pos do not match"),
        (
            "a.npz",
            saved(np.savez, R=R, t=T + np.where(np.arange(N) == 2, np.inf, 0)[:, None]),
            "item 2: a value",
        ),
        ("a.csv", "a\n" + "\n".join(map(str, np.linspace(-3, 3, 999))), "degrees or radians"),
        ("a.npz", saved(np.savez, K=SPD, quat=Q), "choose with key="),
        ("a.csv", text("", np.arange(N), T, Q), "w first or last"),
        ("a.txt", text("# scalar first", TIMES, T, Q, delimiter=" "), "w first or last"),
        ("a.csv", text("roll,pitch,yaw", T[:, :2] / 9, 2.5 * np.arange(N)), "degrees or radians"),
        ("a.csv", text("RX [rad],RY [rad],RZ [rad]", T), "pass format="),
        ("a.csv", text("dir_dec,dir_inc,lat,lon", LON, LAT, LAT, LON), "2 sets of points"),
        ("a.csv", "a_deg\n10\n-9999\n", "line 3: a value is missing"),
        ("a.txt", "\n".join(" ".join(map(str, row)) for row in R.reshape(-1, 3)), "3 x 3 matrices"),
        ("a.json", json.dumps([*R.tolist(), None]), "item 12: a value is missing"),
        ("a.json", "[" * 100_000, "not a readable"),
        ("a.csv", "lat,lon\n" + "10,20\n" * 9 + "95,20\n", "line 11: .*out of range"),
        ("a.csv", "", "is empty"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_file_that_holds_no_points_says_why(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, name)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(ValueError, match="limit of 1024 MiB"):
        tk.read_points(tmp_path / "big.csv")


DAMAGED = {
    **{
        f"{name}.csv": (TABLES[name][0].encode(), TABLES[name][1])
        for name in ("named poses", "KITTI", "TUM", "roll, pitch and yaw")
    },
    **{
        name: (FILES[name][0].encode(), POSES)
        for name in ("results.csv", "scene_gt.json", "nerf.json")
    },
}
PATCHES = st.binary(max_size=4) | st.sampled_from(
    [b",", b" ", b"\n", b'"', b"-", b"e9", b";", b"nan"]
)


def damaged(raw, place, length, patch):
    start = int(place * len(raw))
    return raw[:start] + patch + raw[start + length :]


@settings(max_examples=300)
@given(st.sampled_from(sorted(DAMAGED)), st.floats(0, 1), st.integers(0, 12), PATCHES)
def test_damage_is_refused_or_stays_in_the_rows_that_it_hit(
    tmp_path_factory, name, place, length, patch
):
    raw, expected = DAMAGED[name]
    content = damaged(raw, place, length, patch)
    try:
        found = read(tmp_path_factory.getbasetemp(), content, name, skip_invalid=True)
    except ValueError as error:
        assert name in str(error)  # noqa: PT017
        assert "\n" not in str(error)  # noqa: PT017
        return
    size = found.points.shape[-1]  # without a name for it, a translation is not part of the points
    gaps = torch.cdist(found.points.flatten(1), torch.tensor(expected[:, :size, :size]).flatten(1))
    assert (gaps.amin(1) > 1e-5).sum() <= 1
    assert (gaps.amin(0) > 1e-5).sum() <= 2
    assert len(found.points) + found.skipped >= N - (b"#" in patch or b"%" in patch or length > 0)


VCG = {"format": "frame", "columns": [2, 3, 4, 5, 6, 7], "order": "column"}
SKIP = {"skip_invalid": True}


@pytest.mark.parametrize(
    ("name", "options", "count", "skipped"),
    [
        ("bop_lmo/cnos-fastsammegapose_lmo-test.csv", {}, 1645, 0),
        ("bop_lmo/scene_gt.json", {}, 1517, 0),
        ("comets/comets.csv", {"format": "angles", "columns": ["i", "om"]}, 3798, 0),
        ("diffusion_tensors/tensors.csv", SKIP, 972, 28),
        ("drill/drill.csv", {"order": "wxyz", **SKIP}, 614, 106),
        ("euroc/V102.txt", {}, 807, 0),
        ("euroc/V102_groundtruth.csv", {}, 16702, 0),
        ("kitti/KITTI_00_ORB.txt", {}, 4541, 0),
        ("kitti/KITTI_00_gt.txt", {}, 4541, 0),
        ("nickel/nickel.csv", {"order": "column", **SKIP}, 40762, 6046 + 1478),
        ("palaeomagnetism/mcmurdo_sites.csv", {}, 131, 0),
        ("palaeomagnetism/new_caledonia_poles.csv", {}, 50, 0),
        ("protein_tim8/tim8.csv", {}, 490, 0),
        (
            "sunspots/sunspots_births_cycles_22_23.csv",
            {"format": "latlon", "columns": ["phi", "theta"], "unit": "radians"},
            9924,
            0,
        ),
        ("tum_rgbd/fr2_desk_ORB.txt", {}, 2893, 0),
        ("tum_rgbd/fr2_desk_groundtruth.txt", {}, 20957, 0),
        ("tum_rgbd/freiburg1_xyz-groundtruth.txt", {}, 3000, 0),
        ("tum_rgbd/freiburg1_xyz-rgbdslam.txt", {}, 788, 0),
        ("vectorcardiogram/vcg.csv", VCG, 98, 0),
        ("wind_tokyo_daily/tokyo_2018_daily.csv", {}, 365, 0),
    ],
)
def test_real_files_give_their_published_counts(shared, name, options, count, skipped):
    found = tk.read_points(shared / "data" / name, **options)
    assert (len(found.points), found.skipped) == (count, skipped)


def test_real_files_give_their_published_values(shared):
    recordings = [
        tk.read_points(path, "quaternion", **SKIP) for path in shared.glob("data/broad_imu/*")
    ]
    assert (sum(len(r.points) for r in recordings), sum(r.skipped for r in recordings)) == (
        54955 - 1782,
        1782,
    )
    frames = tk.read_points(
        shared / "data/vectorcardiogram/vcg.csv", where={"AgeSex": 1}, **VCG
    ).points
    x = torch.cat([frames, torch.linalg.cross(*frames.unbind(-1))[..., None]], -1)
    assert tk.nearest_rotation(x.mean(0))[0].tolist() == pytest.approx(
        [0.5832, 0.6287, 0.5143], abs=1e-4
    )
    sites = tk.read_points(
        shared / "data/palaeomagnetism/mcmurdo_sites.csv", where={"group": "normal"}
    )
    north, east, _ = total = sites.points.sum(0)
    assert total.norm().item() == pytest.approx(72.1499, abs=1e-3)
    assert math.degrees(math.atan2(east, north)) == pytest.approx(16.3, abs=0.05)
