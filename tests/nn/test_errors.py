"""`fit_errors`, calibration by group, and the loss as a matching cost."""

import json
import pickle

import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import binomial_margin, rotations, turn, value_and_gradient, z_scores
from torch_ksd.cli import main
from torch_ksd.data.files.bop.folder import write_results
from torch_ksd.metrics import angular_error

FLIP = turn(torch.pi, 0, 0)


def simulated(count):
    """Object 7 is flipped when its score is low, and depth is ten times less sure than bearing."""
    R, score, ids = rotations(count), torch.rand(count).double(), 3 + 4 * torch.randint(2, (count,))
    t = torch.tensor([400, 300, 300]) * (2 * torch.rand(count, 3).double() - 1) + torch.tensor(
        [0, 0, 900]
    )
    flipped = (ids == 7) & (torch.rand(count) < 0.9 * (1 - score))
    true = tk.MatrixFisher(400 * R).sample()
    shift = t * (1 + 0.02 * torch.randn(count, 1)) + 2 * torch.randn(count, 3)
    return (
        tk.make_pose(R, t),
        tk.make_pose(true.where(~flipped[:, None, None], true @ FLIP), shift),
        1e6 * score,
        ids,
    )


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(1)
    estimates, truth, score, ids = simulated(600)
    return tk.fit_errors(estimates, truth, score, object_id=ids)


def test_it_learns_flips_in_the_objects_frame_and_depth_along_the_ray(model):
    x = tk.make_pose(rotations(), torch.tensor([350.0, -200, 900]).double()).expand(3, 4, 4)
    p = model.density(x, torch.tensor([1e5, 9.5e5, 1e5]), torch.tensor([7, 7, 3]))
    other = x @ tk.make_pose(FLIP, torch.zeros(3).double())
    assert p.probability_within(20, other).tolist() == pytest.approx([0.81, 0.05, 0], abs=0.15)
    shifts = (p[2].sample(4000) - x[2])[:, :3, 3]
    ray = torch.nn.functional.normalize(x[2, :3, 3], dim=0)
    along, across = (
        (shifts @ ray).abs().median(),
        torch.linalg.cross(shifts, ray[None]).norm(dim=1).median(),
    )
    assert along == pytest.approx(0.674 * 0.02 * 986, rel=0.3)
    assert across == pytest.approx(1.177 * 2, rel=0.3)


def test_it_is_normalised_calibrated_and_can_be_fused(model):
    estimates, truth, *rest = simulated(1000)
    covered = model.region(estimates, *rest).contains(truth).double().mean()
    assert abs(covered - 0.9) < binomial_margin(0.9, 375)  # of 1,000 labels, and 600 that fitted it
    p = model.density(estimates[0], rest[0][0], rest[1][0])
    x = p.sample(2000)
    assert z_scores((p.tempered(0.8).log_prob(x) - p.log_prob(x)).exp(), 1.0) < 4.5
    assert tk.fuse([p, p]).entropy() < p.entropy() - 1
    assert tk.Tracker().update(p).batch_shape == ()


@pytest.mark.parametrize("suffix", ["pt", "pt2", "onnx"])
@pytest.mark.sampled(3)
def test_it_is_saved_and_exported(model, suffix, tmp_path):
    estimates, truth, score, ids = simulated(5)
    given, path = (estimates.float(), score.float(), ids), tmp_path / f"model.{suffix}"
    model.save(tmp_path / "saved")
    p = model.density(*given)
    for twin in (tk.ErrorModel.load(tmp_path / "saved"), pickle.loads(pickle.dumps(model))):
        assert_close(twin.density(*given).log_prob(truth), p.log_prob(truth))
    tk.export_model(model, path)
    given = given[0], given[1][:, None], ids
    if suffix == "onnx":
        named = zip(("estimates", "features", "object_id"), given, strict=True)
        session = pytest.importorskip("onnxruntime").InferenceSession(path)
        found = map(torch.tensor, session.run(None, {name: x.numpy() for name, x in named}))
    else:
        found = (torch.jit.load(path) if suffix == "pt" else torch.export.load(path).module())(
            *given
        )
    for own, expected in zip(found, p.modes(5), strict=True):
        assert_close(own[:, 0], expected[:, 0], atol=1e-2, rtol=1e-2)


@pytest.mark.parametrize("sigma", [1e-4, 0.1])
@pytest.mark.sampled(2)
def test_a_hundred_pairs_with_useless_features_come_near_the_true_density(sigma):
    estimates, features = rotations(1100), torch.randn(1100, 10)
    p = tk.MatrixFisher(estimates @ turn(0, 0.5, 0) / (2 * sigma**2))  # with a bias
    truth = p.sample()
    with torch.inference_mode():
        model = tk.fit_errors(estimates[:100], truth[:100], features[:100])
    gaps = (p.log_prob(truth) - model.density(estimates, features).log_prob(truth))[100:]
    assert gaps.mean() < 0.25  # nine parameters from 80 pairs alone cost 0.06


@pytest.mark.parametrize("symmetry", ["C4", tk.Symmetry(continuous=True)], ids=["C4", "an axis"])
@pytest.mark.sampled(2)
def test_a_symmetric_objects_copies_are_no_errors(symmetry):
    estimates = rotations(300)
    truth = tk.MatrixFisher(400 * estimates).symmetrized(symmetry).sample()
    model = tk.fit_errors(estimates[:150], truth[:150], symmetry=symmetry)
    assert model.density(estimates[0]).probability_within(8, estimates[0], symmetry=symmetry) > 0.9
    assert abs(
        model.region(estimates[150:]).contains(truth[150:]).double().mean() - 0.9
    ) < binomial_margin(0.9, 75)


def test_bad_input_is_refused_by_its_cause(model):
    estimates, truth, score, ids = simulated(40)
    for call, message in [
        (lambda: tk.fit_errors(estimates[:9], truth[:9]), "at least 30 pairs"),
        (lambda: tk.fit_errors(estimates, truth[:, :3, :3]), "must both be"),
        (lambda: tk.fit_errors(estimates, truth, score / 0), r"features\[0\]"),
        (lambda: tk.fit_errors(estimates, truth, groups=["a"] * 40), "one group"),
        (lambda: tk.fit_errors(2 * estimates, truth), "estimates.* not on SE"),
        (lambda: model.density(estimates, None, ids), "fitted with 1 features"),
        (lambda: model.density(estimates, score), "object_id must be given"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(UserWarning, match=r"objects \[4, 8\] were not fitted"):
        model.density(estimates, score, ids + 1)


def test_one_estimate_has_the_region_that_it_has_in_a_batch(model):
    estimates, truth, score, ids = simulated(1)
    one, batch = model.region(estimates[0], score[0], ids[0]), model.region(estimates, score, ids)
    assert_close(one.size, batch.size[0])
    assert one.contains(truth[0]).equal(batch.contains(truth)[0])
    with pytest.raises(TypeError, match=r"write level=0\.9"):
        model.region(estimates, score, 0.9)


@pytest.mark.parametrize(
    "family", [tk.MixtureHead(4, tk.SE(3)), tk.RotationTranslation, tk.StudentFisher]
)
def test_so_has_one_prediction_that_was_moved_inverted_or_symmetrized(family):
    loss = tk.KSDLoss(family)
    p = loss.density(torch.randn(40, loss.out_features))
    x = p.sample()
    calibrator = tk.Calibrator().fit(p, x)
    for change in [
        lambda q: q.transform(x[1], x[2]),
        lambda q: q.inverse(),
        lambda q: q.symmetrized("C2"),
    ]:
        one, batch = (calibrator.region(change(q), 0.5) for q in (p[0], p[:1]))
        labels = change(p[0]).sample(20)
        assert one.contains(labels).equal(batch.contains(labels[None])[0])
        assert_close(one.size, batch.size[0])


def test_the_command_names_each_estimate_as_its_file_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    estimates, truth, *_ = simulated(40)
    for name, poses in {"found.csv": estimates, "truth.csv": truth}.items():
        rows = tk.matrix_to_quaternion(poses[:, :3, :3], order="wxyz").tolist()
        lines = [",".join([f"{i}.png", *map(str, row)]) for i, row in enumerate(rows)]
        (tmp_path / name).write_text("\n".join(["image,qw,qx,qy,qz", *lines[::-1]]))
    main(["errors", "found.csv", "--against", "truth.csv", "--out", "a.json"])
    found = json.loads((tmp_path / "a.json").read_text())["estimates"]
    assert {row["line"]: row["image"] for row in found} == {41 - i: f"{i}.png" for i in range(40)}


@pytest.mark.slow
def test_the_command_judges_new_estimates_from_a_whole_split(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    estimates, truth, score, objects = simulated(260)
    ids = torch.stack([torch.arange(260) % 2, torch.arange(260), objects], 1)
    for scene in (0, 1):
        (folder := tmp_path / f"test/{scene:06}").mkdir(parents=True)
        entries = {
            i: [
                {
                    "cam_R_m2c": truth[i, :3, :3].flatten().tolist(),
                    "cam_t_m2c": truth[i, :3, 3].tolist(),
                    "obj_id": int(objects[i]),
                }
            ]
            for i in range(scene, 200, 2)
        }
        (folder / "scene_gt.json").write_text(json.dumps(entries))
    write_results(tmp_path / "old.csv", ids[:210], estimates[:210], score[:210])
    write_results(tmp_path / "new.csv", ids[200:], estimates[200:], score[200:])
    pairs = tk.match_poses("old.csv", "test")
    assert_close(pairs.truth, truth[pairs.rows])
    assert (len(pairs.rows), "10 estimates and 0 true" in pairs.notes[1]) == (200, True)
    main(
        [
            "errors",
            "old.csv",
            "--against",
            "test",
            "--new",
            "new.csv",
            "--out",
            "a.json",
            "--save",
            "a.pt",
        ]
    )
    found = json.loads((tmp_path / "a.json").read_text())["estimates"]
    assert [each["im_id"] for each in found] == list(range(200, 260))
    chances, right = (
        torch.tensor([each["probability"] for each in found]),
        angular_error(estimates, truth)[200:] < 15,
    )
    assert chances[right].mean() > chances[~right].mean() + 0.2
    flips = torch.tensor([each["pose"] for each in found[int(chances.argmin())]["alternatives"]])
    assert angular_error(flips[0], flips[1]) > 160
    assert tk.ErrorModel.load("a.pt").feature_count == 1


def test_each_group_gets_its_own_regions_and_a_small_one_the_pools():
    by = torch.tensor([5] * 199 + [2] * 199 + [9] * 10)
    output = 100 * rotations(408)
    labels = tk.MatrixFisher(output / torch.where(by == 5, 1, 6)[:, None, None]).sample()
    with pytest.warns(UserWarning, match=r"groups \[9\] have under 30"):
        grouped = tk.calibrate(tk.KSDLoss(), output, labels, by=by)
    loaded, pooled = tk.KSDLoss(), tk.calibrate(tk.KSDLoss(), output, labels)
    loaded.load_state_dict(grouped.state_dict())
    assert pooled.region(output[:199]).contains(labels[:199]).all()
    for own in (loaded, pickle.loads(pickle.dumps(grouped))):
        with pytest.warns(UserWarning, match=r"groups \[9\] had too few"):
            inside = own.region(output, by=by).contains(labels)
        assert [int(inside[by == k].sum()) for k in (5, 2)] == [180, 180]
    assert inside[398:].equal(pooled.region(output[398:]).contains(labels[398:]))
    temperatures = (output / grouped.density(output, by=by).F)[[0, 199, 398], 0, 0]
    assert temperatures.tolist() == pytest.approx(
        [1, 6, pooled.temperature], rel=4.5 * (2 / 597) ** 0.5
    )
    with pytest.warns(UserWarning, match="no by="):
        grouped.region(output)
    torch.jit.script(tk.Predictor(torch.nn.Identity(), grouped))


@pytest.mark.parametrize("head", [tk.MatrixFisher, tk.MixtureHead(6)], ids=["default", "mixture"])
def test_queries_and_labels_broadcast_to_a_matching_cost(head):
    loss = tk.KSDLoss(head, symmetry=[None, "C2"], reduction="none")
    output, labels, ids = (
        torch.randn(4, loss.out_features).double(),
        rotations(3),
        torch.tensor([0, 1, 1]),
    )
    expected = torch.stack([loss(query.expand(3, -1), labels, None, ids) for query in output])
    for own in (loss, torch.jit.script(loss)):
        assert_close(own(output[:, None], labels[None], None, ids[None]), expected)
    with pytest.raises(ValueError, match="does not start with the batch shape"):
        loss(output[:2, None], labels.expand(3, 3, 3, 3))


@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_items_of_no_weight_are_never_scored(reduction):
    loss = tk.KSDLoss(tk.MixtureHead(6), reduction=reduction)
    output, labels = torch.randn(2, 9, loss.out_features).double(), rotations(2, 9)
    weight = torch.rand(2, 9).double() * (torch.arange(9) == 4)
    expected, scored = value_and_gradient(torch.jit.script(loss), output, labels, weight), []
    plain = loss.head.label_loss
    loss.head.label_loss = lambda x, *rest: scored.append(len(x)) or plain(x, *rest)
    assert_close(value_and_gradient(loss, output, labels, weight), expected)
    assert scored == [2]
    labels[1, 4] *= 2
    with pytest.raises(ValueError, match=r"target\[1, 4\]"):
        loss(output, labels, weight)
