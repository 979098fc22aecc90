"""How far small sets of labels bias `KSDLoss(smoothing=None)` towards flat densities.

python examples/benchmarks/set_bias.py [--quick]
"""

import argparse

import torch

import torch_ksd as tk


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    labels = 512 if parser.parse_args().quick else 65_536
    torch.manual_seed(0)
    loss = tk.KSDLoss(smoothing=None)
    eye = torch.eye(3, dtype=torch.float64)
    sizes = (2, 8, 32, 128)
    print("Best κ over true κ, for F = κI\n")
    print("| True κ | " + " | ".join(f"m = {m}" for m in sizes) + " |\n" + "|---" * 5 + "|")
    for kappa in (1, 10, 100):
        cells = []
        for m in sizes:
            sets = tk.MatrixFisher(kappa * eye).sample((labels // m, m))
            # The loss is a parabola in κ, so three values give its minimum.
            low, mid, high = (
                loss(t * kappa * eye.expand(len(sets), 3, 3), sets) for t in (-1, 0, 1)
            )
            cells.append(f"{(low - high) / (2 * (low - 2 * mid + high)):.2f}")
        print(f"| {kappa} | " + " | ".join(cells) + " |")


if __name__ == "__main__":
    main()
