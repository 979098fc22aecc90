"""`tk.fuse` on several views of one object: its errors, its divergence and its time.

A cube's or a cone's scene is seen by cameras in random places. A Linemod scene is random held-out
patches of one object, or consecutive ones, and each camera is where its label implies.
"""

import argparse
import math
from collections import defaultdict
from functools import partial

import numpy as np
import torch
from reporting import in_turns
from scipy.spatial.transform import Rotation
from torch import Tensor
from trained import run_over_seeds, trained

import torch_ksd as tk
from torch_ksd.data.tasks.solids import render_solid
from torch_ksd.metrics import angular_error

Scenes = tuple[
    list[tk.Density], Tensor
]  # each view's prediction in the world's frame, and the truth


def solid_scenes(
    name: str, network: torch.nn.Module, criterion: tk.KSDLoss, views: int, count: int
) -> Scenes:
    truth, cameras = tk.SO(3).random(count, 3, 3), tk.SO(3).random(views, count, 3, 3)
    predictions = []
    for camera in cameras:
        images = render_solid(name, camera.mT @ truth, 24)
        images = (images + 0.03 * torch.randn_like(images)).unsqueeze(1)
        predictions.append(criterion.density(network(images)).transform(camera))
    return predictions, truth


def linemod_scenes(
    network: torch.nn.Module,
    criterion: tk.KSDLoss,
    split: tuple[Tensor, ...],
    views: int,
    count: int,
    consecutive: bool,
) -> Scenes:
    images, labels, objects, frames = split
    if consecutive:
        starts = (frames[views - 1 :] - frames[: len(frames) - views + 1] == views - 1).nonzero()
        rows = starts[torch.randperm(len(starts))[:count]] + torch.arange(views)
    else:
        own = objects[torch.randint(len(objects), (count, 1))] == objects
        rows = torch.multinomial(own.float(), views)
    truth, predictions = tk.SO(3).random(len(rows), 3, 3), []
    for row in rows.T:
        camera = truth @ labels[row].mT
        predictions.append(criterion.density(network(images[row])).transform(camera))
    return predictions, truth


def divergence(fused: tk.Density, views: list[tk.Density], draws: int) -> Tensor:
    """KL(exact product ‖ fused), by importance sampling from itself and from the views."""
    proposals = [fused, fused.tempered(4.0), *views, *(p.tempered(1 / 4) for p in views)]
    counts = [draws] * 2 + [draws // len(views)] * (2 * len(views))
    x = torch.cat([q.sample(n) for q, n in zip(proposals, counts, strict=True)], 1)
    logs = [
        q.log_prob(x) + math.log(n / sum(counts)) for q, n in zip(proposals, counts, strict=True)
    ]
    exact = sum(logs[2 : 2 + len(views)])
    ratios = exact - torch.stack(logs).logsumexp(0)
    exact = exact - (ratios.logsumexp(1, keepdim=True) - math.log(sum(counts)))
    return (ratios.softmax(1) * (exact - fused.log_prob(x))).sum(1)


def hopf_grid() -> Tensor:
    """36,864 rotations: 768 evenly spread directions, with 48 turns about each."""
    steps = np.arange(768) + 0.5
    tilt, around = np.arccos(1 - steps / 384), steps * math.pi * (3 - 5**0.5)
    angles = np.broadcast_arrays(around[:, None], tilt[:, None], np.arange(48) * math.pi / 24)
    return torch.tensor(
        Rotation.from_euler("ZYZ", np.stack(angles, -1).reshape(-1, 3)).as_matrix()
    ).float()


def on_grid(views: list[tk.Density], grid: Tensor) -> Tensor:
    return grid[sum(p.unnormalized_log_prob(grid[None]) for p in views).argmax(-1)]


def accuracy(options: argparse.Namespace, seed: int, note: defaultdict) -> None:
    count = 2 if options.quick else 12
    for name in ["cube", "cone", *["photographs"] * bool(options.linemod)]:
        scenes = scene_maker(name, options, seed)[0]
        for views, wrong in [(2, 0), (4, 0), (8, 0), (2, 1), (4, 1)][
            : 1 if options.quick else None
        ]:
            predictions = scenes(views, count)[0]
            if wrong:
                predictions[0] = predictions[0].transform(tk.SO(3).random(count, 3, 3))
            values = divergence(tk.fuse(predictions), predictions, 64 if options.quick else 2048)
            note[name, views, wrong].append([values.mean(), values.max()])


def scene_maker(name: str, options: argparse.Namespace, seed: int) -> tuple:
    """Functions that give test scenes and held-out ones, and the object's symmetry."""
    network, criterion, task = trained(name, seed, options)
    criterion = tk.calibrate(criterion, network(task.calibration[0]), task.calibration[1])
    if name != "photographs":
        return *[partial(solid_scenes, name, network, criterion)] * 2, task.symmetry
    splits = (
        (*split, *task.places[key])
        for key, split in (("test", task.test), ("calibration", task.calibration))
    )
    return *(
        partial(linemod_scenes, network, criterion, split, consecutive=False) for split in splits
    ), None


def errors(options: argparse.Namespace, seed: int, note: defaultdict) -> None:
    for name in ["cube", *["photographs"] * bool(options.linemod)]:
        test, held_out, symmetry = scene_maker(name, options, seed)
        count = 32 if options.quick else 60 if name == "cube" else 300
        cases = [(views, {}) for views in (1, 2, 4, 8)][: 2 if options.quick else None]
        for views, kind in cases + [(5, {"consecutive": True})] * (symmetry is None):
            (predictions, truth), (held, labels) = (
                test(views, count, **kind),
                held_out(views, min(count, 100), **kind),
            )
            plain = tk.fuse(predictions)
            correlation = tk.fit_correlation(held, labels) if views > 1 else 0.0
            fused = tk.fuse(predictions, correlation)
            calibrator = tk.Calibrator().fit(tk.fuse(held, correlation), labels)
            error = angular_error(plain, truth, symmetry=symmetry)
            covered = [(p.credible_level(truth, 512) <= 0.9) for p in (plain, fused)]
            covered.append(calibrator.region(fused).contains(truth))
            shares = [100 * each.float().mean() for each in covered]
            note[name, f"{views}{' consecutive' * bool(kind)}"].append(
                [error.median(), error.mean(), correlation, *shares]
            )


def speed(options: argparse.Namespace, seed: int, note: defaultdict) -> None:
    count, grid = 2 if options.quick else 16, hopf_grid()[:: 64 if options.quick else 1]
    for name in ["cube", "cone", *["photographs"] * bool(options.linemod)]:
        scenes, _, symmetry = scene_maker(name, options, seed)
        predictions, truth = scenes(4, count)
        single = [[p[i : i + 1] for p in predictions] for i in range(count)]
        calls = [partial(on_grid, predictions, grid), partial(tk.fuse, predictions)]
        calls.append(lambda single=single: [tk.fuse(each) for each in single])
        slow, batched, alone = in_turns(calls, 1 if options.quick else 3)
        found = [
            angular_error(p, truth, symmetry=symmetry).mean() for p in (calls[0](), calls[1]())
        ]
        note[name,].append([1e3 * slow / count, slow / batched, slow / alone, *found])


PARTS = {
    accuracy: ["Object", "Views", "Of them wrong", "Mean KL, nats", "Largest"],
    errors: [
        "Object",
        "Views",
        "Median error, °",
        "Mean",
        "Fitted correlation",
        "90% regions cover, %: plain",
        "discounted",
        "calibrated",
    ],
    speed: [
        "Object",
        "Grid, ms a scene",
        "Times as fast, batched",
        "one by one",
        "Mean error, °: grid",
        "fused",
    ],
}


if __name__ == "__main__":
    run_over_seeds(argparse.ArgumentParser(description=__doc__), PARTS)
