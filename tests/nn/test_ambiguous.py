"""Ambiguous poses from end to end: the solids, their metrics, tests, pictures and Lightning."""

import math

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch import nn
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import binomial_margin, rotations, turn
from tests.lightning.test_lightning import loader, trainer
from tests.mixtures import SPACES, criterion_on, fit, fitted, random_output, sharpened
from torch_ksd import metrics, plots
from torch_ksd.data.tasks.solids import render_solid
from torch_ksd.geometry.symmetry_table import SymmetryTable
from torch_ksd.lightning import CalibrationFit, PoseModule, SolidsDataModule
from torch_ksd.networks import MLP, ConvNet

# Each solid's number of equivalent poses, and its surface area inside the unit sphere.
SOLIDS = {
    "tetrahedron": (12, 8 / 3**0.5),
    "cube": (24, 8.0),
    "icosahedron": (60, 5 * 3**0.5 / math.sin(2 * math.pi / 5) ** 2),
    "cone": (360, math.pi * 0.8 * (0.8 + math.hypot(0.8, 1.6))),
    "cylinder": (720, 2 * math.pi * 0.6 * (0.6 + 1.6)),
}


@pytest.mark.parametrize("name", SOLIDS)
@pytest.mark.sampled(3)
def test_a_solid_has_its_symmetry_and_its_area(name):
    group, R = SymmetryTable(tk.data.solid_symmetry(name)).listed(0), rotations(200)
    images = render_solid(name, R, 24)
    copies = render_solid(name, R @ group[torch.randint(len(group), (200,))], 24)
    assert len(group) == SOLIDS[name][0]
    assert (images - copies).abs().mean() < 1e-4 < (images - images.roll(1, 0)).abs().mean() / 100
    # Cauchy: a convex body's mean shadow is a quarter of its surface, and the picture's area is 4.
    shadows = (render_solid(name, R, 96) > 0.1).float().mean((1, 2))
    assert shadows.mean().item() == pytest.approx(SOLIDS[name][1] / 16, rel=0.05)


@pytest.mark.parametrize(
    ("name", "copy"), [("tetrahedron", (math.pi, 0, 0)), ("cylinder", (0, 0, 2))]
)
def test_a_mark_breaks_the_symmetry_only_when_it_is_seen(name, copy):
    R = rotations(300)
    one, other = (render_solid(f"marked {name}", x, 24) for x in (R, R @ turn(*copy)))
    assert 0.05 < ((one - other).abs().amax((1, 2)) < 0.01).float().mean() < 0.6


def test_a_picture_turns_with_its_label():
    R = rotations(5)
    turned = render_solid("cone", turn(0, 0, math.pi / 2) @ R, 24) > 0
    assert (turned != (render_solid("cone", R, 24) > 0).rot90(1, (1, 2))).sum() <= 5


@pytest.mark.parametrize("declared", [None, "C2"])
@pytest.mark.slow
def test_a_network_learns_modes_that_depend_on_its_input(declared):
    """Key points of a body whose labels are turned at random about its two-fold axis."""
    group = tk.Symmetry("C2").rotations.float()
    criterion = tk.KSDLoss(tk.MixtureHead(32), symmetry=declared)
    network = MLP(17, (64, 64), criterion.out_features)
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, 600)
    for _ in range(600):
        inputs, R = tk.data.keypoints(128)
        optimizer.zero_grad()
        criterion(network(inputs), R @ group[torch.randint(2, (128,))]).backward()
        optimizer.step()
        schedule.step()
    inputs, R = tk.data.keypoints(300)
    p = criterion.density(network(inputs).detach())
    recall = metrics.Recall(30, symmetry="C2")(p, R).item()
    assert recall == pytest.approx(0.5 if declared else 1, abs=0.15)
    assert metrics.angular_error(p, R, "C2").median() < 12
    assert metrics.LogLikelihood(symmetry=declared)(p, R) > 5  # a ring through both has about 4


@pytest.mark.slow
def test_too_few_components_show_in_their_use():
    group, shares = tk.Symmetry("T").rotations.float(), []
    labels = tk.MatrixFisher(400 * rotations(dtype=torch.float32) @ group).sample(100).flatten(0, 1)
    for count in (12, 96):
        criterion = criterion_on("rotations", count)
        p = criterion.density(fit(criterion, labels))
        shares.append(metrics.ComponentsInUse()(p, labels[0]))
    assert shares[1] < 0.5 < 0.7 < shares[0]
    assert_close(p.modes(13).masses, torch.tensor([1 / 12] * 12 + [0]), atol=0.025, rtol=0)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.sampled(3)
def test_metrics_of_a_prediction_with_two_known_modes(space):
    criterion, output, labels = fitted(space)
    p, truth = criterion.density(output.expand(600, -1)), SPACES[space].centres.float()
    labels, sets = labels[::5], truth.expand(600, *truth.shape)
    assert metrics.TopKAccuracy(1)(p, labels) == pytest.approx(0.7)
    assert metrics.TopKAccuracy(2)(p, labels) == 1
    part = p.rotation.log_prob(labels[:, :3, :3]) if space == "poses" else p.log_prob(labels)
    assert_close(metrics.LogLikelihood()(p, labels), part.mean())
    assert abs(metrics.Coverage(0.8)(p, p.sample()) - 0.8) < binomial_margin(0.8, 600)
    p, sets = criterion.density(output.expand(20, -1)), sets[:20]
    mean_length = {"circle": 0.80, "sphere": 1.25}.get(space, 1.60)  # of a standard normal vector
    assert metrics.Spread()(p, sets).item() == pytest.approx(mean_length * 2.86, rel=0.2)
    assert metrics.Recall()(p, sets) == 1


def test_one_mode_of_several_has_a_small_spread_and_a_small_recall():
    R, ids = rotations(30), torch.arange(30) % 2
    p, objects = tk.MatrixFisher(2000 * R), ["O", tk.Symmetry(continuous=True)]
    assert metrics.Recall(symmetry="O")(p, R) == pytest.approx(1 / 24)
    assert metrics.Spread("O")(p, R).item() == pytest.approx(
        math.degrees(1.6 / 4000**0.5), rel=0.05
    )
    ring = 33 / 360  # 15° either way, and two standard deviations
    found = metrics.Recall(symmetry=objects)(p, R, object_id=ids)
    assert found.item() == pytest.approx((1 / 24 + ring) / 2, abs=0.005)
    sets = torch.stack([R, R @ turn(2, 0, 0), torch.full_like(R, torch.nan)], 1)
    assert metrics.Recall()(p, sets, torch.tensor([1.0, 1, 0]).expand(30, 3)) == pytest.approx(0.5)
    assert metrics.Recall(symmetry="O")(tk.MatrixFisher(0 * R), R) < 0.01
    with pytest.raises(TypeError, match="needs densities"):
        metrics.Spread()(R, R)
    for other in (tk.VonMises(torch.zeros(1, 2), 9), tk.Bingham(torch.eye(3)[None])):
        with pytest.raises(ValueError, match="not axes, quaternions or other shapes"):
            metrics.TopKAccuracy()(other, other.mode)


def test_a_symmetric_mixture_is_averaged_over_its_group():
    criterion, R = criterion_on("rotations"), rotations(6)
    p, group = criterion.density(random_output(criterion, 6)), tk.Symmetry("D3").rotations
    expected = p.log_prob(R[:, None] @ group).exp().mean(1).log().mean()
    assert_close(metrics.LogLikelihood(symmetry="D3")(p, R), expected.float())


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.sampled(3)
def test_the_calibration_test_holds_its_level_and_sees_over_confidence(space):
    criterion = criterion_on(space, 6)
    output = sharpened(criterion, random_output(criterion, 150), 50)
    p, wider = (
        criterion.density(output),
        criterion.head.density(criterion.head.tempered(output, 3.0)),
    )
    pvalues = torch.stack([tk.calibration_test(p, x).pvalue for x in p.sample(30).unbind(1)])
    assert abs(pvalues.mean() - 0.5) < binomial_margin(0.5, 3 * 30)  # a uniform's variance is 1/12
    more = criterion.density(output.repeat(6, 1))
    assert tk.calibration_test(more, wider.sample(6).transpose(0, 1).flatten(0, 1)).pvalue < 0.01


def test_the_calibration_test_sees_two_modes_merged_in_one_cell():
    centres = torch.stack([turn(0.1, 0, 0), turn(-0.1, 0, 0)]).float()
    labels = tk.MatrixFisher(5000 * centres).sample(500).transpose(0, 1).flatten(0, 1)
    criterion = criterion_on("rotations", 8)
    p = criterion.density(fit(criterion, labels).expand(len(labels), -1))
    assert p.modes(2).masses[0, 0] > 0.95
    assert tk.calibration_test(p, labels).pvalue < 0.01


@pytest.mark.parametrize("space", ["rotations", "poses", "sphere"])
def test_the_map_puts_each_mode_on_its_true_pose(space):
    criterion, output, labels = fitted(space)
    truth = SPACES[space].centres.float()
    figure = plots.plot_modes(criterion.density(output[None]), truth[None], torch.rand(1, 3, 8, 8))
    _, true, found = (torch.tensor(dots.get_offsets().data) for dots in figure.axes[1].collections)
    assert_close(found, true, atol=0.03, rtol=0)
    assert figure.axes[1].get_title().startswith("2 modes")
    p = criterion.density(output.expand(300, -1))
    for widening, calibrated in [(1.0, True), (9.0, False)]:
        axes = plots.plot_calibration(p, p.tempered(widening).sample()).axes[0]
        levels, covered = max((line.get_data() for line in axes.lines), key=lambda xy: len(xy[0]))
        assert (abs(covered - levels).max() < binomial_margin(0.5, 300)) == calibrated
    shown = plots.plot_distribution(criterion.density(output), labels[:70]).axes[0].collections
    assert 70 in [len(each.get_offsets()) for each in shown]


def test_the_module_logs_what_applies_to_the_solids():
    data = SolidsDataModule(["cube", "cone"], 8, 32, 12, 12, batch_size=16)
    criterion = criterion_on("rotations", 8)
    module = PoseModule(ConvNet(8, hidden=[8], out_features=criterion.out_features), criterion)
    runner = trainer(max_epochs=1)
    with pytest.warns(UserWarning, match="too few for the modes"):
        runner.fit(module, data)
    (logged,) = runner.test(module, data, verbose=False)
    images, labels, equivalents = data.tensors("test")
    p = criterion.density(module(images.clone()).detach())
    symmetry, ids = [tk.data.solid_symmetry(name) for name in data.solids], torch.arange(12) % 2
    errors = metrics.angular_error(p, labels, symmetry, ids)
    assert logged["test_mean_error"] == pytest.approx(errors.mean().item(), abs=0.1)
    assert logged["test_log_likelihood"] == pytest.approx(
        p.log_prob(labels).mean().item(), abs=1e-4
    )
    assert logged["test_spread"] == pytest.approx(metrics.Spread()(p, equivalents).item())
    names = ("recall", "coverage_90", "top5_accuracy_15", "components_in_use")
    assert all(0 <= logged[f"test_{name}"] <= 1 for name in names)


@pytest.mark.filterwarnings("ignore:the mixture spreads")
@pytest.mark.parametrize("smoothing", [0.1, None])
@pytest.mark.parametrize("space", SPACES)
@pytest.mark.sampled(2)
def test_a_module_is_calibrated_saved_restored_and_exported(space, smoothing, tmp_path):
    criterion, inputs = criterion_on(space, 4, smoothing=smoothing), torch.randn(40, 5)
    labels = criterion.density(random_output(criterion, 40).float()).sample(() if smoothing else 3)
    module = PoseModule(MLP(5, [], criterion.out_features), criterion)
    runner = trainer(max_steps=3, callbacks=[CalibrationFit()])
    runner.fit(module, loader(inputs, labels), loader(inputs, labels))
    expected = tk.calibrate(criterion, module(inputs), labels)
    assert_close(module.loss.state_dict(), expected.state_dict(), atol=1e-3, rtol=1e-3)
    assert "test_top5_accuracy_15" in runner.test(module, loader(inputs, labels), verbose=False)[0]
    runner.save_checkpoint(tmp_path / "model.ckpt")
    restored = PoseModule.load_from_checkpoint(tmp_path / "model.ckpt")
    assert_close(restored.loss.state_dict(), module.loss.state_dict())
    restored.export(tmp_path / "model.pt", top_k=2)
    found = torch.jit.load(tmp_path / "model.pt")(inputs)
    assert_close(found, tuple(module.loss.density(module(inputs)).modes(2)), atol=1e-4, rtol=1e-4)


def test_each_checkpoint_holds_the_calibration_of_its_own_weights(tmp_path):
    (inputs, labels), weights = tk.data.keypoints(64), []
    for callbacks in ([], [CalibrationFit(), ModelCheckpoint(tmp_path, save_top_k=-1)]):
        torch.manual_seed(1)
        module = PoseModule(nn.Sequential(nn.Dropout(0.2), nn.Linear(17, 9)), learning_rate=0.1)
        options = {"enable_checkpointing": bool(callbacks), "logger": False, "accelerator": "cpu"}
        runner = pl.Trainer(max_epochs=2, callbacks=callbacks, **options)
        runner.fit(module, loader(inputs, labels), loader(inputs, labels))
        weights.append(module.backbone[1].weight.detach().clone())
    assert_close(*weights)  # so the callback leaves training as it was
    paths = sorted(tmp_path.glob("*.ckpt"))
    assert len(paths) == 2
    for path in paths:
        saved = PoseModule.load_from_checkpoint(path, backbone=module.backbone).eval()
        expected = tk.calibrate(tk.KSDLoss(), saved(inputs), labels).temperature
        assert saved.loss.temperature == pytest.approx(expected, rel=0.02)
    with pytest.warns(UserWarning, match="outdates the loss's calibration"):
        trainer(max_steps=1).fit(saved.train(), loader(inputs, labels))
    assert saved.loss.temperature == 1


def test_the_callback_says_when_the_network_is_useless():
    labels, module = rotations(16).float(), PoseModule(nn.Linear(9, 9), learning_rate=0)
    module.backbone.weight.data = -100 * torch.eye(9)
    data = loader(labels.flatten(1), labels)
    with pytest.warns(UserWarning, match="ran to its limit"):
        trainer(max_epochs=1, callbacks=[CalibrationFit()]).fit(module, data, data)


def test_the_callback_needs_held_out_labels():
    module, data = PoseModule(nn.Linear(17, 9)), loader(*tk.data.keypoints(32))
    with pytest.raises(ValueError, match="needs held-out labels"):
        trainer(max_steps=1, callbacks=[CalibrationFit()]).fit(module, data)
    trainer(max_steps=1, callbacks=[CalibrationFit(dataloader=data)]).fit(module, data)
    assert len(module.loss.calibration.scores) == 32
