"""From a mesh to poses: the commands, the estimator's geometry, and its exports."""

import json
import pickle

import numpy as np
import pytest
import torch
import trimesh
from PIL import Image
from torch import nn
from torch.testing import assert_close

import torch_ksd as tk
from tests.data.test_renders import ball_off_centre
from tests.helpers import rotations, turn
from tests.lightning.test_lightning import trainer
from torch_ksd.cli import main
from torch_ksd.lightning import MeshDataModule, PoseModule
from torch_ksd.metrics import angular_error
from torch_ksd.nn.estimator.framing import network_inputs

K = torch.tensor([[200.0, 0, 82], [0, 210, 58], [0, 0, 1]])


def photographs(mesh, count, centre=(50.0, 0, -20)):
    R = rotations(count).float()
    t = torch.tensor([0, 0, 22.0]) + torch.tensor([5, 3, 4]) * (2 * torch.rand(count, 3) - 1)
    poses = tk.make_pose(R, t - R @ torch.tensor(centre))
    images, masks, boxes = tk.data.render_mesh(mesh, poses, K, 160, 120)
    return images + 0.5 * (1 - masks), boxes, poses


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two meshes, learnt for a moment."""
    root = tmp_path_factory.mktemp("learn")
    ball_off_centre(root / "plate.ply")
    trimesh.creation.box((1, 2, 3)).export(root / "box.stl")
    main(
        [
            "learn",
            str(root / "plate.ply"),
            str(root / "box.stl"),
            "--out",
            str(root / "out"),
            "--minutes",
            "0.03",
        ]
    )
    return root


def test_learn_leaves_a_folder_that_locate_and_fit_can_use(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    assert {path.name for path in (folder / "out").iterdir()} == {
        "config.yaml",
        "estimator.pt",
        "renders.png",
        "report.json",
    }
    report = json.loads((folder / "out/report.json").read_text())
    assert (report["meshes"], "renders alone" in report["note"]) == (["plate", "box"], True)
    images, boxes, _ = photographs("plate.ply", 1)
    Image.fromarray((255 * images[0]).byte().permute(1, 2, 0).numpy()).save("a.png")
    call = [
        "locate",
        "out",
        "a.png",
        "--box=" + ",".join(map(str, boxes[0].tolist())),
        "--K",
        "200,210,82,58",
    ]
    capsys.readouterr()
    main([*call, "--object", "plate", "--json"])
    (found,) = json.loads(capsys.readouterr().out)
    expected = tk.PoseEstimator.load("out")("a.png", boxes, K, "plate").mode[0]
    assert_close(torch.tensor(found["modes"][0]["pose"]), expected, atol=1e-2, rtol=1e-3)
    assert Image.open("a-poses.png").size == (1000, 750)
    for bad, message in [
        (call, "give one --object"),
        (["learn", "box.stl", "--out", "out"], "already"),
        (["learn", "box.stl", "--out", "b", "--up=w"], "up must be"),
    ]:
        with pytest.raises(SystemExit):
            main(bad)
        assert message in capsys.readouterr().err
    assert not (folder / "b").exists()


class Fixed(nn.Module):
    """A network that gives what it is told to."""

    def __init__(self):
        super().__init__()
        self.output = nn.Parameter(torch.zeros(()))

    def forward(self, inputs):
        self.seen = inputs
        return self.output


def test_a_perfect_network_gives_the_true_poses_from_the_crops_that_it_trained_on(folder):
    data, (images, boxes, poses) = (
        MeshDataModule(folder / "plate.ply"),
        photographs(folder / "plate.ply", 5),
    )
    estimator = data.estimator(
        PoseModule(Fixed(), tk.KSDLoss(tk.RotationTranslation, tk.SE(3, 0.3)))
    )
    centre, radius = torch.tensor([50.0, 0, -20]), float(estimator.framing.radii)
    for image, box, pose in zip(images, boxes, poses, strict=True):
        crop = tk.data.Crop.around(box, K, centre=centre)
        R, t = crop.to_crop(pose)[:3, :3], crop.to_crop(pose)[:3, 3]
        mean = ((t + R @ centre) / radius - torch.tensor([0, 0, 1])) / 0.3
        estimator.network.output.data = torch.cat([500 * R.flatten(), mean, torch.zeros(6)])[None]
        p = estimator(image, box, K)
        assert_close(p.mode[0], pose, atol=2e-3, rtol=0)
        cut = crop.cut(Image.fromarray((255 * image).byte().permute(1, 2, 0).numpy()), 32)
        expected = network_inputs(
            torch.tensor(np.array(cut)).permute(2, 0, 1)[None] / 255, torch.zeros(1), 1
        )
        assert (estimator.network.seen - expected).abs().mean() < 0.03
        ray = pose[:3, :3] @ centre + pose[:3, 3]
        x = p.sample(500)[0]
        spread = (x[:, :3, :3] @ centre + x[:, :3, 3] - ray).T.cov()
        assert (
            torch.linalg.eigh(spread).eigenvectors[:, 2] @ ray
        ).abs() > 0.99 * ray.norm()  # depth


def test_the_density_in_the_camera_is_the_networks_own(folder):
    estimator, (images, boxes, _) = (
        tk.PoseEstimator.load(folder / "out"),
        photographs(folder / "plate.ply", 2),
    )
    ids, cameras = torch.tensor([0, 1]), estimator.framing.cameras(boxes, K)
    p = estimator(images[0], boxes, K, ids)
    own = estimator.loss.density(
        estimator.network(estimator.framing.inputs(images[0], K, cameras, ids))
    )
    x, volume = p.sample(), estimator.framing.radii.float() ** 3 * cameras[1]
    assert_close(
        p.log_prob(x),
        own.log_prob(estimator.framing.to_network(x, cameras, ids)) - volume.log(),
        atol=1e-3,
        rtol=0,
    )
    array = (255 * images[0]).round().byte().permute(1, 2, 0).numpy()
    for image in (array, Image.fromarray(array), array / 255):
        assert_close(
            estimator(image, boxes.tolist(), K.numpy(), ["plate", "box"]).log_prob(x),
            p.log_prob(x),
            atol=0.05,
            rtol=0,
        )
    assert estimator(array, [], K, 0).batch_shape == (0,)
    assert tk.fuse(
        [p, p.transform(tk.make_pose(turn(0.01, 0, 0), torch.zeros(3)).float())]
    ).batch_shape == (2,)


def test_photographs_calibrate_and_fine_tune_it(folder, tmp_path):
    estimator, (images, boxes, poses) = (
        tk.PoseEstimator.load(folder / "out"),
        photographs(folder / "plate.ply", 39),
    )
    with pytest.warns(UserWarning, match="renders alone"):
        estimator.region(images[0], boxes[0], K, object_id=0)
    estimator.calibrate(images, boxes, K, poses, "plate").save(tmp_path)
    for own in (tk.PoseEstimator.load(tmp_path), pickle.loads(pickle.dumps(estimator))):
        assert (own.photographs, own.loss.temperature) == (39, estimator.loss.temperature)
    inside = [
        own.region(*each, K, 0.5, 0).contains(pose[None])
        for *each, pose in zip(images, boxes, poses, strict=True)
    ]
    assert abs(sum(inside) - 20) <= 1
    with pytest.raises(ValueError, match="radii from its box"):
        estimator.calibrate(images, boxes, K, poses.inverse(), 0)
    before = estimator(images[0], boxes[0], K, 0).log_prob(poses[:1])
    estimator.fine_tune(images[:2], boxes[:2], K, poses[:2], 0, steps=15)
    assert estimator(images[0], boxes[0], K, 0).log_prob(poses[:1]) > before + 1
    assert estimator.photographs == 0


@pytest.mark.parametrize("suffix", ["pt", "pt2", "onnx"])
@pytest.mark.parametrize("k", [None, 2])
@pytest.mark.sampled(6)
def test_it_exports_for_any_image_and_number_of_boxes(folder, suffix, k, tmp_path):
    estimator, (images, boxes, _) = (
        tk.PoseEstimator.load(folder / "out"),
        photographs(folder / "plate.ply", 3),
    )
    arguments, path = (images[0], boxes, K, torch.tensor([0, 1, 0])), tmp_path / f"a.{suffix}"
    tk.export_model(estimator if k is None else estimator.predictor(k), path)
    if suffix == "onnx":
        session = pytest.importorskip("onnxruntime").InferenceSession(path)

        def model(*given):
            named = zip(("image", "boxes", "K", "object_id"), given, strict=True)
            return [*map(torch.tensor, session.run(None, {name: x.numpy() for name, x in named}))]

        assert model(255 * images[0], *arguments[1:])[0].isnan().any()
    else:
        model = torch.jit.load(path) if suffix == "pt" else torch.export.load(path).module()
        with pytest.raises((torch.jit.Error, RuntimeError), match="from 0 to 1"):
            model(255 * images[0], *arguments[1:])
    p = estimator(*arguments)
    expected = [p.mode, p.whole_covariance()] if k is None else list(p.modes(k))
    assert_close(list(model(*arguments)), expected, atol=0.02, rtol=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"boxes": [[200, 10, 30, 30]]}, "lies off the image"),
        ({"boxes": [[0.1, 0.2, 0.3, 0.3]]}, "under 4 pixels"),
        ({"boxes": [[10, 10, -30, 30]]}, "not positive"),
        ({"boxes": [[10, 10, 30]]}, r"must be \(n, 4\)"),
        ({"K": K.T}, "transposed"),
        ({"K": K * torch.tensor([[1 / 160], [1 / 120], [1]])}, "must be in pixels"),
        ({"K": K * torch.tensor([[4], [4], [1]])}, "was resized"),
        ({"image": 255 * torch.rand(120, 160, 3)}, "from 0 to 1"),
        ({"image": "absent.png"}, "not a readable image"),
        ({"object_id": None}, "several meshes"),
        ({"object_id": 2}, "one of the meshes"),
        ({"object_id": "mug"}, "no mesh is called mug"),
    ],
)
def test_bad_input_is_refused_by_its_cause(folder, change, message):
    given = {"image": torch.rand(3, 120, 160), "boxes": [[10, 10, 30, 30]], "K": K, "object_id": 0}
    with pytest.raises(ValueError, match=message):
        tk.PoseEstimator.load(folder / "out")(**given | change)


@pytest.mark.slow
def test_a_short_run_learns_a_mesh(tmp_path):
    ball_off_centre(mesh := tmp_path / "plate.ply")
    module = PoseModule(
        tk.networks.PhotoNet(3, (16, 32, 64), (128,), 27 + 32, smooth=True),
        tk.KSDLoss(tk.MixtureHead(16, tk.SE(3, 0.3), rank=16)),
        optimizer=tk.networks.SOAP,
    )
    data = MeshDataModule(mesh, "+z", views=300, batch_size=64, val_size=64)
    trainer(max_steps=500, max_epochs=-1).fit(module, data)
    R = (turn(2.4, 0, 0) @ torch.stack([turn(0, 0, a) for a in range(12)])).float()
    centre = torch.tensor([50.0, 0, -20])
    poses = tk.make_pose(R, torch.tensor([4.0, -2, 22]) - R @ centre)
    images, masks, boxes = tk.data.render_mesh(mesh, poses, K, 160, 120)
    estimator = data.estimator(module)
    found = torch.cat(
        [estimator(*each, K).mode for each in zip(images + 0.5 * (1 - masks), boxes, strict=True)]
    )
    assert angular_error(found, poses).median() < 20
    assert ((found - poses) @ torch.tensor([50.0, 0, -20, 1])).norm(dim=1).median() < 2.2
