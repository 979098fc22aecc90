"""The Lightning modules in the orders, and with the options, that Lightning's docs allow."""

import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from pytorch_lightning.tuner import Tuner
from torch import nn
from torch.optim import lr_scheduler
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset

import torch_ksd as tk
from tests.cli.test_cli import _work_in, fit  # noqa: F401
from tests.helpers import ROOT, diag, rotations
from tests.lightning.test_lightning import loader, trainer
from torch_ksd import lightning
from torch_ksd.cli import main
from torch_ksd.lightning import KSDEMModule, MKSDEModule, PointsDataModule, PoseModule

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")


def pose(**options):
    return PoseModule(tk.networks.MLP(17, [8]), **options)


def keypoints(size=64):
    return lightning.KeypointDataModule(size, 32, 32, batch_size=16)


def points(kappa):
    return PointsDataModule(tk.MatrixFisher(kappa * diag(1, 1, 1)).sample(200), batch_size=50)


ESTIMATORS = [MKSDEModule, partial(KSDEMModule, components=1)]


@pytest.mark.filterwarnings("ignore:nothing has been fitted yet")
@pytest.mark.parametrize("options", [{"fast_dev_run": True}, {"val_check_interval": 0.5}], ids=str)
@pytest.mark.parametrize("make", [pose, *ESTIMATORS])
def test_validation_may_come_before_training_or_within_an_epoch(make, options):
    module, data = make(), keypoints() if make is pose else points(5)
    callbacks = [lightning.CalibrationFit(), lightning.CalibrationCheck()] * (make is pose)
    runner = trainer(max_epochs=2, callbacks=callbacks, **options)
    runner.validate(module, data, verbose=False)
    runner.fit(module, data)
    (figures,) = runner.test(module, data, verbose=False)
    assert torch.tensor(figures["test_log_likelihood"]).isfinite()


@pytest.mark.parametrize("make", ESTIMATORS)
def test_an_estimator_that_is_fitted_again_follows_the_new_data(make):
    module = make()
    for kappa in (2, 80):
        trainer(max_epochs=3).fit(module, points(kappa))
    assert module.density.score(rotations(100)).square().mean() > 30**2


def test_each_validation_loader_has_figures_of_its_own():
    module, sets = pose(), [tk.data.keypoints(size) for size in (20, 30)]
    runner = trainer(max_epochs=1, callbacks=[lightning.CalibrationFit()])
    alone = [trainer().validate(module, loader(*each), verbose=False)[0] for each in sets]
    together = runner.validate(module, [loader(*each) for each in sets], verbose=False)
    for i, figures in enumerate(alone):
        assert {name: together[i][f"{name}/dataloader_idx_{i}"] for name in figures} == figures
    assert together[0]["val_loss"] == alone[0]["val_loss"]
    runner.fit(module, loader(*sets[0]), [loader(*each) for each in sets])
    assert len(module.loss.calibration.scores) == 20


@pytest.mark.parametrize(
    ("scheduler", "expected"),
    [
        (partial(lr_scheduler.ExponentialLR, gamma=0.5), 0.025),
        (partial(lr_scheduler.OneCycleLR, max_lr=1, total_steps=9, final_div_factor=1), 0.04),
        (partial(lr_scheduler.ReduceLROnPlateau, patience=5), 0.1),
    ],
)
def test_an_optimiser_and_a_schedule_can_be_given(scheduler, expected):
    runner = trainer(max_epochs=2, gradient_clip_val=0.1)
    runner.fit(pose(optimizer=partial(torch.optim.SGD, lr=0.1), scheduler=scheduler), keypoints())
    assert isinstance(runner.optimizers[0], torch.optim.SGD)
    assert runner.optimizers[0].param_groups[0]["lr"] == pytest.approx(expected)


def test_a_config_can_name_them():
    sizes = [f"--data.{split}_size=16" for split in ("train", "val", "test")]
    choices = ["optimizer=SGD", "optimizer.lr=0.01", "scheduler=StepLR", "scheduler.step_size=1"]
    fit("keypoints", *sizes, *(f"--model.{choice}" for choice in choices), "--trainer.max_steps=1")
    (path,) = Path().rglob("last.ckpt")
    assert torch.load(path)["lr_schedulers"][0]["step_size"] == 1
    assert PoseModule.load_from_checkpoint(path).loss.out_features == 9


def test_the_tuner_finds_a_rate_and_a_batch_size():
    module, data, tuner = pose(), keypoints(256), Tuner(trainer(max_epochs=9))
    found = tuner.lr_find(module, datamodule=data, num_training=30)
    assert module.learning_rate == found.suggestion()
    assert tuner.scale_batch_size(module, datamodule=data, max_trials=2) == data.batch_size


class Stream(IterableDataset):
    def __iter__(self):
        return iter([tk.data.keypoints(5), tk.data.keypoints(4)])


def test_a_stream_trains_with_a_warning_and_is_predicted_in_order():
    runner = trainer(max_epochs=1, callbacks=[lightning.PredictionWriter("out.pt")])
    with pytest.warns(UserWarning, match="learning rate cannot fall"):
        runner.fit(pose(), DataLoader(Stream(), None))
    runner.predict(pose(), DataLoader(Stream(), None))
    assert torch.load("out.pt")["index"].tolist() == list(range(9))


class Mapped(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 9)

    def forward(self, x: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        return {"pose": self.layer(x["left"] - x["right"]), "other": x["left"]}


def test_a_backbone_may_take_and_return_mappings():
    inputs = {"left": torch.randn(8, 3), "right": torch.randn(8, 3)}
    batches = DataLoader([{"inputs": inputs, "target": rotations(8).float()}], None)
    with pytest.raises(ValueError, match=r"returns \['pose', 'other'\].*output_key"):
        trainer(max_epochs=1).fit(PoseModule(Mapped()), batches)
    module = PoseModule(Mapped(), output_key="pose")
    trainer(max_epochs=1).fit(module, batches, batches)
    module.export("model.pt")
    (expected,) = trainer().predict(module, DataLoader([inputs], None))
    assert_close(list(torch.jit.load("model.pt")(inputs)), list(expected))


@pytest.mark.parametrize(
    "entries",
    [
        {"_class_path": "planted.Net", "_instantiator": "pytorch_lightning.cli.instantiate_module"},
        {"backbone": {"class_path": "planted.Net"}},
        {"backbone": "planted.Net"},
    ],
    ids=str,
)
def test_opening_a_checkpoint_imports_nothing_that_it_names(entries, tmp_path, monkeypatch):
    Path("planted.py").write_text("from torch.nn import Identity as Net")
    monkeypatch.syspath_prepend(tmp_path)
    runner = trainer(max_steps=1)
    runner.fit(PoseModule(tk.networks.MLP(17)), keypoints())
    runner.save_checkpoint("a.ckpt")
    torch.save(torch.load("a.ckpt") | {"hyper_parameters": entries}, "a.ckpt")
    config = f"--config={ROOT}/configs/keypoints.yaml"
    main(["validate", config, "--ckpt_path=a.ckpt", "--data.val_size=8"])
    PoseModule.load_from_checkpoint("a.ckpt")
    assert "planted" not in sys.modules
