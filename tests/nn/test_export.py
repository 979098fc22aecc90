import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor, nn
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import (
    SIGMAS,
    awkward_parameters,
    diag,
    fisher_family,
    rotations,
    value_and_gradient,
    z_scores,
)
from torch_ksd.networks import MLP

OBJECTS = [None, "C4", tk.Symmetry("D1", continuous=True)]


class OwnHead(tk.Head):
    def density(self, input):
        return fisher_family(input)

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        return input.view(-1, 1, 3, 3).expand_as(x)

    def mode(self, input: Tensor) -> Tensor | None:
        return tk.nearest_rotation(input.view(-1, 3, 3))


CASES = {
    "tuned": {},
    "objects": {"symmetry": OBJECTS},
    "so4": {"manifold": tk.SO(4)},
    "sets": {"smoothing": None, "kernel": tk.IMQKernel()},
    "own head": {"family": OwnHead(tk.SO(3))},
}


def batch(case, size):
    n = 4 if case == "so4" else 3
    shape = (size, 5) if case == "sets" else (size,)
    target, weight = rotations(*shape, n=n, dtype=torch.float32), torch.rand(shape) + 0.1
    target[1:2], weight[1:2] = math.nan, 0
    ids = (torch.arange(size) % 3,) if case == "objects" else ()
    return (5 * torch.randn(size, n * n), target, weight, *ids)


@pytest.mark.parametrize("suffix", [".pt", ".pt2"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.sampled(5)
def test_a_saved_loss_gives_the_same_value_and_gradient_at_any_batch_size(case, suffix, tmp_path):
    loss, path = tk.KSDLoss(**CASES[case]), tmp_path / f"loss{suffix}"
    tk.export_model(loss, path, batch(case, 1))
    loaded = torch.jit.load(path) if suffix == ".pt" else torch.export.load(path).module()
    for size in (1, 3, 9, 9):  # TorchScript optimises a graph after it has profiled it
        arguments = batch(case, size)
        assert_close(value_and_gradient(loaded, *arguments), value_and_gradient(loss, *arguments))
    arguments[1][0] *= 0.21
    with pytest.raises((RuntimeError, torch.jit.Error), match="not on SO"):
        loaded(*arguments)


@pytest.mark.parametrize("case", ["tuned", "so4", "sets"])
def test_a_scripted_loss_ignores_autocast(case):
    loss, arguments = tk.KSDLoss(**CASES[case]), batch(case, 6)
    scripted = torch.jit.script(loss)
    for enabled in [False] * 3 + [True] * 3:
        with torch.autocast("cpu", torch.bfloat16, enabled):
            value = scripted(*arguments)
        assert_close(value, loss(*arguments))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_loss_compiles_as_one_graph(case):
    torch.compiler.reset()
    loss = tk.KSDLoss(**CASES[case])
    backend = "inductor" if case == "tuned" else "aot_eager"
    compiled, arguments = torch.compile(loss, fullgraph=True, backend=backend), batch(case, 6)
    assert_close(value_and_gradient(compiled, *arguments), value_and_gradient(loss, *arguments))
    arguments[1][0] *= 0.21
    with pytest.raises(RuntimeError, match="not on SO"):
        value_and_gradient(compiled, *arguments)


def test_a_weighted_loss_traces_with_no_break_in_its_graph():
    torch.compiler.reset()
    loss, arguments = tk.KSDLoss(), batch("tuned", 6)
    assert_close(torch.compile(loss, fullgraph=True, backend="eager")(*arguments), loss(*arguments))


@pytest.mark.parametrize("width", [None, 9])
def test_a_head_whose_class_gives_its_width_can_be_scripted(width):
    head = type("Wide", (OwnHead,), {"out_features": width})(tk.SO(3))
    predictor, x = tk.Predictor(torch.nn.Identity(), tk.KSDLoss(head)), torch.randn(3, 9)
    assert_close(torch.jit.script(predictor)(x), predictor(x))


@pytest.mark.parametrize("case", ["tuned", "objects", "so4", "own head"])
@pytest.mark.sampled(4)
def test_the_predictor_scripts_exports_and_compiles(case, tmp_path):
    torch.compiler.reset()
    loss = tk.KSDLoss(**CASES[case])
    predictor = tk.Predictor(MLP(4, [8], 16 if case == "so4" else 9), loss)
    arguments = (10 * torch.randn(7, 4), *batch(case, 7)[3:])
    tk.export_model(predictor, tmp_path / "a.pt")
    tk.export_model(predictor, tmp_path / "a.pt2", arguments)
    expected = predictor(*arguments)
    assert_close(expected[0], loss.density(predictor.backbone(arguments[0]), *arguments[1:]).mode)
    assert predictor.training
    for module in [
        torch.jit.load(tmp_path / "a.pt"),
        torch.export.load(tmp_path / "a.pt2").module(),
        torch.compile(predictor, fullgraph=True, backend="aot_eager"),
    ]:
        assert_close(module(*arguments), expected, atol=1e-4, rtol=1e-4)


def test_the_predicted_covariance_is_that_of_the_body_frame_error():
    F = rotations() @ diag(900, 300, -100) @ rotations()
    (mode,), (covariance,) = tk.Predictor(nn.Identity())(F[None])
    draws = tk.MatrixFisher(F).sample((20_000,))
    errors = torch.tensor(Rotation.from_matrix(mode.T @ draws).as_rotvec())
    assert z_scores(errors[:, :, None] * errors[:, None], covariance).max() < SIGMAS
    assert_close(tk.Predictor(nn.Identity())(torch.zeros(1, 9))[1][0], 2 * torch.eye(3))


def test_a_failed_export_says_why_and_keeps_the_old_file(tmp_path):
    path = tmp_path / "loss.pt"
    path.write_text("old")
    with pytest.raises(TypeError, match=r"subclass torch_ksd\.Head"):
        tk.export_model(tk.KSDLoss(fisher_family), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_importing_is_quiet_light_and_changes_no_setting():
    program = """
import sys, torch
def settings():
    return (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(),
            torch.get_float32_matmul_precision(), torch.get_rng_state().tolist())
before = settings()
import torch_ksd
assert settings() == before
assert not {"pytorch_lightning", "lightning", "matplotlib"} & set(sys.modules)
"""
    run = subprocess.run(
        [sys.executable, "-Walways", "-c", program], capture_output=True, text=True
    )
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")


def test_a_continuous_axis_is_reported_as_unknown_by_any_family():
    loss = tk.KSDLoss(fisher_family, symmetry=tk.Symmetry(continuous=True))
    covariance = tk.Predictor(nn.Identity(), loss)(50 * torch.eye(3).view(1, 9))[1]
    assert_close(covariance[0].diagonal(), torch.tensor([0.01, 0.01, 2]), atol=1e-3, rtol=0)


def test_the_predictor_takes_several_batch_axes_and_names_a_bad_output():
    predictor, output = tk.Predictor(nn.Identity()), torch.randn(2, 5, 9)
    assert_close(predictor(output)[1].flatten(0, 1), predictor(output.flatten(0, 1))[1])
    output[1, 2] = math.nan
    with pytest.raises(ValueError, match=r"output\[1, 2\] holds NaN"):
        predictor(output)


@pytest.mark.slow
def test_an_example_may_skip_an_argument(tmp_path):
    loss = tk.KSDLoss(symmetry=OBJECTS)
    arguments = torch.randn(3, 9), rotations(3).float(), None, torch.arange(3)
    tk.export_model(loss, tmp_path / "loss.pt2", arguments)
    assert_close(torch.export.load(tmp_path / "loss.pt2").module()(*arguments), loss(*arguments))


RUN_ONNX = """
import sys, numpy, onnxruntime
session = onnxruntime.InferenceSession("model.onnx")
numpy.savez("found.npz", *session.run(None, dict(numpy.load("inputs.npz"))))
assert "torch" not in sys.modules
"""


@pytest.mark.parametrize("kind", ["poses", "modes"])
@pytest.mark.sampled(2)
def test_onnxruntime_gives_the_predictors_output_where_torch_is_absent(kind, tmp_path):
    """examples/benchmarks/onnx_agreement.py does the same for every head."""
    pytest.importorskip("onnxruntime")
    if kind == "poses":
        predictor = tk.Predictor(nn.Identity(), tk.KSDLoss(tk.RotationTranslation))
        rank_one = (torch.randn(9, 3, 1) * torch.randn(9, 1, 3)).flatten(1)
        F = torch.cat([torch.randn(9, 9), 30 * rank_one, 1e6 * rank_one, 1e9 * torch.randn(9, 9)])
        output = torch.cat([F, torch.randn(36, 9)], 1)
    else:
        predictor = tk.TopKPredictor(nn.Identity(), tk.KSDLoss(tk.MixtureHead(8, tk.Torus())), 3)
        output = torch.cat([torch.randn(9, 36), 1e6 * torch.randn(9, 36)])
    output[0] = 0
    tk.export_model(predictor, tmp_path / "model.onnx", output[:1])
    np.savez(tmp_path / "inputs.npz", input=torch.cat([output, math.nan * output[:1]]))
    subprocess.run([sys.executable, "-c", RUN_ONNX], cwd=tmp_path, check=True)
    found = [torch.from_numpy(each) for each in np.load(tmp_path / "found.npz").values()]
    assert_close([each[:-1] for each in found], list(predictor(output)), atol=1e-4, rtol=1e-4)
    assert all(each[-1].isnan().all() for each in found)


def test_a_mode_that_is_one_of_many_is_still_a_mode():
    F = awkward_parameters(torch.float64)
    mode = tk.Predictor(nn.Identity())(F)[0]
    assert_close((F * mode).sum((1, 2)), (F * tk.nearest_rotation(F)).sum((1, 2)))
    assert_close(mode.det(), torch.ones(len(F)).double())


class Unscriptable(nn.Module):
    def __init__(self, branches):
        super().__init__()
        self.layer, self.branches = nn.Linear(4, 9), branches

    def forward(self, *inputs):
        return {"out": self.layer(inputs[0]) * (2 if self.branches and inputs[0].sum() < 0 else 1)}


def test_a_backbone_that_cannot_be_scripted_is_traced_and_checked(tmp_path):
    predictor, path, x = tk.Predictor(Unscriptable(False)), tmp_path / "model.pt", torch.rand(6, 4)
    with pytest.raises(ValueError, match="must be traced: pass `example`"):
        tk.export_model(predictor, path)
    tk.export_model(predictor, path, x[:1])
    assert_close(torch.jit.load(path)(x), predictor(x))
    with pytest.raises(ValueError, match="its trace is wrong"):
        tk.export_model(tk.Predictor(Unscriptable(True)), path, x)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(ImportError, match=r"\.\[onnx\]"):
        tk.export_model(tk.Predictor(nn.Identity()), tmp_path / "model.onnx", torch.zeros(1, 9))


@pytest.mark.parametrize("suffix", ["pt", "pt2"])
@pytest.mark.parametrize("family", [tk.StudentFisher, tk.MixtureHead(5, tk.SE(3))])
@pytest.mark.sampled(3)
def test_an_exported_model_takes_a_frame_with_no_detections(family, suffix, tmp_path):
    loss, path = tk.KSDLoss(family), tmp_path / f"model.{suffix}"
    model = tk.TopKPredictor(nn.Linear(4, loss.out_features), loss, 2)
    tk.export_model(model, path, torch.randn(3, 4))
    loaded = torch.jit.load(path) if suffix == "pt" else torch.export.load(path).module()
    assert_close(loaded(torch.zeros(0, 4)), model(torch.zeros(0, 4)))


@pytest.mark.slow
def test_onnx_gives_nan_for_an_object_that_it_does_not_know(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    loss = tk.KSDLoss(tk.MixtureHead(3), symmetry={4: tk.Symmetry(continuous=True), 7: None})
    model, x = tk.TopKPredictor(nn.Identity(), loss, 2), torch.randn(3, loss.out_features)
    tk.export_model(model, tmp_path / "model.onnx", (x, torch.tensor([4, 7, 4])))
    session = runtime.InferenceSession(tmp_path / "model.onnx")
    found = session.run(None, {"input": x.numpy(), "object_id": np.array([7, 5, 4])})
    for part, expected in zip(found, model(x, torch.tensor([7, 7, 4])), strict=True):
        assert np.isnan(part[1]).all()
        assert_close(torch.tensor(part[::2]), expected[::2], atol=1e-4, rtol=1e-4)


def test_a_compiled_loss_takes_the_labels_that_geoopt_draws():
    loss, output = tk.KSDLoss(tk.VonMisesFisher), torch.randn(4, 3)
    labels = loss.manifold.random(4, 3)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_close(compiled(output, labels), loss(output, labels))
