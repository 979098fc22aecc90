"""BOP's errors, against its definitions written out in NumPy."""

import json

import numpy as np
import pytest
import torch
import trimesh
from scipy.spatial.distance import cdist, pdist
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import rotations
from tests.lightning.test_bop import INFO, write_scene
from tests.lightning.test_lightning import trainer
from torch_ksd import metrics

K = torch.tensor([[570.0, 0, 325], [0, 573, 242], [0, 0, 1]]).double()


def equivalents(entry):
    discrete = [
        np.eye(4),
        *(np.reshape(each, (4, 4)) for each in entry.get("symmetries_discrete", [])),
    ]
    for line in entry.get("symmetries_continuous", []):
        turns = np.tile(np.eye(4), (315, 1, 1))
        turns[:, :3, :3] = Rotation.from_rotvec(
            np.outer(np.arange(315) * 2 * np.pi / 315, line["axis"])
        ).as_matrix()
        turns[:, :3, 3] = line["offset"] - turns[:, :3, :3] @ line["offset"]
        return [turn @ each for turn in turns for each in discrete]
    return discrete


def by_definition(estimate, truth, points, entry):
    def place(pose):
        return points @ pose[:3, :3].T + pose[:3, 3]

    def image(pose):
        seen = place(pose) @ K.numpy().T
        return seen[:, :2] / seen[:, 2:]

    copies = [truth @ each for each in equivalents(entry)]
    worst = [
        min(np.linalg.norm(f(estimate) - f(x), axis=1).max() for x in copies)
        for f in (place, image)
    ]
    add = np.linalg.norm(place(estimate) - place(truth), axis=1).mean()
    return add, cdist(place(truth), place(estimate)).min(1).mean(), *worst


def check(estimates, truth, ids, meshes, info, symmetry):
    pairs = zip(estimates.numpy(), truth.numpy(), ids.tolist(), strict=True)
    expected = torch.tensor(
        [by_definition(x, y, meshes[i].numpy(), info[str(i)]) for x, y, i in pairs]
    ).T
    found = [f(estimates, truth, meshes, ids) for f in (metrics.add_error, metrics.adds_error)]
    found.append(metrics.mssd_error(estimates, truth, meshes, symmetry, ids))
    found.append(metrics.mspd_error(estimates, truth, meshes, K, symmetry, ids))
    assert_close(torch.stack(found), expected, rtol=1e-5, atol=0)
    return expected


def test_the_errors_and_the_recalls_are_those_of_the_definitions(tmp_path):
    (path := tmp_path / "models_info.json").write_text(json.dumps(INFO))
    symmetry, ids = tk.read_symmetries(path), torch.tensor([1, 10, 27] * 6)
    meshes = {i: 30 * torch.randn(60, 3).double() for i in (1, 10, 27)}
    truth = tk.make_pose(rotations(18), torch.tensor([50, 0, 800]) + torch.randn(18, 3).double())
    estimates = truth @ tk.make_pose(
        tk.MatrixFisher(30 * torch.eye(3).double()).sample(18), 5 * torch.randn(18, 3).double()
    )
    estimates[1:9:3] = estimates[1:9:3] @ symmetry[10].motions()[1]
    truth[:, :3, :3] = truth[:, :3, :3].round(decimals=2)  # as some of BOP's labels are
    add, adds, mssd, mspd = check(estimates, truth, ids, meshes, INFO, symmetry)
    diameters, steps = (
        torch.tensor([pdist(meshes[i]).max() for i in ids.tolist()]),
        torch.arange(1, 11)[:, None],
    )
    either, weight = add.where(ids == 1, adds), torch.rand(18).double() * (torch.arange(18) > 0)
    estimates[0] = torch.nan
    for metric, more, each in [
        (metrics.ADDAccuracy(meshes, 0.06, symmetry), {}, either < 0.06 * diameters),
        (
            metrics.ADDAUC(meshes, 20.0, symmetry),
            {},
            either < torch.linspace(0, 20, 20_001)[:, None],
        ),
        (metrics.MSSDRecall(meshes, symmetry), {}, mssd < 0.05 * steps * diameters),
        (metrics.MSPDRecall(meshes, symmetry), {"K": K, "width": 1280}, mspd < 10 * steps),
    ]:
        for rows in torch.arange(18).split(7):
            metric.update(estimates[rows], truth[rows], weight[rows], ids[rows], **more)
        expected = (each * weight).sum(-1).mean() / weight.sum()
        assert 0.1 < expected < 0.95
        assert float(metric.compute()) == pytest.approx(float(expected), abs=1e-4)


def test_they_are_so_for_megaposes_estimates(shared):
    folder = shared / "data/lmo_photos"
    pairs = tk.match_poses(next((shared / "data/bop_lmo").glob("*.csv")), folder / "test")
    meshes = {
        i: torch.tensor(
            trimesh.load(folder / f"models/obj_{i:06}.ply", process=False).vertices[::9]
        )
        for i in (1, 6, 9, 10)
    }
    path, rows = folder / "models/models_info.json", slice(0, 24)
    check(
        pairs.estimates[rows],
        pairs.truth[rows],
        pairs.ids[rows, 2],
        meshes,
        json.loads(path.read_text()),
        tk.read_symmetries(path),
    )


def test_equal_confidences_are_accepted_together():
    curve = metrics.risk_coverage(torch.tensor([0.5, 0.9, 0.5, 0.1]), torch.tensor([3.0, 1, 2, 10]))
    assert (curve.coverage.tolist(), curve.risk.tolist()) == ([0.25, 0.75, 1], [1, 2, 4])
    assert curve.area == 0.25 + 1 + 1


def test_a_module_logs_them_in_the_cameras_frame(tmp_path):
    write_scene(tmp_path / "train/000001", 10)
    write_scene(tmp_path / "test/000002", 3)
    data = tk.lightning.BOPDataModule(tmp_path, image_size=8, batch_size=4)
    meshes, rows = {i: 30 * torch.randn(20, 3) for i in (1, 10, 27)}, data.rows["test"]
    crops, truth = data.crops.take(rows), data.labels[rows]
    poses = truth.clone()
    poses[:, :3, 3] *= 1 + 0.01 * torch.arange(len(rows)).unsqueeze(
        1
    )  # off in depth, which a crop shrinks
    own = crops.to_crop(poses).float()
    outputs = iter(
        torch.cat(
            [99 * own[:, :3, :3].flatten(1), own[:, :3, 3], torch.zeros(len(rows), 6)], 1
        ).split(4)
    )
    network = torch.nn.Identity()
    network.forward = lambda _: next(outputs)
    module = tk.lightning.PoseModule(network, tk.KSDLoss(tk.RotationTranslation), meshes=meshes)
    (logged,) = trainer().test(module, data, verbose=False)
    for name, metric, more in [
        ("add_accuracy", metrics.ADDAccuracy, {}),
        ("mssd_recall", metrics.MSSDRecall, {}),
        ("mspd_recall", metrics.MSPDRecall, {"K": crops.K, "width": 320}),
    ]:
        expected = float(metric(meshes)(poses, truth, None, data.ids[rows, 2], **more))
        assert logged[f"test_{name}"] == pytest.approx(expected) != 1
