import subprocess
import sys

import pytest
import torch
import yaml
from matplotlib.image import imread
from torch.testing import assert_close

from tests.helpers import ROOT, imu_text
from torch_ksd.cli import main
from torch_ksd.lightning import IMUDataModule, PoseModule
from torch_ksd.metrics import MedianAngularError
from torch_ksd.nn.heads.matrix_fisher import MatrixFisherHead

QUIET = ["--trainer.enable_progress_bar=false", "--trainer.accelerator=cpu"]
SMALL = ["--data.train_size=64", "--data.val_size=16", "--data.test_size=16"]

DEPLOYED = """
import sys
sys.modules.update(torch_ksd=None, geoopt=None)
import torch
inputs = torch.load("inputs.pt")
path = sys.argv[1]
model = torch.export.load(path).module() if path.endswith(".pt2") else torch.jit.load(path)
torch.save(model(inputs), "outputs.pt")
"""

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")


@pytest.fixture(autouse=True)
def _work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(name, *options):
    main(["fit", f"--config={ROOT}/configs/{name}.yaml", *QUIET, *options])
    run = f"runs/{name}/version_0"
    return [f"--config={run}/config.yaml", f"--ckpt_path={run}/checkpoints/best.ckpt"]


@pytest.mark.parametrize("name", ["keypoints", "depth", "symmetric", "solids", "symsol", "se3"])
@pytest.mark.sampled(5)
def test_each_config_fits_validates_and_tests(name, capsys):
    saved = fit(name, *SMALL, "--trainer.max_epochs=1")
    main(["validate", *saved])
    main(["test", *saved])
    printed = capsys.readouterr().out
    assert "val_median_error" in printed
    assert "test_coverage_90" in printed


@pytest.mark.parametrize(("source", "output"), [("generated", "model.pt2"), ("real", "model.pt")])
@pytest.mark.slow
def test_an_imu_model_predicts_the_same_where_the_library_is_absent(
    source, output, tmp_path, request
):
    if source == "real":
        root = request.getfixturevalue("shared") / "data/broad_imu"
    else:
        root = tmp_path
        for trial in (1, 2, 3, 4, 5, 6, 7, 21):
            (root / f"{trial:02d}_trial.csv").write_text(imu_text(3000 + trial))
    saved = fit("imu", f"--data.root={root}", "--trainer.max_epochs=3")
    main(["predict", *saved])
    main(["export", saved[1], f"--output={output}"])
    data = IMUDataModule(root)
    assert (data.tensors("train")[2] == 0).any()
    module = PoseModule.load_from_checkpoint(saved[1].partition("=")[2])
    assert isinstance(module.loss.head, MatrixFisherHead)
    inputs, labels, weights = data.tensors("test")
    torch.save(inputs, "inputs.pt")
    subprocess.run([sys.executable, "-c", DEPLOYED, output], check=True)
    predicted = torch.load(next(tmp_path.rglob("predictions.pt")))
    assert predicted["index"].tolist() == list(range(len(inputs)))
    expected = predicted["mode"], predicted["covariance"]
    assert_close(torch.load("outputs.pt"), expected, atol=1e-4, rtol=1e-3)
    assert MedianAngularError()(predicted["mode"], labels, weights) < 20


def test_the_last_checkpoint_holds_the_last_step_even_inside_an_epoch():
    fit("keypoints", "--data.train_size=1280", "--data.val_size=16", "--trainer.max_steps=13")
    assert torch.load("runs/keypoints/version_0/checkpoints/last.ckpt")["global_step"] == 13


def test_a_users_backbone_exports_with_its_config(tmp_path, capsys):
    config = yaml.safe_load((ROOT / "configs/keypoints.yaml").read_text())
    linear = {"class_path": "torch.nn.Linear", "init_args": {"in_features": 17, "out_features": 9}}
    symmetry = {"class_path": "torch_ksd.Symmetry", "init_args": {"continuous": True}}
    config["model"]["init_args"]["backbone"] = linear
    config["model"]["init_args"]["loss"]["init_args"].update(
        symmetry=symmetry,
        family="torch_ksd.MatrixFisher",
        manifold={"class_path": "torch_ksd.SO", "init_args": {"n": 3}},
        kernel={"class_path": "torch_ksd.IMQKernel", "init_args": {"beta": 2.0}},
    )
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(config))
    main(["fit", "--config=own.yaml", *QUIET, *SMALL, "--trainer.max_epochs=1"])
    export = ["export", f"--ckpt_path={next(tmp_path.rglob('best.ckpt'))}", "--output=model.pt"]
    with pytest.raises(SystemExit):
        main(export)
    assert "--config" in capsys.readouterr().err
    main([*export, "--config=runs/keypoints/version_0/config.yaml"])
    covariance = torch.jit.load("model.pt")(100 * torch.randn(3, 17))[1]
    assert_close(covariance[:, 2, 2], torch.full((3,), 2.0), atol=1e-3, rtol=0)


def test_the_demo_reports_draws_and_exports_without_overwriting(tmp_path, capsys):
    (tmp_path / "torch-ksd-demo").mkdir()
    main(["demo", "--max-steps", "3"])
    printed = capsys.readouterr()
    assert "mean error" in printed.out
    assert "coverage" in printed.out
    assert "3/3" in printed.err
    folder = tmp_path / "torch-ksd-demo-2"
    assert "24 poses found" in printed.out
    assert all(
        imread(folder / name).std() > 0.05 for name in ("poses.png", "modes.png", "fused.png")
    )
    assert "the product of both" in printed.out
    images = torch.rand(2, 1, 24, 24)
    expected = PoseModule.load_from_checkpoint(folder / "model.ckpt").predictor()(images)
    assert_close(torch.jit.load(folder / "model.pt")(images), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["demo", "--max-steps=0"], "positive integer"),
        (["export", "--ckpt_path=absent.ckpt", "--output=m.pt"], "no such checkpoint"),
        (["export", "--ckpt_path=junk", "--output=junk"], "would overwrite"),
        (["export", "--ckpt_path=junk", "--output=m.pt"], "not a readable checkpoint"),
        (["fit", f"--config={ROOT}/configs/imu.yaml"], "no such folder"),
        (["fit", f"--config={ROOT}/configs/depth.yaml", "--data.mesh=a.obj"], "no such file"),
        (["fit", f"--config={ROOT}/configs/depth.yaml", "--model.loss.smoothing=-1"], "smoothing"),
        (["test", f"--config={ROOT}/configs/keypoints.yaml"], "needs --ckpt_path"),
    ],
)
def test_bad_input_ends_with_a_message_not_a_traceback(arguments, message, tmp_path, capsys):
    (tmp_path / "junk").write_text("junk")
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("command", ["demo", "fit"])
def test_the_demo_and_the_configs_train_on_one_thread_and_put_the_number_back(command, monkeypatch):
    class StopError(Exception): ...

    def note(*_):
        raise StopError(torch.get_num_threads())

    monkeypatch.setattr(PoseModule, "training_step", note)
    config = [f"--config={ROOT}/configs/keypoints.yaml", *QUIET, *SMALL]
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    with pytest.raises(StopError, match="1"):
        main([command, *(config if command == "fit" else ["--max-steps=1"])])
    after = torch.get_num_threads()
    torch.set_num_threads(before)
    assert after == 2
    for path in ROOT.glob("configs/*.yaml"):
        first = yaml.safe_load(path.read_text())["trainer"]["callbacks"][0]
        assert first == {"class_path": "torch_ksd.lightning.Threads", "init_args": {"count": 1}}
