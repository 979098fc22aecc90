import json
import subprocess
import sys
from argparse import Namespace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from matplotlib.image import imread
from torch.testing import assert_close

import torch_ksd as tk
from tests.cli.test_cli import _work_in  # noqa: F401
from tests.data.test_read_points import DAMAGED, FILES, PATCHES, TABLES, damaged
from tests.families import member
from tests.helpers import SIGMAS, diag, rotations
from torch_ksd.cli import main
from torch_ksd.data.comparison import errors as comparison
from torch_ksd.data.comparison import matching
from torch_ksd.distributions.parametric import named_parameters


def errors_against(estimate, truth, relative, max_gap):
    bare = [Namespace(found=found, names=[], table=None) for found in (estimate, truth)]
    compared = comparison.Comparison(
        (estimate, truth), matching.pair_rows(bare, None, max_gap, 0.0, None), relative
    )
    errors, notes = compared._errors((comparison._STORED,) * 2)
    return Namespace(points=errors.points, notes=notes)


def analyze(capsys, *arguments):
    main(["analyze", *map(str, arguments), "--json"])
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    "name", ["Fisher on SO3", "Fisher on Stiefel", "von Mises-Fisher", "Wishart", "pose"]
)
@pytest.mark.sampled(2)
def test_a_sample_gives_its_parameters_a_verdict_and_a_picture(name, capsys):
    p = member(name, 4.0)
    np.save("x.npy", p.sample(200))
    report = analyze(capsys, "x.npy", "--plot", "new/x.png")
    assert (report["family"], report["n"]) == (type(p).__name__, 200)
    assert report["test"]["pvalue"] > 0.001
    (fit,) = report["components"]
    for key, value in named_parameters(p).items():
        gap = (torch.tensor(fit["parameters"][key]) - value).abs()
        assert (gap < SIGMAS * torch.tensor(fit["standard_errors"][key])).all()
    assert imread("new/x.png").std() > 0.05


def test_a_wrong_family_is_rejected_in_plain_words_and_a_mixture_is_found(capsys):
    parts = [tk.VonMisesFisher(30 * mean) for mean in diag(1, 1, 1)[:2]]
    np.savetxt("x.txt", tk.Mixture(parts, [0.3, 0.7]).sample(300))
    main(["analyze", "x.txt", "--family", "von-mises-fisher"])
    assert "The data do not follow a VonMisesFisher density" in capsys.readouterr().out
    first, _ = analyze(capsys, "x.txt", "--components", 2)["components"]
    assert abs(first["weight"] - 0.7) < SIGMAS * first["weight_standard_error"]
    assert first["mode"][1] > 0.99


def write_tum(name, times, poses):
    q = tk.matrix_to_quaternion(poses[:, :3, :3], "xyzw")
    np.savetxt(name, torch.cat([times[:, None], poses[:, :3, 3], q], 1))
    return tk.read_points(name)


def test_trajectories_are_compared_by_motions_whatever_their_clocks_and_world_frames():
    truth, noise = member("pose", 1.0).sample(40), member("pose", 50.0).sample(19)
    estimate = [member("pose", 1.0).sample()]
    for a, b, error in zip(truth[:-2:2], truth[2::2], noise, strict=True):
        estimate.append(estimate[-1] @ a.inverse() @ b @ error)
    times = torch.arange(40).double() / 10 + 30 * (torch.arange(40) >= 20)
    files = (
        write_tum("e.txt", times[::2] + 0.01, torch.stack(estimate)),
        write_tum("t.txt", times, truth),
    )
    errors = errors_against(*files, None, 0.02)
    assert_close(errors.points, noise[torch.arange(19) != 9])
    assert errors.notes == [
        "0 estimates and 20 true values have no partner.",
        "1 motions across gaps in time are left out.",
    ]
    with pytest.raises(ValueError, match="no time stamps are within"):
        errors_against(*files, None, 0.005)


def test_where_picks_the_truths_rows_too(capsys):
    truth = rotations(40)
    for name, x in [
        ("t.csv", truth),
        ("e.csv", truth @ tk.MatrixFisher(diag(900, 900, 900)).sample(40)),
    ]:
        rows = np.c_[np.arange(40) // 2, np.arange(40) % 2, tk.matrix_to_quaternion(x, "wxyz")]
        np.savetxt(name, rows, header="t obj qw qx qy qz")
    report = analyze(capsys, "e.csv", "--against=t.csv", "--where=obj=1", "--no-relative")
    assert report["distance_from_mode"]["rotation, degrees"]["data"]["99%"] < 10


def test_rows_stay_paired_when_one_is_skipped():
    truth, noise = rotations(9), rotations(9)
    estimate = truth @ noise
    estimate[2], truth[5] = torch.nan, torch.nan
    np.save("e.npy", estimate), np.save("t.npy", truth)
    files = [tk.read_points(name, skip_invalid=True) for name in ("e.npy", "t.npy")]
    assert_close(errors_against(*files, None, 0).points, noise[[0, 1, 3, 4, 6, 7, 8]])


def test_bop_takes_the_best_scored_estimate(tmp_path):
    (tmp_path / "gt.json").write_text(FILES["scene_gt.json"][0])
    (tmp_path / "e.csv").write_text(
        FILES["results.csv"][0].replace("\n", "\n2,3,5,0.1,1 0 0 0 1 0 0 0 1,0 0 0,1\n", 1)
    )
    errors = errors_against(tk.read_points("e.csv"), tk.read_points("gt.json"), None, 0)
    assert_close(errors.points, diag(1, 1, 1, 1).expand(12, 4, 4))


def test_megapose_has_its_published_errors(shared, capsys):
    folder = shared / "data/bop_lmo"
    paths = folder / "cnos-fastsammegapose_lmo-test.csv", folder / "scene_gt.json"
    x = errors_against(*map(tk.read_points, paths), None, 0).points
    angles = tk.metrics.angular_error(x, diag(1, 1, 1, 1).expand_as(x))
    assert (
        len(x),
        round(angles.median().item(), 1),
        round(100 * (angles > 90).double().mean().item()),
    ) == (1205, 6.7, 24)
    assert "heavier tails" in analyze(capsys, paths[0], "--against", paths[1])["verdict"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "no such file"),
        (["q.csv"], "pass --order wxyz or --order xyzw"),
        (["q.csv", "--order=wxyz", "--family=Bingham"], "--family is one of MatrixFisher"),
        (["q.csv", "--order=wxyz", "--plot=q.csv/a.png"], "q.csv"),
        (["q.csv", "--plot=a.gif"], "--plot must name"),
        (["q.csv", "--components=0"], "positive integer"),
        (["q.csv", "--order=wxyz", "--align=rigid"], "--align needs --against"),
        (["few.csv"], "at least 6 points"),
    ],
)
def test_an_error_is_a_line_or_two_and_writes_nothing(arguments, message, tmp_path, capsys):
    (tmp_path / "q.csv").write_text(TABLES["numbered quaternions"][0])
    (tmp_path / "few.csv").write_text("lat,lon\n50,60\n")
    with pytest.raises(SystemExit, match="2"):
        main(["analyze", *arguments])
    out, error = capsys.readouterr()
    assert message in error
    assert (out, len(list(tmp_path.iterdir()))) == ("", 2)
    assert error.count("\n") <= 2


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([*sorted(DAMAGED), "turns.npy", "arrays.npz", "turns.pt"]),
    st.floats(0, 1),
    st.integers(0, 40),
    PATCHES,
)
def test_a_damaged_file_never_ends_in_a_traceback(tmp_path, capsys, name, place, length, patch):
    (tmp_path / name).write_bytes(
        damaged((DAMAGED.get(name) or FILES[name])[0], place, length, patch)
    )
    try:
        assert 0 < analyze(capsys, name)["test"]["pvalue"] <= 1
    except SystemExit:
        assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.slow
def test_analysis_loads_neither_lightning_nor_matplotlib():
    np.save("x.npy", rotations(30))
    code = "import sys, torch_ksd.cli as c; c.main(['analyze', 'x.npy']); print(*sys.modules)"
    printed = subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    )
    assert not {"pytorch_lightning", "matplotlib", "torchmetrics"} & set(printed.stdout.split())


def test_outliers_are_named_by_line(capsys):
    x = tk.VonMisesFisher(diag(0, 0, 50)[2]).sample(400)
    x[[11, 250]] *= -1
    np.savetxt("x.csv", x, delimiter=",", header="x,y,z", comments="")
    for most in (5000, 100):  # the exact test, and the one in linear time
        with mock.patch("torch_ksd.inference.gof.low_rank.MOST_EXACT", most):
            report = analyze(capsys, "x.csv")
        assert report["outlier_lines"] == [13, 252]
        assert report["test"]["parts"]["outliers"] == report["test"]["pvalue"] <= 0.01
        assert "2 rows lie where the model has no mass, on lines 13, 252." in report["verdict"]


@pytest.mark.parametrize("components", [1, 2])
def test_every_row_of_a_large_file_is_tested(capsys, components):
    centres = diag(60, 60, 60)[:components]
    np.save("x.npy", tk.VonMisesFisher(centres).sample(9000 // components).flatten(0, 1))
    report = analyze(capsys, "x.npy", "--components", str(components))
    assert report["test"]["n"] == 9000
    assert "landmarks" in report["test"]["method"]
    assert report["test"]["pvalue"] > 0.001


def test_two_polarities_are_rejected_and_pass_as_axes(capsys):
    x = tk.VonMisesFisher(diag(0, 0, 50)[2]).sample(40)
    np.save("x.npy", torch.cat([x[:30], -x[30:]]))
    assert "Try --family Bingham, or --components 2." in analyze(capsys, "x.npy")["verdict"]
    report = analyze(capsys, "x.npy", "--family", "Bingham")
    assert report["test"]["pvalue"] > 0.001
    assert report["distance_from_mode"]["angle, degrees"]["data"]["99%"] < 40


def test_a_mode_between_two_clusters_is_not_offered(capsys):
    np.save("x.npy", tk.VonMisesFisher(200 * diag(1, 1, 1)[:2]).sample(100).flatten(0, 1))
    main(["analyze", "x.npy"])
    text = " ".join(capsys.readouterr().out.split())
    assert "most likely point is far from the data" in text
    assert "Most likely point" not in text
    assert "summary" not in text


def test_kents_parameters_are_reported_with_errors(capsys):
    np.save("x.npy", tk.FisherBingham(diag(20, -20, 0), diag(0, 0, 80)[2]).sample(500))
    (fit,) = analyze(capsys, "x.npy", "--family", "FisherBingham")["components"]
    for name, value in [("kappa", 80), ("beta", 20)]:
        assert abs(fit["parameters"][name] - value) < SIGMAS * fit["standard_errors"][name] < 40


def test_counts_give_the_report_of_repeated_rows(capsys):
    x, counts = tk.VonMisesFisher(diag(0, 0, 5)[2]).sample(30), torch.randint(5, (30,))
    np.savetxt("binned.txt", torch.cat([counts[:, None], x], 1))
    np.savetxt("all.txt", x.repeat_interleave(counts, 0))
    binned, repeated = analyze(capsys, "binned.txt", "--counts", 0), analyze(capsys, "all.txt")
    for part in ("n", "components", "test"):
        assert binned[part] == repeated[part]
    Path("bad.csv").write_text("dec,inc,n\n10,20,3\n15,25,2.5\n")
    with pytest.raises(ValueError, match="line 3: its count in n is no whole number"):
        tk.read_points("bad.csv", counts="n", unit="degrees")


def write_rows(name, header, *columns):
    lines = [",".join(map(str, row)) for row in zip(*columns, strict=True)]
    Path(name).write_text("\n".join([header, *lines]))


def median_error(report):
    return report["distance_from_mode"]["rotation, degrees"]["data"]["median"]


@pytest.mark.parametrize("column", ["image", "frame_id", "specimen"])
def test_rows_are_joined_on_what_identifies_them(column, capsys):
    truth, order = rotations(40), torch.randperm(40)[:30].tolist()
    estimate = (truth @ tk.MatrixFisher(diag(1e4, 1e4, 1e4)).sample(40))[order]
    forms = ("rgb/{}.png", "{}.png") if column == "image" else ("{}", "{}.0")
    forms = ("s{}", "s{}") if column == "specimen" else forms
    for name, form, rows, x in [
        ("t.csv", forms[0], range(40), truth),
        ("e.csv", forms[1], order, estimate),
    ]:
        q = tk.matrix_to_quaternion(x, "wxyz").T.tolist()
        write_rows(name, f"{column},qw,qx,qy,qz", map(form.format, rows), *q)
    report = analyze(capsys, "e.csv", "--against", "t.csv")
    assert (report["n"], median_error(report) < 2) == (30, True)
    assert f"matched by {column}" in report["subject"]


@pytest.mark.parametrize(
    ("column", "own", "true", "message"),
    [
        ("name", "abcdef", "ghijkl", "no name of the file stands in the truth"),
        ("scene", "aaabbb", "bbbaaa", "disagree in scene"),
        ("frame", range(6), range(1, 7), "counts from a different start"),
    ],
)
def test_files_that_disagree_on_their_rows_are_refused(column, own, true, message, capsys):
    for name, labels in [("e.csv", own), ("t.csv", true)]:
        q = tk.matrix_to_quaternion(rotations(6), "wxyz").T.tolist()
        write_rows(name, f"{column},qw,qx,qy,qz", labels, *q)
    with pytest.raises(SystemExit):
        main(["analyze", "e.csv", "--against", "t.csv"])
    assert message in capsys.readouterr().err


def test_a_title_of_the_whole_file_identifies_no_row(capsys):
    truth = rotations(40)
    estimate = truth @ tk.MatrixFisher(diag(1e4, 1e4, 1e4)).sample(40)
    for name, x in [("t.npz", truth), ("e.npz", estimate)]:
        np.savez(name, rotations=x, name=name, scene=3)
    report = analyze(capsys, "e.npz", "--against", "t.npz")
    assert (report["n"], median_error(report) < 2) == (40, True)


@pytest.mark.parametrize("interleaved", [True, False])
def test_a_motion_never_runs_from_one_object_to_another(interleaved, capsys):
    rows = torch.arange(60)
    objects, frames = (rows % 2, rows // 2) if interleaved else (rows // 30, rows % 30)
    truth, noise = rotations(60), tk.MatrixFisher(diag(1e4, 1e4, 1e4)).sample(60)
    estimate = rotations(2)[objects] @ truth @ noise  # each object has a world frame of its own
    for name, x in [("t.csv", truth), ("e.csv", estimate)]:
        q = tk.matrix_to_quaternion(x, "wxyz").T.tolist()
        write_rows(name, "time_s,object,qw,qx,qy,qz", (frames / 10).tolist(), objects.tolist(), *q)
    report = analyze(capsys, "e.csv", "--against", "t.csv")
    assert (report["n"], median_error(report) < 2) == (58, True)
    assert "gaps in time" not in json.dumps(report)


def test_a_trajectory_is_aligned_with_a_scale_and_a_clock_offset(capsys):
    truth, times = member("pose", 1.0).sample(50), torch.arange(50).double() / 10
    estimate = member("pose", 1.0).sample() @ truth
    estimate[:, :3, 3] /= 2.5
    write_tum("e.txt", times + 7.03, estimate), write_tum("t.txt", times, truth)
    report = analyze(capsys, "e.txt", "--against", "t.txt", "--align=scale", "--time-offset=-7.03")
    assert "aligned with the scale 2.5;" in report["subject"]
    assert "Every error is zero" in report["verdict"]
    assert "Every error is zero" in analyze(capsys, "t.txt", "--against", "t.txt")["verdict"]


def test_one_absurd_position_is_named_by_its_line(capsys):
    poses = member("pose", 3.0).sample(60)
    poses[20, :3, 3] = 3e12
    write_tum("e.txt", torch.arange(60).double() / 7, poses)
    with pytest.raises(SystemExit):
        main(["analyze", "e.txt"])
    assert "line 21" in capsys.readouterr().err


def test_palaeomagnetic_sites_have_their_published_statistics(shared, capsys):
    path = shared / "data/palaeomagnetism/mcmurdo_sites.csv"
    main(["analyze", str(path), "--where", "group=normal", "--plot", "net.png"])
    printed = capsys.readouterr().out
    assert "D = 16.3°, I = -80.8°, n = 75, R = 72.1499, k = 26.0, α95 = 3.3°" in printed
    assert "declination, inclination (°)" in printed
    assert "theta (rad⁻²)" in printed


@pytest.mark.parametrize("step", [1, 5, 10, 22.5, 45])
def test_histogram_bins_invent_no_gaps_in_rounded_angles(step):
    x = torch.arange(0, 360, step).double().repeat(2).deg2rad().unsqueeze(1)
    (bars,) = tk.plots.plot_distribution(x=x, manifold=tk.Torus()).axes[0].patches
    assert bars.get_data().values == pytest.approx(1 / 360)
