"""The time of `MixtureHead(128)` beside the single head's, with no backbone.

python examples/benchmarks/mixture_speed.py [--compile] [--quick]
"""

import argparse
from collections.abc import Callable

import numpy as np
import torch
from reporting import seconds, table
from torch import Tensor, nn

import torch_ksd as tk


def training_step(loss: Callable[..., Tensor], width: int) -> Callable[[], object]:
    output = torch.randn(128, width, requires_grad=True)
    labels = tk.SO(3).random(128, 3, 3).as_subclass(Tensor)
    return lambda: torch.autograd.grad(loss(output, labels), output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", action="store_true", help="add a row for torch.compile")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    torch.manual_seed(0)
    single, mixture = tk.KSDLoss(), tk.KSDLoss(tk.MixtureHead(128))
    predictor, nine = tk.Predictor(nn.Identity()), torch.randn(1, 9)
    wide = torch.randn(1, mixture.out_features)
    step = training_step(single, 9)
    pairs = {
        "Forward and backward, batch 128": (step, training_step(mixture, wide.shape[1])),
        "`modes(5)` beside `Predictor`, one input": (
            lambda: predictor(nine),
            lambda: mixture.density(wide).modes(5),
        ),
    }
    if options.compile:
        compiled = torch.compile(mixture, fullgraph=True, dynamic=False)
        name = "Forward and backward, with the mixture compiled"
        pairs[name] = step, training_step(compiled, wide.shape[1])
    row = table("Call", "Single head, ms", "Mixture, ms", "Ratio")
    for name, calls in pairs.items():
        # The two take turns, so that the machine's drift hits both alike.
        rounds = [[seconds(f, repeats=5) for f in calls] for _ in range(1 if options.quick else 40)]
        one, many = np.median(rounds, 0)
        row(name, 1e3 * one, 1e3 * many, many / one)


if __name__ == "__main__":
    main()
