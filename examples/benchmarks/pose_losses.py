"""Train the same network with `KSDLoss`, the matrix Fisher likelihood and a chordal loss.

python examples/benchmarks/pose_losses.py [--imu FOLDER] [--mesh FILE] [--tasks ...] [--quick]

For one seed, the three losses share the initial weights, the batches and the optimiser.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from baselines import Chordal, FisherLikelihood
from scipy.stats import spearmanr
from torch import Tensor, nn

import torch_ksd as tk
from torch_ksd import metrics
from torch_ksd.lightning import DepthDataModule, IMUDataModule, KeypointDataModule
from torch_ksd.networks import MLP, ConvNet

Split = tuple[Tensor, Tensor]
TASKS = ["keypoints", "depth", "imu", "wrong-labels", "symmetric"]
CHECKPOINTS = 20


def load(task: str, options: argparse.Namespace) -> tuple[list[Split], Callable[[], nn.Module]]:
    """The train, validation and test splits, and the task's network."""
    sizes = {"train_size": 256, "val_size": 64, "test_size": 64} if options.quick else {}
    if task == "imu":
        splits = map(IMUDataModule(options.imu).tensors, ("train", "val", "test"))
        return [(x[w > 0], y[w > 0]) for x, y, w in splits], partial(MLP, 15)
    if task == "depth":
        data, network = DepthDataModule(options.mesh, **sizes), ConvNet
    elif task == "symmetric":
        data, network = DepthDataModule(shape="table", **sizes), ConvNet
    else:
        data = KeypointDataModule(wrong_labels=0.1 * (task == "wrong-labels"), **sizes)
        network = partial(MLP, 17)
    return [data.tensors(split) for split in ("train", "val", "test")], network


def train(network: nn.Module, loss: nn.Module, data: Split, steps: int) -> Iterator[int]:
    """Train, and pause at each checkpoint."""
    inputs, labels = data
    optimizer = torch.optim.Adam(network.parameters(), 2e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(1, steps + 1):
        rows = torch.randint(len(inputs), (128,))
        optimizer.zero_grad()
        loss(network(inputs[rows]), labels[rows]).backward()
        optimizer.step()
        schedule.step()
        if step % (steps // CHECKPOINTS) == 0:
            yield step


def run(
    network: nn.Module, loss: nn.Module, splits: list[Split], symmetry: str | None, steps: int
) -> list[float]:
    """Test errors, coverage and log-likelihood, and how well the loss ranks the checkpoints."""
    data, val, test = splits
    likelihood, history = metrics.LogLikelihood(symmetry=symmetry), []
    for _ in train(network, loss, data, steps):
        with torch.no_grad():
            output = network(val[0])
            history.append((loss(output, val[1]).item(), -likelihood(output, val[1]).item()))
    with torch.no_grad():
        output = network(test[0])
    measures = (
        metrics.MeanAngularError,
        metrics.MedianAngularError,
        metrics.Coverage,
        metrics.LogLikelihood,
    )
    values = [measure(symmetry=symmetry)(output, test[1]).item() for measure in measures]
    return [*values, spearmanr(history).statistic]


def row(task: str, name: str, runs: np.ndarray, reference: np.ndarray) -> str:
    mean, spread = runs.mean(0), runs.std(0, ddof=1)
    cells = [f"{mean[i]:.2f} ± {spread[i]:.2f}" for i in (0, 1)]
    cells.append("{:.3f} / {:.3f}".format(*(mean / reference.mean(0))[:2]))
    if name == "chordal":  # which predicts no density
        cells += [""] * 3
    else:
        cells += [f"{mean[2]:.1%}", f"{mean[3]:.2f}", f"{runs[:, 4].min():.2f}"]
    return "| " + " | ".join([task, name, *cells]) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--imu", help="the folder of BROAD recordings")
    parser.add_argument("--mesh", help="an object for the depth task, in place of the built-in one")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    steps, seeds = (CHECKPOINTS, 2) if options.quick else (4000, 3)
    print("| Task | Loss | Mean error (°) | Median (°) | Ratios to likelihood | 90% regions cover "
          "| Log-likelihood | Least Spearman |\n" + "|---" * 8 + "|")  # fmt: skip
    for task in options.tasks:
        if task == "imu" and options.imu is None:
            print("| imu | skipped: pass --imu FOLDER |")
            continue
        splits, network = load(task, options)
        symmetry = "C4" if task == "symmetric" else None
        group = tk.Symmetry(symmetry).rotations.float() if symmetry else None
        losses = {
            "likelihood": FisherLikelihood(group),
            "KSDLoss": tk.KSDLoss(symmetry=symmetry),
            "chordal": Chordal(group),
        }
        results = {}
        for name, loss in losses.items():
            runs = []
            for seed in range(seeds):
                torch.manual_seed(seed)
                runs.append(run(network(), loss, splits, symmetry, steps))
            results[name] = np.array(runs)
            print(row(task, name, results[name], results["likelihood"]), flush=True)


if __name__ == "__main__":
    main()
