"""The Student-Fisher head beside the matrix Fisher head, both trained by `KSDLoss`.

python examples/benchmarks/heavy_tails.py [--imu FOLDER] [--quick]
"""

import argparse

import numpy as np
import torch
from pose_losses import CHECKPOINTS, Split, load, train

import torch_ksd as tk


def evaluate(p: tk.Density, test: Split) -> list[float]:
    labels = test[1]
    errors = tk.metrics.angular_error(p, labels)
    # A label is in the 90% region if it is more likely than a tenth of 199 draws.
    drawn, own = (p.unnormalized_log_prob(x) for x in (p.sample(199), labels[:, None]))
    rank = (drawn < own).sum(1)
    values = errors.mean(), errors.median(), (rank >= 20).float().mean(), p.log_prob(labels).mean()
    return [value.item() for value in values]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--imu", help="the folder of BROAD recordings")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    steps, seeds = (CHECKPOINTS, 1) if options.quick else (4000, 3)
    print("| Task | Head | Mean error (°) | Median (°) | 90% regions cover | Log-likelihood |")
    print("|---" * 6 + "|")
    for task in ["keypoints", "wrong-labels"] + ["imu"] * (options.imu is not None):
        splits, make_network = load(task, options)
        for family in (tk.MatrixFisher, tk.StudentFisher):
            loss, runs = tk.KSDLoss(family), []
            for seed in range(seeds):
                torch.manual_seed(seed)
                network = make_network()
                list(train(network, loss, splits[0], steps))
                with torch.no_grad():
                    runs.append(evaluate(loss.density(network(splits[2][0])), splits[2]))
            row = "| {} | {} | {:.2f} | {:.2f} | {:.1%} | {:.2f} |"
            print(row.format(task, family.__name__, *np.mean(runs, 0)), flush=True)


if __name__ == "__main__":
    main()
