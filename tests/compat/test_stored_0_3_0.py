"""The kinds of file that came with 0.3.0, as that release wrote them into `tests/stored/0.3.0`.

`python -m tests.compat.test_stored_0_3_0 FOLDER` writes them, with what they gave. Never run
it on a release's folder again.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import pytest
import torch
import trimesh
import yaml
from torch import nn
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import ROOT
from tests.lightning.test_lightning import loader, trainer
from torch_ksd.cli import main
from torch_ksd.cli.learn import mesh_config
from torch_ksd.lightning import CalibrationFit, PoseModule

STORED = ROOT / "tests/stored/0.3.0"
K = torch.tensor([[40.0, 0, 11.5], [0, 40, 11.5], [0, 0, 1]])


def of_estimator(estimator, image, box, pose):
    p = estimator(image, box, K)
    return [p.log_prob(pose), p.mode, estimator.photographs, estimator.loss.temperature]


def of_errors(model, estimates, scores, truth):
    region = model.region(estimates, scores, level=0.5)
    return [model.density(estimates, scores).log_prob(truth), region.contains(truth)]


def of_loss(loss, output, labels, by=None):
    region = loss.region(output, 0.5, by=by)
    return [
        loss(output, labels),
        loss.density(output, by=by).log_prob(labels),
        region.contains(labels),
    ]


def of_tracker(tracker, p, labels):
    return [tracker.update(p).log_prob(labels)]


def of_calibrator(calibrator, p, labels):
    return [calibrator.density(p).log_prob(labels), calibrator.region(p, 0.5).contains(labels)]


def of_density(p, x):
    return [p.log_prob(x)]


def of_predictor(predictor, *inputs):
    return list(predictor(*inputs))[:2]


ASK = {name[3:]: value for name, value in globals().items() if name.startswith("of_")}
OPEN = {
    "estimator.pt": tk.PoseEstimator.load,
    "errors.pt": tk.ErrorModel.load,
    "ranked.ckpt": lambda path: PoseModule.load_from_checkpoint(path).predictor(),
    "tracker.pt": lambda path: filled(tk.Tracker(), path),
    "calibrator.pt": lambda path: filled(tk.Calibrator(), path),
    "grouped.pt": lambda path: filled(tk.KSDLoss(), path),
}


def filled(module, path):
    module.load_state_dict(torch.load(path, weights_only=True))
    return module


def cases():
    """By name: the kind, the pickled object, the arguments of a question, and its answers."""
    return torch.load(STORED / "objects.pt", weights_only=False)


def test_every_pickle_gives_what_it_gave():
    found = cases()
    assert {kind for kind, *_ in found.values()} == ASK.keys()
    for name, (kind, value, arguments, expected) in found.items():
        answers = ASK[kind](value, *arguments)
        assert_close(answers, expected, rtol=1e-3, atol=1e-3, msg=lambda t, n=name: f"{n}: {t}")


@pytest.mark.parametrize("name", OPEN)
def test_every_file_gives_what_it_gave(name):
    kind, _, arguments, expected = cases()[name]
    assert_close(ASK[kind](OPEN[name](STORED / name), *arguments), expected, rtol=1e-3, atol=1e-3)


def test_training_by_soap_resumes():
    path, runner = STORED / "ranked.ckpt", trainer(max_epochs=2, callbacks=[CalibrationFit()])
    batches = loader(*tk.data.keypoints(64))
    runner.fit(ranked_module(), batches, batches, ckpt_path=path, weights_only=True)
    assert {state["count"] for state in runner.optimizers[0].state.values()} == {runner.global_step}
    assert runner.global_step == 2 * torch.load(path)["global_step"]


def learn(config):
    """In the current folder."""
    trimesh.creation.box((1, 2, 3)).export("box.stl")
    main(["fit", "--config", str(config), "--trainer.max_steps=3"])
    return tk.PoseEstimator.load("box")


def test_the_config_of_learn_still_trains(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert learn(STORED / "config.yaml").names == ["box"]


def ranked_module():
    loss = tk.KSDLoss(tk.MixtureHead(6, rank=2))
    network = tk.networks.MLP(17, [4], loss.out_features, smooth=True)
    return PoseModule(network, loss, optimizer=tk.networks.SOAP)


def write_estimator(folder):
    data = {"meshes": ["box.stl"], "up": "+z", "views": 8, "val_size": 32, "batch_size": 8}
    config = mesh_config(data | {"seed": 0}, "box", 600)
    config["model"]["init_args"]["backbone"]["init_args"] |= {"widths": [2, 3], "hidden": [4]}
    config["model"]["init_args"]["backbone"]["init_args"]["out_features"] = 27 + 2 * 2
    config["model"]["init_args"]["loss"]["init_args"]["family"]["init_args"]["rank"] = 2
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    with tempfile.TemporaryDirectory() as place, contextlib.chdir(place):
        estimator = learn(folder / "config.yaml")
        poses = tk.make_pose(tk.SO(3).random(30, 3, 3), torch.tensor([0, 0, 9.0]))
        images, _, boxes = tk.data.render_mesh("box.stl", poses, K, 24, 24)
    estimator.calibrate(images, boxes, K, poses).save(folder)
    image, box, pose = images[0].clone(), boxes[:1].clone(), poses[:1].clone()
    return {
        "estimator.pt": ("estimator", estimator, [image, box, pose]),
        "boxes": ("predictor", estimator.predictor(), [image, box, K]),
        "located": ("density", estimator(image, box, K), [pose]),
    }


def write(folder):
    found = write_estimator(folder)
    inputs, labels = tk.data.keypoints(64)
    module, runner = ranked_module(), trainer(max_epochs=1, callbacks=[CalibrationFit()])
    runner.fit(module, loader(inputs, labels), loader(inputs, labels))
    runner.save_checkpoint(folder / "ranked.ckpt", weights_only=False)
    module = PoseModule.load_from_checkpoint(folder / "ranked.ckpt").requires_grad_(False)

    truth, scores = tk.SE(3).random(100, 4, 4).as_subclass(torch.Tensor), torch.rand(100)
    turned = tk.MatrixFisher((20 + 200 * scores)[:, None, None] * truth[:, :3, :3]).sample()
    estimates = tk.make_pose(turned, truth[:, :3, 3] + 0.01 * torch.randn(100, 3))
    errors, few = tk.fit_errors(estimates, truth, scores), [estimates[:8], scores[:8], truth[:8]]
    errors.save(folder / "errors.pt")

    output, by = 30 * tk.MatrixFisher(20 * labels).sample().flatten(1), torch.arange(64) % 2
    grouped = tk.calibrate(tk.KSDLoss(), output, labels, by=by)
    p, x = tk.KSDLoss(tk.StudentFisher).density(output), labels[:2].clone()
    calibrator, tracker, two = tk.Calibrator().fit(p, labels), tk.Tracker(), p[[0, 1]]
    tracker.fit(p[[0] * 30], labels[[0] * 30])
    (under_way := tk.Tracker()).update(two)
    for name, each in {"tracker": tracker, "calibrator": calibrator, "grouped": grouped}.items():
        torch.save(each.state_dict(), folder / f"{name}.pt")
    found |= {
        "ranked.ckpt": ("predictor", module.predictor(), [inputs[:2]]),
        "ranked": ("loss", module.loss, [module(inputs), labels]),
        "errors.pt": ("errors", errors, few),
        "an error": ("density", errors.density(*few[:2]), few[2:]),
        "grouped.pt": ("loss", grouped, [output, labels, by]),
        "tracker.pt": ("tracker", tracker, [two, x]),
        "under way": ("tracker", under_way, [two, x]),
        "calibrator.pt": ("calibrator", calibrator, [two, x]),
        "step": (
            "predictor",
            tk.TrackingPredictor(nn.Identity(), grouped, tk.Tracker()),
            [output[:2]],
        ),
        "moved": ("density", two.transform(labels[2], labels[3]), [x]),
        "inverted": ("density", two.inverse(), [x]),
        "symmetrized": ("density", two.symmetrized("C2"), [x]),
        "composed": ("density", tk.compose(two, two), [x]),
        "fused": ("density", tk.fuse([two, two]), [x]),
    }
    # The questions are put to a copy, since a tracker changes as it answers.
    torch.save(found, folder / "objects.pt")
    copies = torch.load(folder / "objects.pt", weights_only=False)
    with torch.no_grad():
        answers = {name: ASK[kind](value, *given) for name, (kind, value, given) in copies.items()}
    torch.save(
        {name: (*case, answers[name]) for name, case in found.items()}, folder / "objects.pt"
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    (target := Path(sys.argv[1]).resolve()).mkdir()
    write(target)
