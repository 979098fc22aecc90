"""Symmetric solids with no symmetry declared: `MixtureHead` beside the other ways to learn them.

python examples/benchmarks/solids.py [--tasks ...] [--heads ...] [--quick]

Every head has the same backbone, data and optimiser, and each run has one core.
"""

from itertools import groupby

import torch
from implicit_pdf import ImplicitDensity
from reporting import in_parallel, table
from torch import nn
from training import FIVE, Task, arguments, load, losses_of, summary, train

import torch_ksd as tk
from torch_ksd import metrics

TASKS = [*FIVE, "marked tetrahedron", "marked cylinder", "five solids"]
PEERS = ["mixture, by likelihood", "one density", "one density, told the symmetry", "implicit"]
HEADS = {"cube": PEERS, "cone": PEERS, "icosahedron": ["mixture, K = 128"]}
COLUMNS = {"Log-likelihood": 2, "Spread (°)": 1, "Recall": 2, "Components in use": 2, "Seconds": 0}


def run_implicit(task: Task, quick: bool) -> dict[str, float]:
    """The backbone's last hidden layer is the descriptor. A grid of 500,000 is 3° apart."""
    network, density = task.network(), ImplicitDensity(128, 8 if quick else 512)
    network.layers[-1].layers[-1] = nn.Identity()
    seconds = train(task, network, density)
    images, _, equivalents = (column[:50] for column in task.test)
    with torch.no_grad():
        values = density.log_likelihood(network(images), equivalents, 64 if quick else 500_000)
    return {"Log-likelihood": values.mean().item(), "Seconds": seconds}


def run(job: tuple[str, str, int, bool]) -> dict[str, float]:
    name, head, seed, quick = job
    task = load(name, None, quick)
    torch.manual_seed(seed)
    if head == "implicit":
        return run_implicit(task, quick)
    loss, criterion = losses_of(head, task)
    network = task.network(out_features=criterion.out_features)
    found = {"Seconds": train(task, network, loss)}
    images, labels, *equivalents = task.test
    with torch.no_grad():
        output = network(images)
    p, few = criterion.density(output), criterion.density(output[:500])
    found["Log-likelihood"] = metrics.LogLikelihood(symmetry=criterion.symmetry)(p, labels).item()
    if isinstance(p, tk.StudentMixture):
        found["Components in use"] = p.components_in_use.mean().item()
    if equivalents:
        found["Spread (°)"] = metrics.Spread()(few, equivalents[0][:500]).item()
    if equivalents and criterion.symmetry is None:
        found["Recall"] = metrics.Recall()(few, equivalents[0][:500]).item()
    return found


def main() -> None:
    options = arguments(__doc__, TASKS).parse_args()
    jobs = [
        (name, head, seed, options.quick)
        for name in (["cube", "marked cylinder"] if options.quick else options.tasks)
        for head in ["mixture", *HEADS.get(name, [])]
        for seed in range(3 if head == "mixture" and not options.quick else 1)
        if options.heads is None or head in options.heads
    ]
    row = table("Solid", "Head", *COLUMNS)
    results = zip(jobs, in_parallel(run, jobs, options.quick), strict=True)
    for names, group in groupby(results, lambda result: result[0][:2]):
        runs = [found for _, found in group]
        cells = (
            summary([r[c] for r in runs], d) if c in runs[0] else "" for c, d in COLUMNS.items()
        )
        row(*names, *cells)


if __name__ == "__main__":
    main()
