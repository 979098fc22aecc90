"""Qu, Fan and Vemuri, "Kernel Stein Discrepancy on Lie Groups: Theory and Applications"."""

import math
from pathlib import Path

import toolbox  # noqa: F401  (it puts the benchmarks on the path)
import torch
from estimators import exact_mle
from reporting import diag, run_parts, table
from torch import Tensor

import torch_ksd as tk

PAPER_KERNEL = tk.GaussianKernel(1.0)
ESTIMATORS = {
    "MKSDE, τ = 1": lambda x: tk.mksde(tk.MatrixFisher, x, kernel=PAPER_KERNEL).density.F,
    "MKSDE, default": lambda x: tk.mksde(tk.MatrixFisher, x).density.F,
    "Approximate MLE": lambda x: 3 * x.mean(-3),  # right to first order in F
    "Exact MLE": exact_mle,
}


def figure_1(quick: bool) -> None:
    """The mean Frobenius distance from the true F, over 100 samples."""
    row = table("F", "n", *ESTIMATORS)
    truths = {
        "diag(0.1, 0.2, 0.3)": diag(0.1, 0.2, 0.3),
        "I": diag(1, 1, 1),
        "5 I": diag(5, 5, 5),
        "Random": 2 * torch.randn(3, 3, dtype=torch.float64),
    }
    for name, F in truths.items():
        for n in [50] if quick else [100, 1000]:
            x = tk.MatrixFisher(F).sample((1 if quick else 100, n))
            row(name, n, *((fit(x) - F).norm(dim=(1, 2)).mean() for fit in ESTIMATORS.values()))


def _registered(shape: Tensor, rotations: Tensor) -> Tensor:
    """The rotations again, as Procrustes recovers them from the turned points of an object."""
    return tk.nearest_rotation(rotations @ shape.T @ shape)


def table_2(quick: bool, data: Path) -> None:
    """The mean angle in radians between the fitted mode and the object's true orientation."""
    meshes = ["bathtub_0001", "chair_0001", "toilet_0001"]
    shapes = [tk.data.mesh_points(data / f"meshes/{name}.off", 500).double() for name in meshes]
    row = table("F", "Estimator", *meshes)
    for name, F in [
        ("I", diag(1, 1, 1)),
        ("5 I", diag(5, 5, 5)),
        ("diag(0.1, 0.2, 0.3)", diag(0.1, 0.2, 0.3)),
    ]:
        truths = tk.Uniform(tk.SO(3), dtype=torch.float64).sample((3, 1 if quick else 50))
        views = tk.MatrixFisher(truths @ F).sample(500)
        x = torch.stack([_registered(*pair) for pair in zip(shapes, views, strict=True)])
        for estimator in ("MKSDE, τ = 1", "Exact MLE"):  # the approximate MLE has the same mode
            errors = tk.metrics.angular_error(ESTIMATORS[estimator](x), truths)
            row(name, estimator, *errors.deg2rad().mean(-1))


def table_3(quick: bool) -> None:
    """Cayley data against the matrix Fisher family, in the paper's scale: n e³ times ours."""
    row, n = table("κ", "Statistic", "99% quantile", "95%", "90%"), 50 if quick else 500
    for kappa in (0.2, 0.5, 1.0, 1.5, 2.0):
        x = tk.Cayley(diag(1, 1, 1), kappa).sample((2 if quick else 40, n))
        result = tk.composite_test(tk.MatrixFisher, x, kernel=PAPER_KERNEL, null="uncorrected")
        statistic, null = (n * math.e**3 * t for t in (result.statistic, result.null_distribution))
        quantiles = null.quantile(null.new_tensor([0.99, 0.95, 0.9]), -1).mean(-1)
        row(kappa, f"{statistic.mean():.0f} ± {statistic.std():.0f}", *quantiles)


if __name__ == "__main__":
    run_parts(__doc__, [figure_1, table_3], [table_2])
