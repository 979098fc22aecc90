import math

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torch_ksd as tk
from tests.helpers import fisher_family, imu_text, rotations
from torch_ksd import metrics
from torch_ksd.lightning import DepthDataModule, IMUDataModule, KeypointDataModule, PoseModule
from torch_ksd.networks import MLP


def trainer(**options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False}
    return pl.Trainer(
        accelerator="cpu", logger=False, enable_checkpointing=False, **quiet, **options
    )


def loader(*tensors, batch_size=8):
    return DataLoader(TensorDataset(*tensors), batch_size)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_training_learns_key_points(precision):
    data = KeypointDataModule(train_size=8000, val_size=100, test_size=500)
    module = PoseModule(MLP(17, [64, 64]), learning_rate=1e-2)
    runner = trainer(max_epochs=5, precision=precision)
    runner.fit(module, data)
    (result,) = runner.test(module, data, verbose=False)
    assert result["test_median_error"] < 15  # a guess is off by 132°
    assert result["test_log_likelihood"] > 4


def test_logged_values_are_those_of_the_whole_split():
    objects = [None, "C4", tk.Symmetry(continuous=True)]
    module = PoseModule(MLP(4, [8]), tk.KSDLoss(symmetry=objects))
    x = 9 * torch.randn(21, 4)
    R = rotations(21).float()
    w = torch.rand(21)
    ids = torch.arange(21) % 3
    R[:9], w[:9] = math.nan, 0
    (result,) = trainer().validate(module, loader(x, R, w, ids), verbose=False)
    for name, measure in [
        ("val_loss", module.loss),
        ("val_median_error", metrics.MedianAngularError(objects)),
        ("val_log_likelihood", metrics.LogLikelihood(symmetry=objects)),
    ]:
        assert result[name] == pytest.approx(measure(module(x), R, w, ids).item(), rel=1e-4)


def modeless_family(output):
    F = output.view(-1, 1, 3, 3)
    return tk.Density(tk.SO(3), lambda x: (F * x).sum((-2, -1)))


@pytest.mark.parametrize("stage", ["validate", "test"])
@pytest.mark.parametrize(
    "loss",
    [tk.KSDLoss(fisher_family), tk.KSDLoss(modeless_family, whiten=False, location_weight=0)],
)
def test_a_users_log_prob_scores_the_same_under_the_trainer(stage, loss):
    module, x, R = PoseModule(MLP(4, [8]), loss), 9 * torch.randn(16, 4), rotations(16).float()
    (result,) = getattr(trainer(), stage)(module, loader(x, R), verbose=False)
    logged = result["val_loss" if stage == "validate" else "test_loss"]
    assert logged == pytest.approx(loss(module(x), R).item(), rel=1e-4)


def test_a_checkpoint_with_objects_loads_weights_only_and_resumes(tmp_path):
    def build():
        torch.manual_seed(1)
        symmetry = tk.Symmetry(tk.Symmetry("D2").rotations)
        loss = tk.KSDLoss(tk.MatrixFisher, tk.SO(3), tk.IMQKernel(2.0), 0.2, symmetry=symmetry)
        return PoseModule(MLP(4, [8]), loss, learning_rate=0.01)

    class SaveHalfway(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            if trainer.current_epoch == 1:
                trainer.save_checkpoint(path)

    path, x, R = tmp_path / "half.ckpt", torch.randn(24, 4), rotations(24).float()
    unbroken = build()
    trainer(max_epochs=4, callbacks=[SaveHalfway()]).fit(unbroken, loader(x, R))
    assert torch.load(path, weights_only=True)["torch_ksd"]["format"] == 1
    resumed = PoseModule.load_from_checkpoint(path)
    trainer(max_epochs=4).fit(resumed, loader(x, R), ckpt_path=path, weights_only=True)
    assert_close(resumed.state_dict(), unbroken.state_dict())


def test_a_checkpoint_asks_for_the_users_own_objects_and_refuses_newer_formats(tmp_path):
    path, runner = tmp_path / "own.ckpt", trainer(max_steps=1)
    module = PoseModule(nn.Linear(4, 9), tk.KSDLoss(fisher_family))
    runner.fit(module, loader(torch.randn(8, 4), rotations(8).float()))
    runner.save_checkpoint(path)
    with pytest.raises(ValueError, match=r"uses Linear.*backbone=\.\.\."):
        PoseModule.load_from_checkpoint(path)
    with pytest.raises(ValueError, match=r"uses fisher_family.*loss=\.\.\."):
        PoseModule.load_from_checkpoint(path, backbone=nn.Linear(4, 9))
    loaded = PoseModule.load_from_checkpoint(path, backbone=nn.Linear(4, 9), loss=module.loss)
    assert_close(loaded.state_dict(), module.state_dict())
    checkpoint = torch.load(path)
    checkpoint["torch_ksd"]["format"] += 1
    torch.save(checkpoint, path)
    with pytest.raises(ValueError, match="upgrade"):
        PoseModule.load_from_checkpoint(path)


def test_sets_and_dict_batches_train():
    module = PoseModule(MLP(4, [8]), tk.KSDLoss(smoothing=None), learning_rate=0.05)
    x = torch.randn(8, 4)
    batch = {"inputs": x, "target": tk.MatrixFisher(5 * torch.eye(3)).sample((8, 40))}
    trainer(max_epochs=1).fit(module, DataLoader([batch] * 100, batch_size=None))
    assert metrics.angular_error(module(x), torch.eye(3).expand(8, 3, 3)).max() < 15


def test_generated_splits_are_fixed_distinct_and_only_training_labels_are_spoilt():
    sizes = {"train_size": 50, "val_size": 50, "test_size": 50}
    clean, spoilt = DepthDataModule(**sizes), DepthDataModule(**sizes, wrong_labels=0.1)
    changed = (clean.tensors("train")[1] != spoilt.tensors("train")[1]).any(1).any(1)
    assert changed.sum() == 5
    assert_close(clean.tensors("test"), spoilt.tensors("test"))
    assert not torch.equal(clean.tensors("val")[1], clean.tensors("test")[1])


def test_imu_splits_keep_every_row_once_and_name_bad_trials(tmp_path):
    for name, count in [("01_a", 20), ("02_b", 30), ("walk", 40)]:
        (tmp_path / f"{name}.csv").write_text(imu_text(count))
    data = IMUDataModule(tmp_path, [1, "02"], ["walk"])
    assert [len(data.tensors(split)[0]) for split in ("train", "val", "test")] == [45, 5, 40]
    with pytest.raises(ValueError, match=r"trial 3 matches 0 files.*01_a\.csv"):
        IMUDataModule(tmp_path, [1], [3])
    with pytest.raises(ValueError, match="both a training and a test trial"):
        IMUDataModule(tmp_path, [1], ["01_a.csv"])


def test_an_edited_backbone_is_not_rebuilt_as_the_original(tmp_path):
    module, runner = PoseModule(MLP(4, [8])), trainer(max_steps=1)
    module.backbone.layers[1] = nn.Tanh()
    runner.fit(module, loader(torch.randn(8, 4), rotations(8).float()))
    runner.save_checkpoint(tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match="an edited MLP"):
        PoseModule.load_from_checkpoint(tmp_path / "a.ckpt")


@pytest.mark.slow
def test_a_float64_run_reloads_and_exports_in_float64(tmp_path):
    module, runner = PoseModule(MLP(4, [8])), trainer(max_steps=2, precision="64-true")
    x = torch.randn(8, 4).double()
    runner.fit(module, loader(x, rotations(8)))
    runner.save_checkpoint(tmp_path / "a.ckpt")
    PoseModule.load_from_checkpoint(tmp_path / "a.ckpt").export(tmp_path / "a.pt2")
    exported = torch.export.load(tmp_path / "a.pt2").module()
    assert_close(exported(x), module.predictor()(x), atol=1e-12, rtol=0)


def test_the_logged_loss_counts_items_on_every_batch_axis():
    module = PoseModule(MLP(4, [8]))
    batches = [(9 * torch.randn(8, k, 4), rotations(8, k).float()) for k in (1, 4)]
    (result,) = trainer().validate(module, DataLoader(batches, batch_size=None), verbose=False)
    x, R = (torch.cat(parts, 1) for parts in zip(*batches, strict=True))
    assert result["val_loss"] == pytest.approx(module.loss(module(x), R).item(), rel=1e-4)
