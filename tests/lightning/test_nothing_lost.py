"""Failed saves, averaged weights, sorted loaders and reused buffers lose nothing in silence."""

import io
import resource
import signal
from contextlib import contextmanager

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import (
    EMAWeightAveraging,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, TensorDataset

import torch_ksd as tk
from tests.helpers import binomial_margin, rotations
from tests.lightning.test_lightning import loader, trainer
from torch_ksd._utils.writing import written_whole
from torch_ksd.lightning import CalibrationCheck, CalibrationFit, MKSDEModule, PoseModule
from torch_ksd.networks import MLP


@contextmanager
def files_of_at_most(size):
    before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.getsignal(signal.SIGXFSZ)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("name", ["model.pt", "model.pt2", "model.ckpt"])
def test_a_save_that_fails_half_way_leaves_the_earlier_file(name, tmp_path, monkeypatch):
    module, runner, path = PoseModule(MLP(17, (900, 900))), trainer(max_steps=1), tmp_path / name
    runner.fit(module, loader(*tk.data.keypoints(8)))
    path.write_bytes(b"earlier")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))  # as if on another disk
    save = runner.save_checkpoint if name.endswith("ckpt") else module.export
    with files_of_at_most(2_000_000), pytest.raises(OSError, match="too large"):
        save(path)
    assert [(each.name, each.read_bytes()) for each in tmp_path.iterdir()] == [(name, b"earlier")]


def test_a_file_that_is_written_anew_keeps_its_link_and_its_permissions(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o640)
    link.symlink_to(real)
    with written_whole(link) as draft:
        draft.write_text("new")
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (
        True,
        "new",
        0o640,
    )


def saving_trainer(*callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return pl.Trainer(accelerator="cpu", callbacks=list(callbacks), **quiet, **options)


def due(module, inputs, labels):
    return tk.calibrate(tk.KSDLoss(), module.eval()(inputs).detach(), labels).calibration.scores


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("kind", ["ema", "swa"])
@pytest.mark.sampled(2)
def test_averaged_weights_get_their_own_calibration_in_either_order(kind, order, tmp_path):
    (inputs, labels), module = tk.data.keypoints(48), PoseModule(MLP(17, (8,)), learning_rate=0.05)
    averaging = (
        EMAWeightAveraging(decay=0.7) if kind == "ema" else StochasticWeightAveraging(0.05, 1)
    )
    saver, data = ModelCheckpoint(tmp_path, save_top_k=-1), loader(inputs, labels, batch_size=16)
    runner = saving_trainer(saver, *[CalibrationFit(), averaging][::order], max_epochs=3)
    runner.fit(module, data, data)
    saved = [PoseModule.load_from_checkpoint(path) for path in tmp_path.glob("*.ckpt")]
    assert len(saved) == 3
    for each in (module, *saved):
        assert_close(each.loss.calibration.scores, due(each, inputs, labels), atol=1e-4, rtol=1e-4)


def test_averaging_keeps_the_normalisation_and_an_estimators_fit(tmp_path):
    class Images(pl.LightningDataModule):
        normalization = type(PoseModule(nn.Identity()).input_normalization)().fill([0.2], [0.1])

        def train_dataloader(self):
            return loader(torch.rand(16, 1, 2, 2), rotations(16).float())

    module = PoseModule(tk.networks.ConvNet(4, hidden=[4]))
    module.backbone = backbone = nn.Sequential(nn.Flatten(), nn.Linear(4, 9))
    saver = ModelCheckpoint(tmp_path / "pose")
    saving_trainer(EMAWeightAveraging(), saver, max_epochs=1).fit(module, Images())
    loaded = PoseModule.load_from_checkpoint(saver.best_model_path, backbone=backbone)
    assert loaded.input_normalization.moments.flatten().tolist() == pytest.approx([0.2, 0.1])
    module, saver = MKSDEModule(), ModelCheckpoint(tmp_path / "fit")
    saving_trainer(EMAWeightAveraging(), saver, max_epochs=1).fit(module, loader(rotations(30)))
    assert_close(
        MKSDEModule.load_from_checkpoint(saver.best_model_path).density.F, module.density.F
    )


def test_unaveraged_weights_are_not_saved_with_the_averaged_ones_calibration(tmp_path):
    saver, data = ModelCheckpoint(tmp_path, save_weights_only=True), loader(*tk.data.keypoints(40))
    runner = saving_trainer(CalibrationFit(), EMAWeightAveraging(), saver, max_epochs=1)
    with pytest.warns(UserWarning, match="before averaging"):
        runner.fit(PoseModule(MLP(17, (8,))), data, data)
    assert not PoseModule.load_from_checkpoint(saver.best_model_path).loss.calibration.is_fitted()


def passing_module():
    """Its inputs are its outputs, and stay so."""
    module = PoseModule(nn.Linear(9, 9, bias=False), learning_rate=0)
    module.backbone.weight.data = torch.eye(9)
    return module


def test_the_callbacks_judge_by_the_whole_of_a_sorted_loader():
    F = 200 * rotations(1200).float()
    widths = torch.tensor([1.0, 1, 9]).repeat_interleave(400).view(-1, 1, 1)
    labels, fresh = tk.MatrixFisher(F / widths).sample(2).unbind(1)
    module, data = passing_module(), loader(F.flatten(1), labels, batch_size=300)
    callbacks = [CalibrationFit(400), CalibrationCheck(300)]
    runner = trainer(max_steps=1, val_check_interval=1, callbacks=callbacks, num_sanity_val_steps=0)
    runner.fit(module, data, data)
    assert len(module.loss.calibration.scores) == 400
    covered = module.loss.region(F, 0.9).contains(fresh).float().mean()
    assert abs(covered - 0.9) < binomial_margin(0.9, 300)  # of 400 to fit and 1,200 to count
    assert runner.callback_metrics["val_calibration_pvalue"] < 0.01


def test_an_endless_loader_is_read_only_so_far():
    class Endless(IterableDataset):
        def __iter__(self):
            while True:
                yield torch.randn(500, 9), rotations(500).float()

    module, callback = passing_module(), CalibrationFit(40, DataLoader(Endless(), None))
    with pytest.warns(UserWarning, match="may never end"):
        trainer(max_steps=1, callbacks=[callback]).fit(module, DataLoader(Endless(), None))
    assert len(module.loss.calibration.scores) == 40


@pytest.mark.parametrize("batch_size", [1, 2, 8])
def test_items_that_a_distributed_sampler_repeats_count_once(batch_size):
    """Each share is run by itself here. Of 7 items for 3 processes, two have one too many."""
    output, labels = 50 * rotations(7).float().flatten(1), rotations(7).float()
    errors, data = tk.metrics.angular_error(output, labels), TensorDataset(output, labels)
    for rank in range(3):
        share = DataLoader(data, batch_size, sampler=DistributedSampler(data, 3, rank, False))
        (found,) = trainer().validate(passing_module(), share, verbose=False)
        assert found["val_mean_error"] == pytest.approx(errors[rank::3].mean().item(), abs=1e-3)


@pytest.mark.parametrize("family", [tk.MatrixFisher, tk.MixtureHead(3)])
def test_results_outlive_the_buffers_that_they_came_from(family):
    criterion = tk.KSDLoss(family, symmetry=[None, "O"])
    output, ids = 3 * torch.randn(40, criterion.out_features), torch.arange(40) % 2
    p, weight = criterion.density(output), torch.ones(40)
    labels, median = p.sample(), tk.metrics.MedianAngularError()
    region = tk.calibrate(criterion, output, labels, None, ids).region(output, 0.5, ids)
    median.update(p, labels, weight)
    expected = p.log_prob(labels), region.contains(labels), median(p, labels)
    output.normal_(), ids.copy_(1 - ids), weight[:30].zero_()
    assert_close((p.log_prob(labels), region.contains(labels), median.compute()), expected)


def test_a_checkpoint_loads_from_an_open_file(tmp_path):
    module, runner = PoseModule(MLP(17, (4,))), trainer(max_steps=1)
    runner.fit(module, loader(*tk.data.keypoints(8)))
    runner.save_checkpoint(tmp_path / "model.ckpt")
    with (tmp_path / "model.ckpt").open("rb") as file:
        for source in (io.BytesIO((tmp_path / "model.ckpt").read_bytes()), file):
            assert_close(PoseModule.load_from_checkpoint(source).state_dict(), module.state_dict())


@pytest.mark.parametrize(("interval", "validations"), [(3, 4), (5, 2)])
def test_a_plateau_schedule_steps_once_for_each_validation_by_steps(interval, validations):
    module = PoseModule(MLP(17, (4,)), scheduler=torch.optim.lr_scheduler.ReduceLROnPlateau)
    runner = trainer(max_epochs=3, check_val_every_n_epoch=None, val_check_interval=interval)
    runner.fit(module, loader(*tk.data.keypoints(32)), loader(*tk.data.keypoints(8)))
    assert runner.lr_scheduler_configs[0].scheduler.last_epoch == validations
