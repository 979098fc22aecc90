"""Forward plus backward time of `KSDLoss`, input checks included, beside other rotation losses.

python examples/benchmarks/loss_speed.py [--compile] [--quick]
"""

import argparse
import statistics
import time
from collections.abc import Callable

import numpy as np
import torch
from baselines import Chordal, FisherLikelihood
from reporting import seconds, table
from torch import Tensor, nn

import torch_ksd as tk


def seconds_a_call(
    loss: Callable[..., Tensor], output: Tensor, target: Tensor, calls: int
) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        output.grad = None
        loss(output, target).backward()
    return (time.perf_counter() - start) / calls


@torch.no_grad()
def time_predictions(mixture: tk.KSDLoss, rounds: int) -> None:
    """For one input, with no backbone."""
    nine, wide = torch.randn(1, 9), torch.randn(1, mixture.out_features)
    single, top = tk.Predictor(nn.Identity()), tk.TopKPredictor(nn.Identity(), mixture, 5)
    calls = {
        "Predictor": lambda: single(nine),
        "modes(5)": lambda: mixture.density(wide).modes(5),
        "TopKPredictor": lambda: top(wide),
    }
    medians = np.median([[seconds(call) for call in calls.values()] for _ in range(rounds)], 0)
    row = table("Call", "ms", "Times the single head's")
    for name, median in zip(calls, medians, strict=True):
        row(name, 1e3 * median, median / medians[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", action="store_true", help="add rows for torch.compile")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    torch.manual_seed(0)
    losses = {"likelihood": FisherLikelihood(), "chordal": Chordal(), "KSDLoss": tk.KSDLoss()}
    losses["mixture head"] = mixture = tk.KSDLoss(tk.MixtureHead(128))
    if options.compile:
        for name in ("likelihood", "KSDLoss", "mixture head"):
            losses[f"{name}, compiled"] = torch.compile(losses[name], fullgraph=True, dynamic=False)
    print(f"float32, torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    print("| Batch | Loss | ms | Times as fast as the likelihood |\n|---|---|---|---|")
    for batch in (128,) if options.quick else (128, 4096):
        # As in mid-training: concentrations from 1 to 1,000, and labels drawn from the predictions.
        F = tk.SO(3).random(batch, 3, 3) @ (torch.eye(3) + 0.2 * torch.randn(batch, 3, 3))
        F = F * torch.logspace(0, 3, batch).view(-1, 1, 1)
        output, target = F.flatten(1).requires_grad_(), tk.MatrixFisher(F.detach()).sample()
        wide = torch.randn(batch, mixture.out_features, requires_grad=True)
        outputs = [wide if name.startswith("mixture") else output for name in losses]
        pairs = list(zip(losses.values(), outputs, strict=True))
        rounds, calls = (2, 1) if options.quick else (26, 5 + 5000 // batch)
        times = [
            [seconds_a_call(loss, own, target, calls) for loss, own in pairs]
            for _ in range(rounds)  # interleaved, so that the machine's drift hits all alike
        ][1:]
        medians = [statistics.median(column) for column in zip(*times, strict=True)]
        for name, median in zip(losses, medians, strict=True):
            print(f"| {batch} | {name} | {1e3 * median:.2f} | {medians[0] / median:.1f} |")
    time_predictions(mixture, 2 if options.quick else 200)


if __name__ == "__main__":
    main()
