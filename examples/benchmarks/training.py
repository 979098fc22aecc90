"""The tasks of the mixture benchmarks, and one way to train and score any head on them."""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import torch
from baselines import FisherLikelihood, LikelihoodMixtureHead
from torch import Tensor, nn
from torch.nn.functional import affine_grid, avg_pool2d, grid_sample

import torch_ksd as tk
from torch_ksd.lightning import IMUDataModule, SolidsDataModule
from torch_ksd.networks import MLP, ConvNet

Split = tuple[Tensor, ...]
FIVE = ["tetrahedron", "cube", "icosahedron", "cone", "cylinder"]


@dataclass
class Task:
    train: Split
    calibration: Split
    test: Split
    network: Callable[..., nn.Module]
    steps: int
    components: int = 128
    batch: int = 128
    one_cycle: bool = True
    symmetry: tk.Symmetry | None = None
    augment: Callable[[Tensor, Tensor], Split] | None = None
    extra: dict[str, Split] = field(default_factory=dict)
    places: dict[str, Split] = field(default_factory=dict)  # a split's objects and frame numbers


def _solids(name: str, quick: bool) -> Task:
    names = FIVE if name == "five solids" else [name]
    sizes = (64, 64, 20) if quick else (30_000 * len(names), 1_000, 2_000)
    data = SolidsDataModule(names, 24, *sizes)
    task = Task(*map(data.tensors, ("train", "val", "test")), ConvNet, 3_000)
    task.components = 384 if "icosahedron" in names else 128
    if len(names) > 1:
        task.steps = 10_000
    else:
        task.symmetry = tk.data.solid_symmetry(name)
    return task


def _keypoints(name: str, quick: bool) -> Task:
    """In `partly ambiguous` one more input flags a fifth of the items, and half of those have their
    label turned by half a turn. So the input says when there are two answers.
    """
    generator = torch.Generator().manual_seed(0)
    sizes = (256, 64, 4_000) if quick else (50_000, 2_000, 5_000)
    splits = [tk.data.keypoints(size, generator) for size in sizes]
    if name == "partly ambiguous":
        half_turn, marked = torch.diag(torch.tensor([-1.0, -1.0, 1.0])), []
        for x, R in splits:
            chance = torch.rand(len(x), 1, generator=generator)
            R = torch.where(chance.unsqueeze(-1) < 0.1, R @ half_turn, R)
            marked.append((torch.cat([x, (chance < 0.2).float()], 1), R))
        splits = marked
    return Task(*splits, partial(MLP, splits[0][0].shape[1]), 4_000, one_cycle=False)


def _trajectories(count: int, length: int) -> Task:
    """Key points of bodies that turn by a degree a frame. The test is each one's last third."""
    generator = torch.Generator().manual_seed(1)
    body, rate = torch.randn(8, 3, generator=generator), torch.randn(count, 3, generator=generator)
    path = [tk.SO(3).random(count, 3, 3, generator=generator).as_subclass(Tensor)]
    for _ in range(length - 1):  # the rate forgets itself in a hundred frames
        rate = 0.99 * rate + 0.141 * torch.randn(count, 3, generator=generator)
        path.append(tk.killing_fields(tk.SO(3)).flow(path[-1], rate * math.radians(0.6)))
    labels = tk.SO(3).projx(torch.stack(path))

    def seen(labels: Tensor) -> Split:
        x = (body @ labels.flatten(0, 1).mT)[..., :2].flatten(1)
        return x + 0.1 * torch.randn(x.shape, generator=generator), labels.flatten(0, 1)

    early, late = labels.tensor_split([2 * length // 3])
    splits = seen(early), seen(late[::10]), seen(late[5::10])
    return Task(*splits, partial(MLP, 16), 1_500, one_cycle=False)


def _inertial(folder: Path) -> Task:
    """Trained on six trials, and calibrated on one unseen trial to be tested on the other."""

    def labelled(split: str, *trials: int) -> Split:
        x, R, weight = IMUDataModule(folder, test_trials=trials).tensors(split)
        return x[weight > 0], R[weight > 0]

    splits = labelled("train", 3), labelled("val", 3), labelled("test", 3, 7)
    trials = {"3": labelled("test", 3), "7": labelled("test", 7)}
    return Task(*splits, partial(MLP, 15), 4_000, one_cycle=False, extra=trials)


def _turn_and_shift(images: Tensor, labels: Tensor) -> Split:
    """By up to 20°, a twentieth of the width and a tenth in scale. Labels turn about z to match."""
    angle, scale, right, down = (2 * torch.rand(4, len(images)) - 1) * torch.tensor(
        [[math.radians(20)], [0.1], [0.1], [0.1]]
    )
    cos, sin, zero = angle.cos(), angle.sin(), 0 * angle
    c, s = cos * (1 + scale), sin * (1 + scale)
    warp = torch.stack([c, s, right, -s, c, down], -1).view(-1, 2, 3)
    grid = affine_grid(warp, list(images.shape), align_corners=False)
    turn = torch.stack([cos, -sin, zero, sin, cos, zero, zero, zero, zero + 1], -1).view(-1, 3, 3)
    return grid_sample(images, grid, padding_mode="border", align_corners=False), turn @ labels


def _photographs(path: Path) -> Task:
    """Linemod patches at 32 × 32. They are video frames, so blocks of 40 are held out whole."""
    data = np.load(path)
    images = avg_pool2d(torch.tensor(data["images"]).permute(0, 3, 1, 2).float(), 2)
    labels, block = torch.tensor(data["R"]).float(), torch.tensor(data["frame"]).long() // 40 % 5
    images = (images - images[block < 3].mean()) / images[block < 3].std()
    splits = [(images[rows], labels[rows]) for rows in (block < 3, block == 3, block == 4)]
    task = Task(*splits, partial(ConvNet, 32, 3), 2_500, 256, 64, augment=_turn_and_shift)
    ids = [torch.tensor(data[name]).long() for name in ("object", "frame")]
    task.places = {
        name: tuple(x[block == k] for x in ids) for name, k in (("calibration", 3), ("test", 4))
    }
    return task


@lru_cache(maxsize=1)
def load(name: str, source: Path | None, quick: bool) -> Task:
    if name == "unseen":
        task = _trajectories(6, 1_500)
    elif name in ("keypoints", "partly ambiguous"):
        task = _keypoints(name, quick)
    elif source is not None:
        task = _inertial(source) if name == "imu" else _photographs(source)
    else:
        task = _solids(name, quick)
    task.steps = 4 if quick else task.steps
    return task


def losses_of(head: str, task: Task) -> tuple[nn.Module, tk.KSDLoss]:
    """The loss that trains a head, and the `KSDLoss` that reads its outputs."""
    if head == "one density, by likelihood":
        return FisherLikelihood(), tk.KSDLoss()
    criterion = {
        "mixture": lambda: tk.KSDLoss(tk.MixtureHead(task.components)),
        "mixture, by likelihood": lambda: tk.KSDLoss(LikelihoodMixtureHead(task.components)),
        "mixture, K = 128": lambda: tk.KSDLoss(tk.MixtureHead(128)),
        "one density": tk.KSDLoss,
        "one density, no location term": lambda: tk.KSDLoss(location_weight=0),
        "one density, told the symmetry": lambda: tk.KSDLoss(symmetry=task.symmetry),
        "one Student density": lambda: tk.KSDLoss(tk.StudentFisher),
    }[head]()
    return criterion, criterion


def train(task: Task, network: nn.Module, loss: nn.Module) -> float:
    """Adam, with one cycle to 3e-3 or a cosine from 2e-3. Returns the processor's seconds."""
    network.to(memory_format=torch.channels_last)
    optimizer = torch.optim.Adam([*network.parameters(), *loss.parameters()], 2e-3, fused=True)
    schedule = (
        torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, task.steps)
        if task.one_cycle
        else torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, task.steps)
    )
    start = time.process_time()
    for _ in range(task.steps):
        rows = torch.randint(len(task.train[0]), (task.batch,))
        inputs, labels = (column[rows] for column in task.train)
        if task.augment is not None:
            inputs, labels = task.augment(inputs, labels)
        optimizer.zero_grad()
        loss(network(inputs), labels).backward()
        optimizer.step()
        schedule.step()
    return time.process_time() - start


def summary(values: list[float], digits: int = 2) -> str:
    """The mean, and with several seeds their standard deviation."""
    spread = f" ± {np.std(values, ddof=1):.{digits}f}" if len(values) > 1 else ""
    return f"{np.mean(values):.{digits}f}{spread}"


def arguments(description: str | None, tasks: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=tasks)
    parser.add_argument("--heads", nargs="+", help="only the rows of these heads")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    return parser
