"""Two gloo processes on loopback against one process."""

import os
import socket
import subprocess
import sys

import pytest
import pytorch_lightning as pl
import torch
from torch import distributed as dist
from torch import multiprocessing
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import diag, rotations
from tests.lightning.test_lightning import trainer
from tests.spaces import SPACES
from torch_ksd.lightning import CalibrationFit, KeypointDataModule, PoseModule
from torch_ksd.networks import MLP

# The space, the method, the shards' sizes, and whether the points and the width need gradients.
CASES = [
    ("SO3", "auto", (900, 300), False),
    ("SO3", "auto", (30, 0), True),
    ("spd", "tiled", (200, 500), False),
    ("spd", "tiled", (200, 300), True),
    ("SO2", "linear", (3000, 6000), False),
    ("SO2", "linear", (3000, 6000), True),
]


def evaluate(case, rank):
    """With `rank` None, on the whole sample in one process."""
    name, method, sizes, everything = case
    torch.manual_seed(0)
    space = SPACES[name]
    p, x, weights = space.density(), space.points(sum(sizes)), torch.rand(sum(sizes)).double()
    scale, tau = (torch.ones((), dtype=torch.float64) for _ in range(2))
    if rank is not None:
        x, weights = x.split(sizes)[rank].clone(), weights.split(sizes)[rank].clone()
    inputs = [t.requires_grad_() for t in ([scale, tau, x, weights] if everything else [scale])]
    q = tk.Density(p.manifold, lambda x: scale * p.unnormalized_log_prob(x))
    function = tk.ksd_squared if rank is None else tk.distributed_ksd_squared
    value = function(q, x, weights, tk.GaussianKernel(tau), "U", method)
    return [value.detach(), *torch.autograd.grad(value, inputs)]


def stream(batches):
    metric = tk.metrics.KSDSquared(tk.MatrixFisher(diag(3, 2, 1)))
    for batch in batches:
        metric.update(batch)
    return metric.compute()


def worker(rank, folder, x):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = socket.if_nameindex()[0][1]  # the loopback interface
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    results = {"cases": [evaluate(case, rank) for case in CASES]}
    results["streams"] = [stream(x.split([70, 30])[rank].split(25)), stream([x] * rank)]
    try:
        tk.distributed_ksd_squared(tk.Uniform(tk.SO(3)), x[:, : 3 - rank])
    except ValueError as error:
        results["error"] = str(error)
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder, x = tmp_path_factory.mktemp("ranks"), rotations(100)
    multiprocessing.spawn(worker, (folder, x), nprocs=2)
    return x, [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("number", range(len(CASES)))
@pytest.mark.slow
def test_unequal_shards_give_the_value_and_gradients_of_one_process(ranks, number):
    expected = evaluate(CASES[number], None)
    for rank, results in enumerate(ranks[1]):
        own = [t.split(CASES[number][2])[rank] if t.dim() else t for t in expected]
        assert_close(results["cases"][number], own)


def test_the_metric_counts_pairs_across_batches_and_processes_even_an_idle_one(ranks):
    x, results = ranks
    expected = tk.ksd_squared(tk.MatrixFisher(diag(3, 2, 1)), x)
    assert_close([result["streams"] for result in results], [[expected] * 2] * 2)


def test_one_bad_shard_raises_on_every_process(ranks):
    assert all(result["error"].startswith("on rank 1: x has shape") for result in ranks[1])


def test_the_metric_takes_weights_and_starts_again_after_reset():
    p, x, weights = tk.MatrixFisher(diag(3, 2, 1).float()), rotations(50).float(), torch.rand(50)
    metric = tk.metrics.KSDSquared(p, tk.IMQKernel(), "U")
    x[:12], weights[:12] = torch.nan, 0
    for batch in zip(x.split(10), weights.split(10), strict=True):
        metric.update(*batch)
    assert_close(metric.compute(), tk.ksd_squared(p, x, weights, tk.IMQKernel(), "U"))
    metric.reset()
    metric.update(x[-1:])
    assert metric.compute().isnan()


class SaveEachRank(pl.Callback):
    def __init__(self, folder):
        self.folder = folder

    def on_train_end(self, trainer, module):
        torch.save(
            (module.state_dict(), trainer.callback_metrics["val_loss"]),
            self.folder / f"{trainer.global_rank}.pt",
        )


@pytest.mark.slow
def test_pose_training_under_ddp_ends_with_equal_parameters(tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_nameindex()[0][1])
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    module = PoseModule(MLP(17, [16]))
    before = module.backbone.layers[0].weight.detach().clone()
    runner = trainer(
        strategy="ddp_spawn",
        devices=2,
        max_epochs=2,
        callbacks=[CalibrationFit(), SaveEachRank(tmp_path)],
    )
    runner.fit(module, KeypointDataModule(train_size=1000, val_size=100))
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert_close(first, second, atol=0, rtol=0)
    assert not torch.equal(first[0]["backbone.layers.0.weight"], before)
    assert len(module.loss.calibration.scores) == 100  # the labels of both processes


FORKED = """
import signal, sys, torch, torch_ksd as tk

def run(rank):
    signal.alarm(60)  # which ends a process that hangs
    torch.distributed.init_process_group("gloo", "file://" + sys.argv[1], world_size=2, rank=rank)
    metric = tk.metrics.MedianAngularError()
    if rank == 0:
        metric.update(*tk.SO(3).random(2, 8, 3, 3, dtype=torch.float64))
    assert metric.compute().isfinite()

torch.set_num_threads(2)
torch.randn(1000, 1000).exp()  # starts a pool of threads, which a forked process waits for in vain
torch.multiprocessing.start_processes(run, nprocs=2, start_method="fork")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forking is for Linux")
@pytest.mark.slow
def test_a_median_is_joined_across_forked_processes_of_which_one_is_idle(tmp_path):
    settings = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, "-c", FORKED, tmp_path / "store"], env=settings, check=True)
