"""How often calibrated 90% regions cover, for every head, when the model is wrong.

python examples/benchmarks/regions.py [--quick]

Labels are drawn with a third of the predicted precision, and one in twenty belongs to another item.
"""

import argparse
import warnings

import geoopt
import torch
from reporting import table
from training import summary

import torch_ksd as tk

SPACES = {"SO(3)": tk.SO(3), "SE(3)": tk.SE(3), "S²": geoopt.Sphere(), "the circle": tk.Torus()}
# Each head, the shape of its outputs where that is not fixed, and their scale.
HEADS = {
    "`MatrixFisher`": (tk.KSDLoss(), None, 30),
    "`StudentFisher`": (tk.KSDLoss(tk.StudentFisher), None, 30),
    "`RotationTranslation`": (tk.KSDLoss(tk.RotationTranslation), None, 10),
    "`Bingham`": (tk.KSDLoss(tk.Bingham), (10,), 30),
    "`VonMisesFisher`": (tk.KSDLoss(tk.VonMisesFisher), (3,), 30),
    "`VonMises`": (tk.KSDLoss(tk.VonMises), (4,), 30),
    "`Gaussian`": (tk.KSDLoss(tk.Gaussian), (9,), 1),
    "`MatrixFisher` on frames": (tk.KSDLoss(manifold=geoopt.Stiefel()), (3, 2), 30),
    **{f"Mixture on {n}": (tk.KSDLoss(tk.MixtureHead(8, m)), None, 2) for n, m in SPACES.items()},
}


def coverage(criterion: tk.KSDLoss, output: torch.Tensor) -> float:
    head, held_out = criterion.head, len(output) // 5
    labels = head.density(head.tempered(head.prepare(output), 3.0)).sample()
    wrong = torch.rand(len(labels)) < 0.05
    labels[wrong] = labels.roll(1, 0)[wrong]
    calibrated = tk.calibrate(criterion, output[:held_out], labels[:held_out])
    return (
        100 * calibrated.region(output[held_out:]).contains(labels[held_out:]).float().mean().item()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    count, seeds = (50, 1) if parser.parse_args().quick else (5000, 3)
    warnings.filterwarnings("ignore", "the mixture spreads")  # as random outputs do
    row = table("Head", "90% regions cover (%)")
    for name, (criterion, shape, scale) in HEADS.items():
        shares = []
        for seed in range(seeds):
            torch.manual_seed(seed)
            output = scale * torch.randn(count, *(shape or [criterion.out_features]))
            shares.append(coverage(criterion, output))
        row(name, summary(shares, 1))


if __name__ == "__main__":
    main()
