"""SYMSOL I by `configs/symsol.yaml`, beside the same network under two other losses.

python examples/benchmarks/symsol.py [--tasks ...] [--heads ...] [--quick]

Each run has one core. The implicit density gets as many seconds as the mixture's first run took.
"""

import itertools
import math
import time
from collections.abc import Callable
from pathlib import Path

import torch
import yaml
from baselines import LikelihoodMixtureHead
from implicit_pdf import ImplicitDensity
from reporting import span, table
from scipy.integrate import lebedev_rule
from scipy.spatial.transform import Rotation
from torch import Tensor, nn
from training import FIVE, arguments

import torch_ksd as tk

CONFIG = yaml.safe_load((Path(__file__).parents[2] / "configs/symsol.yaml").read_text())
MODEL = CONFIG["model"]["init_args"]
HEAD = MODEL["loss"]["init_args"]["family"]["init_args"]


def train(
    data: tk.lightning.SymsolDataModule,
    network: nn.Module,
    loss: nn.Module,
    done: Callable[[int, float], float],
) -> float:
    """As `PoseModule` does, until `done`, of the steps and the seconds, is 1. Gives the seconds."""
    rate = MODEL["optimizer"]["init_args"]["lr"]
    optimizer = tk.networks.SOAP([*network.parameters(), *loss.parameters()], rate)
    batches = itertools.chain.from_iterable(itertools.repeat(data.train_dataloader()))
    start = time.process_time()
    for step, (images, labels) in enumerate(batches):
        if (share := done(step, time.process_time() - start)) >= 1:
            break
        optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * share)) / 2
        optimizer.zero_grad()
        loss(network(images), labels).backward()
        optimizer.step()
    return time.process_time() - start


def integral(p: tk.Density, truth: Tensor, symmetry: tk.Symmetry) -> float:
    """By a product rule in polar coordinates about the true poses, which knows nothing of `p`."""
    copies, rings = symmetry.rotations.double(), symmetry.continuous
    edges = torch.logspace(-4, math.log10(math.pi / (len(copies) if rings else 1)), 49).double()
    if rings:  # tilts of the axis, for each turn about it
        around = torch.arange(60).double() * (2 * math.pi / 60)
        ways = torch.stack([around.cos(), around.sin(), 0 * around], 1)[::4]
        spins = Rotation.from_euler("z", around[:, None].numpy()).as_matrix()
        copies = (copies.unsqueeze(1) @ torch.from_numpy(spins)).flatten(0, 1)
        shares = torch.full((15,), 1 / 15 / 60)
    else:
        ways, shares = (torch.from_numpy(x) for x in lebedev_rule(13))
        ways, shares = ways.T, shares / shares.sum()
    vectors = ((edges[1:] * edges[:-1]).sqrt()[:, None, None] * ways).flatten(0, 1)
    turns = torch.from_numpy(Rotation.from_rotvec(vectors.numpy()).as_matrix())
    # The midpoint rule in the angle's logarithm, which resolves a peak of any width.
    angles, step = vectors.norm(dim=1), (edges[1] / edges[0]).log()
    areas = angles.sin() / 2 if rings else (1 - angles.cos()) / math.pi
    weights = areas * angles * step * shares.repeat(48)
    if not rings:  # each rotation counts once, for its nearest copy
        traces = turns.flatten(1) @ copies.flatten(1).T
        own = turns.diagonal(0, 1, 2).sum(1) >= traces.amax(1) - 1e-12
        turns, weights = turns[own], weights[own]
    return sum(
        float(p.log_prob((truth @ copy @ turns).float()).double().exp() @ weights)
        for copy in copies
    )


def explicit(
    data: tk.lightning.SymsolDataModule, head: type, steps: int, check: bool = False
) -> dict[str, float]:
    criterion = tk.KSDLoss(head(**HEAD))
    network = tk.networks.MLP(**MODEL["backbone"]["init_args"])
    found = {"Seconds": train(data, network, criterion, lambda step, _: step / steps)}
    images, labels, equivalents = data.tensors("test")
    with torch.no_grad():
        output = network(images)
        parts = zip(output.split(100), labels.split(100), strict=True)
        values = torch.cat([criterion.density(x).log_prob(y) for x, y in parts])
        few, symmetry = criterion.density(output[:100]), tk.data.solid_symmetry(data.solids[0])
        found["Log-likelihood"] = values.mean()
        if head is tk.MixtureHead:
            found["Spread (°)"] = tk.metrics.Spread()(few, equivalents[:100])
            found["Recall"] = tk.metrics.Recall()(few, equivalents[:100])
        if check:
            found["Integral"] = integral(few[0], labels[0].double(), symmetry)
    return found


def implicit(data: tk.lightning.SymsolDataModule, seconds: float, quick: bool) -> float:
    """On the last hidden layer, in batches of 32 with 128 random rotations, as it is so costly."""
    network = tk.networks.MLP(**MODEL["backbone"]["init_args"])
    network.layers[-1], density, data.batch_size = nn.Identity(), ImplicitDensity(128, 128), 32
    train(data, network, density, lambda _, spent: spent / seconds)
    images, _, equivalents = (column[:20] for column in data.tensors("test"))
    with torch.no_grad():
        return density.log_likelihood(network(images), equivalents, 64 if quick else 200_000).mean()


def main() -> None:
    options = arguments(__doc__, FIVE).parse_args()
    quick, heads = options.quick, options.heads or ["likelihood", "implicit"]
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    columns = ["Log-likelihood", "Spread (°)", "Recall", "Integral", "Seconds"]
    row, runs = table("Solid", *columns, "Rendering (s)", "By likelihood", "Implicit"), []
    for name in ["tetrahedron"] if quick else options.tasks:
        sizes = {"train_size": 8, "test_size": 2} if quick else {}
        data = tk.lightning.SymsolDataModule(
            **CONFIG["data"]["init_args"] | sizes | {"solid": name}
        )
        start = time.process_time()
        steps = (1 if quick else CONFIG["trainer"]["max_epochs"]) * len(data.train_dataloader())
        rendering, own, peers = time.process_time() - start, [], ["", ""]
        for seed in range(1 if quick else 3):
            torch.manual_seed(seed)
            own.append(explicit(data, tk.MixtureHead, steps, seed == 0))
        if "likelihood" in heads:
            peers[0] = explicit(data, LikelihoodMixtureHead, steps)["Log-likelihood"]
        if "implicit" in heads:
            peers[1] = implicit(data, own[0]["Seconds"], quick)
        runs.append([float(run["Log-likelihood"]) for run in own])
        cells = [span((run[column] for run in own if column in run), 4) for column in columns]
        row(name, *cells, rendering, *(peer and span([peer], 4) for peer in peers))
    table("Solids", "Mean log-likelihood, over the seeds")(
        len(runs), span(torch.tensor(runs).mean(0), 4)
    )


if __name__ == "__main__":
    main()
