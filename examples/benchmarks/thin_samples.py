"""The default kernels on samples that are thin, or have modes far apart."""

from functools import partial

import torch
from reporting import diag, in_batches, rate, run_parts, table
from torch import Tensor

import torch_ksd as tk


def densities() -> dict[str, tk.Density]:
    zero = torch.zeros(3, dtype=torch.float64)
    ground, heading = tk.Gaussian(zero, diag(1e4, 1e4, 1)), tk.MatrixFisher(diag(0, 1, 1e3))
    return {
        "Any heading, tilts of 2°": heading,
        "Quaternions of both signs, within 3°": tk.Bingham(-diag(0, 1e3, 1e3, 1e3)),
        "A girdle 1° wide on S²": tk.Bingham(-diag(0, 1, 1e3)),
        "Gaussian, σ = 100, 100, 1": ground,
        "A vehicle: the first and the last": tk.RotationTranslation(heading, ground),
        "Wishart, scales 0.01, 1, 100": tk.Wishart(5.0, diag(0.01, 1, 100)),
    }


def error(p: tk.Density, x: Tensor, kernel: tk.Kernel | None) -> Tensor:
    """√n times the spread of the error in log p; the MLE's is about the root of its parameters."""
    try:
        q = tk.mksde(type(p), x, kernel=kernel).density
    except tk.IdentificationError:
        return x.new_tensor(torch.inf)
    return (q.unnormalized_log_prob(x) - p.unnormalized_log_prob(x)).std() * len(x) ** 0.5


def fits(quick: bool) -> None:
    row = table("Density", "Error, default", "Median heuristic", "95% regions cover")
    for name, p in densities().items():
        x = p.sample((2 if quick else 400, 300))
        kernels = None, tk.GaussianKernel(tk.median_heuristic(p.manifold, x[0]))
        errors = [torch.stack([error(p, each, k) for each in x[:50]]).median() for k in kernels]
        levels = torch.cat([tk.mksde(type(p), each).confidence_level(p) for each in x.split(20)])
        row(name, *errors, rate(levels, 0.95))


def tests(quick: bool) -> None:
    row = table("Density", "Size", "Composite size", "Power, default", "Median heuristic")
    for name, p in densities().items():
        x = p.sample((2 if quick else 1000, 200))
        sharper = tk.Density(p.manifold, lambda x, p=p: 2 * p.unnormalized_log_prob(x))
        radial = tk.GaussianKernel(tk.median_heuristic(p.manifold, x[0]))
        tests = [
            partial(tk.gof_test, p),
            partial(tk.composite_test, type(p)),
            partial(tk.gof_test, sharper),
            partial(tk.gof_test, sharper, kernel=radial),
        ]
        row(name, *(rate(in_batches(partial(test, resamples=399), x), 0.05) for test in tests))


if __name__ == "__main__":
    run_parts(__doc__, [fits, tests])
