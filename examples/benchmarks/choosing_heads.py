"""The mixture head beside the single heads, on real data and where nothing is ambiguous.

python examples/benchmarks/choosing_heads.py [--imu FOLDER] [--linemod FILE] [--tasks ...] [--quick]

Each head is calibrated on held-out labels, and then scored on others.
"""

from itertools import groupby
from pathlib import Path

import torch
from reporting import in_parallel, table
from training import arguments, load, losses_of, summary, train

import torch_ksd as tk
from torch_ksd import metrics

SINGLE = ["one density, by likelihood", "one density", "one density, no location term"]
HEADS = {
    "photographs": [*SINGLE, "one Student density", "mixture"],
    "imu": [*SINGLE, "one Student density", "mixture"],
    "keypoints": [*SINGLE, "mixture"],
    "partly ambiguous": [*SINGLE[:2], "one Student density", "mixture"],
    "unseen": ["one density", "mixture"],
}
COLUMNS = {
    "Mean error (°)": 2,
    "Median (°)": 2,
    "Log-likelihood": 2,
    "Calibrated": 2,
    "90% regions cover (%)": 1,
    "Median size (°)": 1,
}
TRIALS = {"Calibrated on 3, covered in 7 (%)": ("3", "7"), "On 7, in 3 (%)": ("7", "3")}


@torch.no_grad()
def evaluate(
    criterion: tk.KSDLoss, network: torch.nn.Module, held_out: tuple, test: tuple
) -> list[float]:
    calibrated = tk.calibrate(criterion, network(held_out[0]), held_out[1])
    output, labels = network(test[0]), test[1]
    p, some = criterion.density(output), output[:: len(output) // 50 + 1]
    errors = metrics.angular_error(p, labels)
    likelihoods = (q.log_prob(labels).mean() for q in (p, calibrated.density(output)))
    covered = 100 * calibrated.region(output, 0.9).contains(labels).float().mean()
    size = calibrated.region(some, 0.9).size.median()
    return [x.item() for x in (errors.mean(), errors.median(), *likelihoods, covered, size)]


def run(job: tuple[str, str, int, Path | None, bool]) -> dict[str, float]:
    name, head, seed, source, quick = job
    task = load(name, source, quick)
    torch.manual_seed(seed)
    loss, criterion = losses_of(head, task)
    network = task.network(out_features=criterion.out_features)
    train(task, network, loss)
    found = dict(
        zip(COLUMNS, evaluate(criterion, network, task.calibration, task.test), strict=True)
    )
    for column, trials in TRIALS.items() if task.extra else ():
        (x, labels), (new_x, new_labels) = (task.extra[trial] for trial in trials)
        with torch.no_grad():
            region = tk.calibrate(criterion, network(x), labels).region(network(new_x), 0.9)
        found[column] = 100 * region.contains(new_labels).float().mean().item()
    return found


def main() -> None:
    parser = arguments(__doc__, list(HEADS))
    parser.add_argument("--imu", type=Path, help="the folder of BROAD recordings")
    parser.add_argument("--linemod", type=Path, help="the .npz file of Linemod patches")
    options = parser.parse_args()
    sources = {"imu": options.imu, "photographs": options.linemod}
    jobs = [
        (name, head, seed, sources.get(name), options.quick)
        for name in (["keypoints"] if options.quick else options.tasks)
        for head in HEADS[name][-1 if options.quick else 0 :]
        for seed in range(1 if options.quick else 3)
        if sources.get(name, "") is not None and (options.heads is None or head in options.heads)
    ]
    row, across_trials = table("Task", "Head", *COLUMNS), []
    results = zip(jobs, in_parallel(run, jobs, options.quick), strict=True)
    for names, group in groupby(results, lambda result: result[0][:2]):
        runs = [found for _, found in group]
        row(*names, *(summary([r[c] for r in runs], digits) for c, digits in COLUMNS.items()))
        if names[0] == "imu":
            across_trials.append([names[1], *(summary([r[c] for r in runs], 1) for c in TRIALS)])
    row = table("Head", *TRIALS)
    for cells in across_trials:
        row(*cells)


if __name__ == "__main__":
    main()
