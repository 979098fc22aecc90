"""Forward plus backward time of `KSDLoss`, input checks included, beside other rotation losses.

python examples/benchmarks/loss_speed.py [--compile] [--quick]
"""

import argparse
import statistics
import time
from collections.abc import Callable

import torch
from baselines import Chordal, FisherLikelihood
from torch import Tensor

import torch_ksd as tk


def seconds_a_call(
    loss: Callable[..., Tensor], output: Tensor, target: Tensor, calls: int
) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        output.grad = None
        loss(output, target).backward()
    return (time.perf_counter() - start) / calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", action="store_true", help="add rows for torch.compile")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    torch.manual_seed(0)
    losses = {"likelihood": FisherLikelihood(), "chordal": Chordal(), "KSDLoss": tk.KSDLoss()}
    if options.compile:
        for name in ("likelihood", "KSDLoss"):
            losses[f"{name}, compiled"] = torch.compile(losses[name], fullgraph=True, dynamic=False)
    print(f"float32, torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    print("| Batch | Loss | ms | Times as fast as the likelihood |\n|---|---|---|---|")
    for batch in (128, 4096):
        # As in mid-training: concentrations from 1 to 1,000, and labels drawn from the predictions.
        F = tk.SO(3).random(batch, 3, 3) @ (torch.eye(3) + 0.2 * torch.randn(batch, 3, 3))
        F = F * torch.logspace(0, 3, batch).view(-1, 1, 1)
        output, target = F.flatten(1).requires_grad_(), tk.MatrixFisher(F.detach()).sample()
        rounds, calls = (2, 1) if options.quick else (26, 5 + 5000 // batch)
        times = [
            [seconds_a_call(loss, output, target, calls) for loss in losses.values()]
            for _ in range(rounds)  # interleaved, so that the machine's drift hits all alike
        ][1:]
        medians = [statistics.median(column) for column in zip(*times, strict=True)]
        for name, median in zip(losses, medians, strict=True):
            print(f"| {batch} | {name} | {1e3 * median:.2f} | {medians[0] / median:.1f} |")


if __name__ == "__main__":
    main()
