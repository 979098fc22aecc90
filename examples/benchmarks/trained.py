"""The trained networks whose predictions the fusion and tracking benchmarks work on."""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from reporting import span, table
from torch import Tensor, nn
from training import Task, load, train

import torch_ksd as tk
from torch_ksd.networks import MLP

TRAINING_TRIALS, TEST_TRIALS = (1, 2, 4, 5, 6, 21), (3, 7, 30)


def recording(folder: Path, trial: int) -> tuple[Tensor, Tensor, Tensor]:
    """The inputs, labels and weights of one BROAD trial's rows in motion."""
    return tk.data.read_imu(next(folder.glob(f"{trial:02}_*.csv")))


def _task(name: str, source: Path | None, quick: bool) -> Task:
    if name == "poses":
        generator = torch.Generator().manual_seed(0)
        splits = [tk.data.pose_keypoints(n, generator) for n in (256 if quick else 50_000, 9, 9)]
        return Task(*splits, partial(MLP, 17), 4_000, 32)
    if name == "imu":
        x, R, weight = map(
            torch.cat, zip(*(recording(source, t) for t in TRAINING_TRIALS), strict=True)
        )
        labelled = x[weight > 0], R[weight > 0]
        return Task(labelled, labelled, labelled, partial(MLP, 15), 4_000, 32, one_cycle=False)
    return load(name, source, quick)


def run_over_seeds(parser: argparse.ArgumentParser, parts: dict[Callable, list[str]]) -> None:
    """Prints each part's table, with the range of every figure over the seeds, on one thread."""
    parser.add_argument("--parts", nargs="+", default=[part.__name__ for part in parts])
    parser.add_argument("--linemod", type=Path, help="the .npz file of Linemod patches")
    parser.add_argument("--broad", type=Path, help="the folder of BROAD's recordings")
    parser.add_argument("--cache", type=Path, help="a folder to keep the trained networks in")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options, threads = parser.parse_args(), torch.get_num_threads()
    torch.set_num_threads(1)
    for part, header in parts.items():
        found: defaultdict = defaultdict(list)
        seeds = range(1 if options.quick else options.seeds)
        with warnings.catch_warnings(action="ignore" if options.quick else "default"):
            for seed in seeds if part.__name__ in options.parts else ():
                part(options, seed, found)
        row = table(*header) if found else print
        for key, rows in found.items():
            cells = [*key, *map(span, zip(*rows, strict=True))]
            row(*cells, *[""] * (len(header) - len(cells)))
    torch.set_num_threads(threads)


def trained(
    name: str, seed: int, options: argparse.Namespace
) -> tuple[nn.Module, tk.KSDLoss, Task]:
    """A network with a mixture head after 2,500 steps, or 4,000 if it takes no images."""
    source = {"photographs": options.linemod, "imu": options.broad}.get(name)
    cache, quick = options.cache, options.quick
    task = _task(name, source, quick)
    task.steps = 4 if quick else 2_500 if task.train[0].dim() == 4 else task.steps
    torch.manual_seed(seed)
    space = tk.SE(3, 100.0) if name == "poses" else tk.SO(3)
    criterion = tk.KSDLoss(tk.MixtureHead(8 if quick else task.components, space))
    network = task.network(out_features=criterion.out_features)
    path = None if cache is None or quick else cache / f"{name}-{seed}.pt"
    if path is not None and path.exists():
        network.load_state_dict(torch.load(path))
    else:
        train(task, network, criterion)
    if path is not None:
        cache.mkdir(parents=True, exist_ok=True)
        torch.save(network.state_dict(), path)
    torch.manual_seed(seed)
    return network.eval().requires_grad_(False), criterion, task
