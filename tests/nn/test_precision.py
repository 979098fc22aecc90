"""Half precision never rounds a label, never gives NaN in silence, and lets a scaler skip."""

import pytest
import torch
from pytorch_lightning.plugins import MixedPrecision
from torch import nn
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import rotations, value_and_gradient
from tests.lightning.test_lightning import loader, trainer
from torch_ksd.lightning import CalibrationFit, MKSDEModule, PoseModule
from torch_ksd.networks import MLP

FAMILIES = [tk.MatrixFisher, tk.StudentFisher, tk.MixtureHead(4)]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("widened", [False, True])
def test_a_scaler_skips_the_step_in_which_outputs_overflow(family, widened):
    criterion, (inputs, labels) = tk.KSDLoss(family), tk.data.keypoints(8)
    network, scaler = nn.Linear(17, criterion.out_features), torch.amp.GradScaler("cpu", 4.0)
    optimizer = torch.optim.SGD(network.parameters(), 0.01)

    def changes_weights(x):
        before = network.weight.detach().clone()
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            output = network(x)
            value = criterion(output.float() if widened else output, labels)
        scaler.scale(value).backward()
        scaler.step(optimizer)
        scaler.update()
        return not network.weight.equal(before)

    with pytest.warns(UserWarning, match="float16 outputs hold NaN or infinity"):
        assert not changes_weights(inputs.index_fill(0, torch.tensor(3), 1e5))
    assert changes_weights(inputs)
    assert network.weight.isfinite().all()


@pytest.mark.filterwarnings("ignore:the network's float16")
@pytest.mark.parametrize("scripted", [False, True])
def test_an_overflow_taints_its_own_item_unless_that_has_no_weight(scripted):
    criterion = tk.KSDLoss(reduction="none")
    criterion = torch.jit.script(criterion) if scripted else criterion
    output, labels = torch.randn(3, 9).half(), rotations(3).float()
    expected = criterion(output.float(), labels)
    output[1, 4] = torch.inf
    value, gradient = value_and_gradient(criterion, output, labels)
    assert value.isnan().tolist() == gradient.isnan().any(1).tolist() == [False, True, False]
    assert_close(value[::2], expected[::2])
    found = value_and_gradient(criterion, output, labels, torch.tensor([1.0, 0, 1]))
    assert all(part.isfinite().all() for part in found)


def test_a_validation_batch_that_overflows_is_evaluated_in_float32():
    inputs, labels = tk.data.keypoints(16)
    inputs[2] = 3e5
    module = PoseModule(nn.Linear(17, 9))
    (expected,) = trainer().validate(module, loader(inputs, labels), verbose=False)
    runner = trainer(plugins=[MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))])
    with pytest.warns(UserWarning, match="evaluated in float32"):
        (found,) = runner.validate(module, loader(inputs, labels), verbose=False)
    assert found["val_mean_error"] == pytest.approx(expected["val_mean_error"], abs=0.5)


class Sees(PoseModule):
    def training_step(self, batch, batch_idx):
        self.seen = batch
        return super().training_step(batch, batch_idx)


@pytest.mark.parametrize("as_dict", [False, True])
def test_true_bfloat16_rounds_the_inputs_alone(as_dict):
    (inputs, labels), weight = tk.data.keypoints(40), torch.rand(40)
    names = "inputs", "target", "weight"
    batch = dict(zip(names, (inputs, labels, weight), strict=True))
    data = torch.utils.data.DataLoader([batch if as_dict else (*batch.values(),)], None)
    module = Sees(MLP(17, (8,)))
    runner = trainer(precision="bf16-true", max_epochs=1, callbacks=[CalibrationFit()])
    runner.fit(module, data, data)
    seen = list(module.seen.values() if as_dict else module.seen)
    assert_close(seen, [inputs.bfloat16(), labels, weight], atol=0, rtol=0)
    due = tk.calibrate(tk.KSDLoss(), module(inputs.bfloat16()), labels, weight)
    assert_close(module.loss.calibration.scores, due.calibration.scores)
    assert runner.precision_plugin.convert_input(labels).dtype == torch.bfloat16  # as it was


def test_true_bfloat16_leaves_an_estimators_points_alone():
    x, module = tk.MatrixFisher(3000 * torch.eye(3)).sample(64), MKSDEModule()
    trainer(precision="bf16-true", max_epochs=1).fit(module, loader(x))
    assert_close(module.density.F.float(), tk.mksde(tk.MatrixFisher, x).density.F)


@pytest.mark.parametrize(
    ("optimizer", "scale", "cause"),
    [(None, 1, "eps rounds to zero"), (lambda p: torch.optim.SGD(p, 0.01), 1e5, "overflowed")],
)
@pytest.mark.filterwarnings("ignore:the network's float16")
def test_true_float16_stops_before_it_spoils_the_weights(optimizer, scale, cause):
    module, (inputs, labels) = PoseModule(MLP(17, (8,)), optimizer=optimizer), tk.data.keypoints(16)
    with pytest.raises(ValueError, match=f"16-true.*{cause}"):
        trainer(precision="16-true", max_epochs=1).fit(module, loader(scale * inputs, labels))
    assert all(weight.isfinite().all() for weight in module.parameters())


def test_labels_in_half_precision_are_warned_of():
    with pytest.warns(UserWarning, match="rounded the labels"):
        tk.KSDLoss()(torch.randn(4, 9), rotations(4).bfloat16())


@pytest.mark.parametrize("name", ["MeanAngularError", "MedianAngularError", "AngularAccuracy"])
def test_only_set_dtype_changes_a_metrics_precision(name):
    x, y = rotations(2, 10)
    metric = getattr(tk.metrics, name)().set_dtype(torch.float64).half()
    assert metric(x, y).dtype == metric.compute().dtype == torch.float64
