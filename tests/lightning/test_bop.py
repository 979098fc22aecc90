"""BOP's folders, crops and symmetries, on a small data set of discs that are drawn here."""

import json
from pathlib import Path

import pytest
import torch
from PIL import Image, ImageDraw
from torch import nn
from torch.testing import assert_close

import torch_ksd as tk
from tests.cli.test_analyze import analyze
from tests.cli.test_cli import _work_in, fit  # noqa: F401
from tests.helpers import diag, rotations, turn, value_and_gradient
from torch_ksd.cli import main
from torch_ksd.data.files.bop_folder import write_results
from torch_ksd.lightning import BOPDataModule, PoseModule

pytestmark = pytest.mark.filterwarnings(
    "ignore:LightningCLI's args parameter", "ignore:the test split cannot"
)
K = torch.tensor([[300.0, 0, 170], [0, 320, 110], [0, 0, 1]], dtype=torch.float64)
FLIP = tk.make_pose(diag(-1, -1, 1), diag(20, 0, 0)[0])  # a half turn about x = 10, y = 0
INFO = {
    "1": {"diameter": 80},
    "10": {"symmetries_discrete": [FLIP.flatten().tolist()]},
    "27": {"symmetries_continuous": [{"axis": [0, 0, 1], "offset": [5, -8, 0]}]},
}
MARK = diag(30, 0, 0)[0]  # the point of each object that is drawn


def write_scene(folder, count):
    (folder / "rgb").mkdir(parents=True)
    files = {"gt": {}, "gt_info": {}, "camera": {}}
    for i in range(count):
        image, R = Image.new("RGB", (320, 240)), rotations(3)
        t = torch.tensor([[-200, -90, 600], [10, 100, 500], [220, -20, 700]]) + 9 * R[:, 0]
        for mark in (R @ MARK + t) @ K.T:
            ImageDraw.Draw(image).circle((mark[:2] / mark[2]).round().tolist(), 2, "white")
        image.save(folder / f"rgb/{i:06d}.png")
        corners = ((t @ K.T)[:, :2] / t[:, 2:] - 22).round().tolist()
        files["gt"][i] = [
            {"cam_R_m2c": a.flatten().tolist(), "cam_t_m2c": b.tolist(), "obj_id": int(name)}
            for a, b, name in zip(R, t, INFO, strict=True)
        ]
        files["gt_info"][i] = [{"bbox_obj": [*c, 44, 40], "visib_fract": 1.0} for c in corners]
        files["camera"][i] = {"cam_K": K.flatten().tolist()}
    files["gt_info"][0][0] = {"bbox_obj": [-1] * 4, "visib_fract": 0.0}
    for name, content in files.items():
        (folder / f"scene_{name}.json").write_text(json.dumps(content))


@pytest.fixture
def root():
    write_scene(Path("set/train_pbr/000000"), 10)
    write_scene(Path("set/test/000002"), 4)
    Path("set/models").mkdir()
    Path("set/models/models_info.json").write_text(json.dumps(INFO))
    return Path("set")


@pytest.mark.parametrize("augment", [None, tk.data.Augmentation(turn=180, colour=0)])
def test_a_label_says_where_the_object_appears_in_its_crop(root, augment):
    data = BOPDataModule(root, padding=1.5)
    rows = data.rows["test"]
    images, poses = (column.double() for column in data.batch(rows, augment)[:2])
    ink, grid = images[:, 0], (torch.arange(64) + 0.5) / 32 - 1
    seen = torch.stack([(ink.sum(axis) * grid).sum(1) / ink.sum((1, 2)) for axis in (1, 2)], -1)
    centres = data.crops.centre[rows].unsqueeze(-1)
    half_width = (poses[:, :3, :3] @ centres + poses[:, :3, 3:])[:, 2]
    expected = (poses[:, :3, :3] @ MARK + poses[:, :3, 3])[:, :2] / half_width
    assert (seen - expected).abs().max() < 0.06  # a pixel of rounding, and the mark's own depth


def test_labels_go_through_a_crop_and_back_and_equivalent_ones_stay_equivalent(root):
    data = BOPDataModule(root, objects=[10])
    there = data.crops.to_crop(data.labels)
    assert_close(data.crops.to_camera(there), data.labels)
    assert_close(data.crops.to_crop(data.labels @ FLIP), there @ FLIP)
    crop, noise = data.crops.take(0)._replace(centre=0 * MARK), torch.randn(50_000, 3).double()
    shifts = crop.to_camera(tk.make_pose(diag(1, 1, 1), noise))[:, :3, 3]
    found = crop.covariance_to_camera(torch.eye(6).double())[3:, 3:]
    assert_close(found, shifts.T.cov(), atol=0.03 * found.max().item(), rtol=0)


def test_hidden_objects_are_left_out_and_absent_images_are_refused_or_counted(root):
    assert [len(rows) for rows in BOPDataModule(root).rows.values()] == [26, 3, 11]
    (root / "test/000002/rgb/000002.png").unlink()
    with pytest.raises(FileNotFoundError, match=r"000002\.png is listed .* skip_missing"):
        BOPDataModule(root).test_dataloader()
    data = BOPDataModule(root, skip_missing=True)
    assert (len(data.missing), len(data.rows["test"])) == (1, 8)
    alone = BOPDataModule(root, "test", skip_missing=True)
    assert [alone.ids[rows, 1].unique().tolist() for rows in alone.rows.values()] == [[0], [1], [3]]


def test_fit_predict_and_analyze_run_in_a_row(root, capsys):
    fit("bop", f"--data.root={root}", "--trainer.max_epochs=1")
    run = Path("runs/bop/version_0")
    weights = run / "checkpoints/best.ckpt"
    main(["predict", f"--config={run}/config.yaml", f"--ckpt_path={weights}"])
    (table,) = Path("runs").rglob("predictions.csv")
    estimates, data = tk.read_points(table), BOPDataModule(root)
    module, rows = PoseModule.load_from_checkpoint(weights).eval(), data.rows["test"]
    assert list(module.loss.symmetry) == [1, 10, 27]
    images, _, _, ids = data.tensors("test")
    expected = data.crops.take(rows).to_camera(module.predictor()(images, ids)[0]).detach()
    assert_close(estimates.points.float(), expected, atol=0.01, rtol=1e-3)
    assert estimates.ids.equal(data.ids[rows])
    capsys.readouterr()
    truth = root / "test/000002/scene_gt.json"
    assert "11 errors are too few" in analyze(capsys, table, "--against", truth)["verdict"]


def equivalents(labels):
    about_offset = tk.make_pose(
        turn(0, 0, 1), (diag(1, 1, 1) - turn(0, 0, 1)) @ K.new_tensor([5, -8, 0])
    )
    return labels @ torch.stack([torch.eye(4).double(), FLIP, about_offset]).repeat(4, 1, 1)


@pytest.mark.parametrize("family", [tk.RotationTranslation, tk.MixtureHead(8, tk.SE(3))])
def test_equivalent_poses_have_the_same_loss_and_errors(root, family):
    symmetry, ids = (
        tk.read_symmetries(root / "models/models_info.json"),
        torch.tensor([1, 10, 27] * 4),
    )
    loss = tk.KSDLoss(family, symmetry=symmetry)
    output = torch.randn(12, loss.out_features).double()
    labels = tk.make_pose(rotations(12), torch.randn(12, 3).double())
    results = [
        value_and_gradient(loss, output, y, None, ids) for y in (labels, equivalents(labels))
    ]
    assert_close(*results, atol=1e-4, rtol=1e-4)
    for metric in (tk.metrics.MeanAngularError, tk.metrics.MeanTranslationError):
        assert metric(symmetry)(equivalents(labels), labels, None, ids) < 1e-4
        assert metric()(equivalents(labels), labels) > 1


def test_a_pose_is_learnt_whole_when_its_axis_misses_the_origin():
    symmetry = tk.Symmetry(continuous=True, offset=(5, -8, 0))
    loss, truth = tk.KSDLoss(tk.RotationTranslation, symmetry=symmetry), rotations(1)
    truth = tk.make_pose(truth, torch.zeros(1, 3).double())
    output = torch.randn(1, 18).double()
    output[:, :9] += 200 * (truth[:, :3, :3] @ diag(0, 0, 1)).flatten(1)
    output[:, 12:] = 0
    output[:, 9:12] -= (
        value_and_gradient(loss, output, truth)[1][:, 9:12] / 4
    )  # 1 + location_weight
    mode = tk.Predictor(nn.Identity(), loss)(output)[0]
    assert tk.metrics.MeanTranslationError(symmetry)(mode, truth) < 0.3


def test_analysis_compares_with_the_nearest_copy(root, capsys):
    truth = root / "test/000002/scene_gt.json"
    found = tk.read_points(truth)
    noise = tk.make_pose(tk.MatrixFisher(diag(900, 900, 900)).sample(12), torch.randn(12, 3))
    write_results(Path("e.csv"), found.ids, equivalents(found.points) @ noise, torch.ones(12))
    report = analyze(
        capsys,
        "e.csv",
        "--against",
        truth,
        "--symmetries",
        root / "models/models_info.json",
        "--family",
        "MatrixFisher",
    )
    assert report["distance_from_mode"]["rotation, degrees"]["data"]["99%"] < 10


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"symmetries_discrete": [[1, 0, 0]]}, "object 5: each of .* 16 numbers"),
        ({"symmetries_discrete": [FLIP.T.flatten().tolist()]}, "row by row"),
        ({"symmetries_continuous": [{"axis": [0, 0, 0]}]}, "not all zero"),
        ({"symmetry_discrete": []}, "symmetry_discrete is neither"),
    ],
)
def test_a_bad_symmetry_is_refused_by_its_object(entry, message):
    Path("m.json").write_text(json.dumps({"5": entry}))
    with pytest.raises(ValueError, match=message):
        tk.read_symmetries("m.json")


def test_an_unknown_id_is_refused_unless_its_item_is_padding():
    loss, output, labels = tk.KSDLoss(symmetry={3: "C2", 8: None}), torch.randn(3, 9), rotations(3)
    ids, weight = torch.tensor([3, 8, 5]), torch.tensor([1.0, 1, 0])
    assert_close(loss(output, labels, weight, ids), loss(output[:2], labels[:2], None, ids[:2]))
    with pytest.raises(ValueError, match=r"object_id\[2\] .* none has the id 5"):
        loss(output, labels, None, ids)


def test_the_real_folder_reads(shared):
    with pytest.warns(UserWarning, match="no training split"):
        data = BOPDataModule(shared / "data/bop_folder/lmo", skip_missing=True)
    assert len(data.missing) == 190
    assert_close(data.crops.to_camera(data.crops.to_crop(data.labels)), data.labels)
