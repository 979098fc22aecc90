import socket
import subprocess
import sys

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.cli.test_cli import _work_in, fit  # noqa: F401
from tests.helpers import ROOT
from tests.inference.test_mksde import Energy
from tests.lightning.test_lightning import trainer
from torch_ksd.cli import main
from torch_ksd.lightning import (
    KSDEMModule,
    MKSDEModule,
    PointsDataModule,
    RotationClustersDataModule,
)

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")


def data():
    return RotationClustersDataModule(separation=1.3, size=501, batch_size=32)  # 451 to train: odd


def by_function(kind):
    x = data().tensors("train")[0]
    if kind is MKSDEModule:
        return tk.mksde(tk.MatrixFisher, x).density
    return tk.ksd_em(tk.MatrixFisher, x, generator=torch.Generator().manual_seed(0)).density


def parameters(p):
    return torch.stack([part.F for part in getattr(p, "components", [p])])


class SaveAt(pl.Callback):
    def __init__(self, path, epoch=None):
        self.path, self.epoch = path, epoch

    def on_train_epoch_end(self, trainer, module):
        if self.epoch in (None, trainer.current_epoch):
            trainer.save_checkpoint(self.path)


@pytest.mark.parametrize("devices", [1, 2])
@pytest.mark.parametrize("kind", [MKSDEModule, KSDEMModule])
@pytest.mark.slow
def test_small_batches_end_at_the_functions_answer(kind, devices, tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_nameindex()[0][1])
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    strategy = "ddp_spawn" if devices == 2 else "auto"
    module, path = kind(), tmp_path / "end.ckpt"
    trainer(max_epochs=50, devices=devices, strategy=strategy, callbacks=[SaveAt(path)]).fit(
        module, data()
    )
    assert torch.load(path)["epoch"] < 49
    for each in (module, kind.load_from_checkpoint(path)):
        assert each.converged
        # The standard errors of these entries are about 0.5.
        assert_close(parameters(each.density), parameters(by_function(kind)), atol=0.01, rtol=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: KSDEMModule(steps_per_epoch=2),
        lambda: MKSDEModule(Energy(), tk.SO(3), steps_per_epoch=10),
    ],
)
def test_a_resumed_run_ends_where_an_unbroken_one_does(make, tmp_path):
    unbroken, resumed, path = make(), make(), tmp_path / "early.ckpt"
    trainer(max_epochs=4, callbacks=[SaveAt(path, 0)]).fit(unbroken, data())
    assert not torch.load(path)["state_dict"]["_extra_state"]["converged"]
    trainer(max_epochs=4).fit(resumed, data(), ckpt_path=path, weights_only=True)
    x = data().tensors("val")[0].to(resumed.density.dtype)
    assert_close(resumed.density.score(x), unbroken.density.score(x))


KILLED = """
import os, sys
from tests.lightning.test_estimator_modules import *

class Kill(SaveAt):
    def on_train_batch_start(self, trainer, module, batch, index):
        if (trainer.current_epoch, index) == (2, 5):
            os.kill(os.getpid(), 9)

trainer(max_epochs=4, callbacks=[Kill(sys.argv[1])]).fit(KSDEMModule(steps_per_epoch=2), data())
"""


@pytest.mark.slow
def test_a_run_that_is_killed_inside_an_epoch_resumes_to_the_same_end(tmp_path):
    path = tmp_path / "last.ckpt"
    assert subprocess.run([sys.executable, "-c", KILLED, path], cwd=ROOT).returncode != 0
    assert torch.load(path)["epoch"] == 1
    unbroken, resumed = KSDEMModule(steps_per_epoch=2), KSDEMModule(steps_per_epoch=2)
    trainer(max_epochs=4).fit(unbroken, data())
    trainer(max_epochs=4).fit(resumed, data(), ckpt_path=path, weights_only=True)
    assert_close(parameters(resumed.density), parameters(unbroken.density))


@pytest.mark.parametrize("name", ["mksde", "ksd_em"])
def test_each_config_fits_and_tests(name, capsys):
    config, checkpoint = fit(name, "--data.size=300")
    main(["test", config, checkpoint.replace("best", "last")])
    assert "test_log_likelihood" in capsys.readouterr().out


def test_points_come_from_a_file(tmp_path):
    x = data().points
    np.save(tmp_path / "x.npy", x.numpy())
    assert_close(PointsDataModule(tmp_path / "x.npy", val_fraction=0).tensors("train")[0], x)
    np.savetxt(tmp_path / "q.csv", tk.matrix_to_quaternion(x, "xyzw"), delimiter=";")
    assert_close(PointsDataModule(tmp_path / "q.csv", options={"order": "xyzw"}).points.float(), x)
    (tmp_path / "bad.pt").write_text("junk")
    with pytest.raises(ValueError, match=r"not a readable \.pt"):
        PointsDataModule(tmp_path / "bad.pt")
