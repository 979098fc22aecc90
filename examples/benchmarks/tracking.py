"""`tk.Tracker` beside single frames and other filters, and the cost of its step.

BROAD: a head reads single rows, and the gyroscope gives the motion. The first 1,500 rows in motion
of three unseen trials are tracked, and the tracker is fitted to the next 1,000 of each.
Linemod: the held-out blocks of 40 frames are tracked with no motion, and it is fitted to others.
The other filters get the fitted tracker's noise and discount, for the first seed. They need the
`benchmarks` extra.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import torch
from filters import bingham_filter, particle_filter, vqf_filter
from reporting import in_turns, seconds
from scipy.spatial.transform import Rotation
from torch import Tensor
from trained import TEST_TRIALS, recording, run_over_seeds, trained

import torch_ksd as tk
from torch_ksd.data.tasks.solids import render_solid
from torch_ksd.metrics import angular_error

PERIOD = 0.035  # seconds between BROAD's rows


def tracked(tracker: tk.Tracker, frames: tk.Density, steps: Tensor | None) -> tk.Density:
    tracker.reset()
    pairs = zip(frames, [None] * frames.batch_shape[0] if steps is None else steps, strict=True)
    return tk.stack([tracker.update(p, step) for p, step in pairs])


def figures(found: tk.Density | Tensor, truth: Tensor) -> list[float]:
    """The median and mean error, and how often a density's 90% regions cover."""
    known = truth.isfinite().all(-1).all(-1)
    found, truth = found[known], truth[known]
    errors = angular_error(found, truth)
    covered = [] if isinstance(found, Tensor) else [found.credible_level(truth, 256) <= 0.9]
    return [errors.median(), errors.mean(), *(100 * each.float().mean() for each in covered)]


def particles_of_equal_cost(tracker: tk.Tracker, frames: tk.Density, steps: Tensor | None) -> int:
    """For one track `(T,)`, on its first 40 frames."""
    frames, steps = frames[:40], None if steps is None else steps[:40]
    lists = list(frames), [None] * frames.batch_shape[0] if steps is None else list(steps)
    calls = [partial(particle_filter, *lists, tracker, count) for count in (1_000, 8_000)]
    ours, few, many = in_turns([partial(tracked, tracker, frames, steps), *calls], 2)
    return max(int(1_000 + 7_000 * (ours - few) / (many - few)), 100)


def compared(
    frames: tk.Density, steps: Tensor | None, fitted: tk.Tracker, peers: bool
) -> dict[str, tk.Density | Tensor]:
    """Every method's results for predictions `(T, tracks)`."""

    def each_track(filter: Callable[..., Tensor], *more: int) -> Tensor:
        length, count = frames.batch_shape
        columns = ([None] * length if steps is None else list(steps[:, i]) for i in range(count))
        return torch.stack(
            [filter(list(frames[:, i]), own, fitted, *more) for i, own in enumerate(columns)], 1
        )

    found: dict[str, tk.Density | Tensor] = {
        "single frames": frames,
        "tracker, defaults": tracked(tk.Tracker(), frames, steps),
        "tracker, fitted": tracked(fitted, frames, steps),
        "smoother, fitted": fitted.smooth(frames, steps),
    }
    if peers:
        count = particles_of_equal_cost(
            fitted, frames[:, 0], None if steps is None else steps[:, 0]
        )
        print(f"{fitted} costs as much as {count} particles", flush=True)
        found["particle filter"] = each_track(particle_filter, count)
        found["Bingham filter"] = each_track(bingham_filter)
    return found


def cost(options: argparse.Namespace, seed: int, note: defaultdict) -> None:
    """One track of a cube that turns by 3° a frame, with all its 24 modes; or a BROAD trial's."""
    length = 2 if options.quick else 100
    network, criterion, _ = trained("cube", seed, options)
    angles = torch.arange(10 * length).unsqueeze(1) * torch.tensor([0.03, 0.04, 0.02])
    images = render_solid("cube", torch.tensor(Rotation.from_rotvec(angles).as_matrix()), 24)
    cases = {
        "cube, 128 components": criterion.density(
            network(images[:, None] + 0.03 * torch.randn_like(images[:, None]))
        )
    }
    if options.broad:
        network, criterion, _ = trained("imu", seed, options)
        cases["BROAD, 32 components"] = criterion.density(
            network(recording(options.broad, 3)[0][: 10 * length])
        )
    for name, predictions in cases.items():
        frames = list(predictions)

        def follow(count: int, frames: list = frames) -> float:
            """The kilobytes that the tracker holds at most."""
            tracker, most = tk.Tracker(), 0
            for p in frames[:count]:
                most = max(most, sum(part.nbytes for part in tracker.update(p).parts))
            return most / 1e3

        calls = [
            partial(follow, length),
            lambda frames=frames: [p.modes(5) for p in frames[:length]],
        ]
        step, modes = in_turns(calls, 1 if options.quick else 3)
        long = seconds(follow, 10 * length)
        note[name,].append(
            [1e3 * step / length, step / modes, long / step, follow(length), follow(10 * length)]
        )


def broad(options: argparse.Namespace, seed: int, note: defaultdict) -> None:
    if not options.broad:
        return
    network, criterion, _ = trained("imu", seed, options)
    test, held = (
        (slice(0, 20), slice(20, 40)) if options.quick else (slice(0, 1500), slice(1500, 2500))
    )
    columns = zip(*(recording(options.broad, trial) for trial in TEST_TRIALS), strict=True)
    inputs, truth, _ = (torch.stack([x[: held.stop] for x in each], 1) for each in columns)
    rates = 5 * inputs[..., 12:]
    turns = PERIOD * (rates + torch.cat([rates[:1], rates[:-1]])) / 2
    steps = (
        torch.tensor(Rotation.from_rotvec(turns.flatten(0, 1)).as_matrix()).float().view_as(truth)
    )
    frames = criterion.density(network(inputs))
    fitted = tk.Tracker().fit(frames[held], truth[held], steps[held])
    results = compared(frames[test], steps[test], fitted, seed == 0)
    results["VQF"] = torch.stack([vqf_filter(x, PERIOD) for x in inputs[test].unbind(1)], 1)
    for name, found in results.items():
        each = [figures(found[:, i], truth[test, i])[1] for i in range(len(TEST_TRIALS))]
        note[name,].append([*each, *figures(found, truth[test])[2:]])


def linemod(options: argparse.Namespace, seed: int, note: defaultdict) -> None:
    if not options.linemod:
        return
    network, criterion, task = trained("photographs", seed, options)
    criterion = tk.calibrate(criterion, network(task.calibration[0]), task.calibration[1])

    def blocks(name: str) -> tuple[tk.Density, Tensor]:
        """The whole blocks of a split, side by side: `(40, blocks)`."""
        (images, labels), frames = getattr(task, name), task.places[name][1]
        rows = ((frames % 40 == 39).nonzero() - torch.arange(39, -1, -1)).T
        rows = rows[:8, :4] if options.quick else rows
        return criterion.density(network(images))[rows], labels[rows]

    (frames, truth), fitted = blocks("test"), tk.Tracker().fit(*blocks("calibration"))
    for name, found in compared(frames, None, fitted, seed == 0).items():
        note[name,].append(figures(found, truth))


PARTS = {
    cost: [
        "Predictions",
        "Step, ms",
        "Times `modes(5)`",
        "Time of ten times the frames",
        "Belief, kB",
        "with ten times the frames",
    ],
    broad: ["BROAD", *(f"Mean error, °: trial {n}" for n in TEST_TRIALS), "90% regions cover, %"],
    linemod: ["Linemod", "Median error, °", "Mean", "90% regions cover, %"],
}

if __name__ == "__main__":
    run_over_seeds(argparse.ArgumentParser(description=__doc__), PARTS)
