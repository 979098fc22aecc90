"""Chakraborty and Vemuri, "Statistics on the (compact) Stiefel manifold"."""

import time
from collections.abc import Callable
from pathlib import Path

import geoopt
import numpy as np
import toolbox  # noqa: F401  (it puts the benchmarks on the path)
import torch
from reporting import rate, run_parts, table
from scipy import stats
from scipy.optimize import linear_sum_assignment
from torch import Tensor

import torch_ksd as tk

STIEFEL = geoopt.Stiefel()
FIELDS, ORIGIN = tk.killing_fields(STIEFEL), torch.eye(50, 10, dtype=torch.float64)


def scattered(shape: tuple[int, ...], variance: float) -> Tensor:
    """Frames with normal tangent vectors at the origin, of mean squared length `variance`."""
    tangents = FIELDS.tangent_part(ORIGIN, torch.randn(*shape, 50, 10, dtype=torch.float64))
    mean_square = FIELDS.orthonormal(ORIGIN, tangents).square().sum(-1).mean()
    return FIELDS.exponential(ORIGIN, tangents * (variance / mean_square).sqrt())


def distance(x: Tensor, y: Tensor) -> Tensor:
    return FIELDS.squared_distance(x, y).sqrt().mean()


def figure_1(quick: bool) -> None:
    """Errors over 20 streams. Times are for one, with the batch mean updated after each frame."""
    row = table("n", "StiFME error", "Batch error", "StiFME seconds", "Batch seconds")
    sizes = [5] if quick else [10, 100, 300, 1000]
    x = scattered((20, sizes[-1]), 0.25)
    running, mean, spent = tk.InductiveMean(STIEFEL), x[0, 0], [0.0, 0.0]
    for n, point in enumerate(x[0], 1):
        start = time.perf_counter()
        running.update(point)
        middle = time.perf_counter()
        mean = tk.frechet_mean(STIEFEL, x[0, :n], initial=mean).mean
        spent = [spent[0] + middle - start, spent[1] + time.perf_counter() - middle]
        if n in sizes:
            means = tk.InductiveMean(STIEFEL).update(x[:, :n]), tk.frechet_mean(STIEFEL, x[:, :n])
            row(n, *(distance(each.mean, ORIGIN) for each in means), *spent)


def stochastic_gradient(quick: bool) -> None:
    """Distances from the batch mean of 100 frames, over 20 samples. The step is 1/t."""
    passes = [1] if quick else [1, 20, 60]
    row = table("Variance", "StiFME, one pass", *(f"SGD, pass {count}" for count in passes))
    for variance in (0.05, 0.29):
        x = scattered((2 if quick else 20, 100), variance)
        batch, descent = tk.frechet_mean(STIEFEL, x).mean, tk.InductiveMean(STIEFEL)
        errors = [distance(tk.InductiveMean(STIEFEL).update(x).mean, batch)]
        for count in range(1, passes[-1] + 1):  # with this step, it is StiFME on random picks
            descent.update(x[:, torch.randint(100, (100,))])
            errors += [distance(descent.mean, batch)] * (count in passes)
        row(variance, *errors)


def arma_models(actions: int, repeats: int) -> tuple[geoopt.Manifold, Tensor]:
    """Sequences z ← Az + v, f = Cz + w, each as the U, V and Σ of its features' SVD."""
    C = tk.Uniform(STIEFEL, (20, 3)).sample(1) + 0.05 * torch.randn(actions, 20, 3)
    spin = torch.tensor([[0.0, 0, 0], [0, 0, -1], [0, 1, 0]])
    tempo = torch.linspace(0.3, 0.45, actions).view(-1, 1, 1)
    A, C = 0.98 * torch.linalg.matrix_exp(tempo * spin), C.double() * torch.tensor([1, 0.6, 0.3])
    z, frames = torch.ones(actions, repeats, 3), []
    for _ in range(40):
        frames.append(z.double() @ C.mT + 0.05 * torch.randn(actions, repeats, 20))
        z = z @ A.mT + 0.03 * torch.randn_like(z)
    U, sizes, Vh = torch.linalg.svd(torch.stack(frames, -1).flatten(0, 1), full_matrices=False)
    signs = (U * U[0]).sum(1, keepdim=True)[..., :3].sign()  # which the SVD leaves open
    space = geoopt.ProductManifold((STIEFEL, (20, 3)), (STIEFEL, (40, 3)), (geoopt.Euclidean(), 3))
    return space, space.pack_point(U[..., :3] * signs, Vh[:, :3].mT * signs, sizes[:, :3].log())


def lloyd(
    space: geoopt.Manifold, x: Tensor, centres: Tensor, mean: Callable[[Tensor], Tensor]
) -> Tensor:
    for _ in range(10):
        labels = tk.killing_fields(space).squared_distance(x, centres.unsqueeze(1)).argmin(0)
        centres = torch.stack([mean(x[labels == k]) for k in labels.unique()])
    return labels


def clustering(quick: bool) -> None:
    """Six generated actions of 25 sequences each, over five data sets, from the same centres."""
    totals, count = {"StiFME": [0.0, 0.0], "Batch": [0.0, 0.0]}, 1 if quick else 5
    for _ in range(count):
        space, x = arma_models(6, repeats := 2 if quick else 25)
        means = {
            "StiFME": lambda x, space=space: tk.InductiveMean(space).update(x).mean,
            "Batch": lambda x, space=space: tk.frechet_mean(space, x).mean,
        }
        for name, mean in means.items():
            start = time.perf_counter()
            labels = lloyd(space, x, x[::repeats], mean)
            totals[name][1] += time.perf_counter() - start
            counts = torch.eye(6)[labels].view(6, repeats, 6).sum(1).numpy()
            totals[name][0] += counts[linear_sum_assignment(counts, maximize=True)].sum() / len(x)
    row = table("Mean", "Accuracy", "Seconds")
    for name, (accuracy, spent) in totals.items():
        row(name, f"{accuracy / count:.1%}", spent / count)


def chi_squared(x: Tensor, dimensions: int) -> float:
    """The p-value that distances from the mean follow a scaled χ law; with 1, the half-normal."""
    distances = FIELDS.squared_distance(x, tk.frechet_mean(STIEFEL, x).mean).sqrt()
    scale = (distances.square().mean() / dimensions).sqrt()
    bins = (5 * stats.chi.cdf(distances / scale, dimensions)).astype(int).clip(max=4)
    return float(stats.chisquare(np.bincount(bins, minlength=5), ddof=1).pvalue)


def goodness_of_fit(quick: bool) -> None:
    """The share of 100 samples that Pearson's test, on five bins, rejects at level 0.05."""
    row = table("Frames", "Half-normal", "χ of the space's dimension")

    def actions(count: int) -> Tensor:
        space, x = arma_models(count, 25)
        return space.take_submanifold_value(x, 0)

    for name, draw in [
        ("25 normal ones", lambda: scattered((25,), 0.25)),
        ("One action's U", lambda: actions(1)),
        ("Six actions' U", lambda: actions(6)),
    ]:
        samples = [draw() for _ in range(1 if quick else 100)]
        rows, rank = samples[0].shape[1:]
        laws = (1, rows * rank - rank * (rank + 1) // 2)
        row(name, *(rate(torch.tensor([chi_squared(x, d) for x in samples]), 0.05) for d in laws))


def vectorcardiogram(quick: bool, data: Path) -> None:
    row = table("Leads", "Variance in two geodesics", "Mean squared error", "Mean error")
    for leads in ("Frank", "McFee"):
        columns = [f"{leads[0]}{name}{i}" for name in ("QRS", "PRP") for i in (1, 2, 3)]
        x = tk.read_points(
            data / "vectorcardiogram/vcg.csv", "frame", columns, order="column"
        ).points
        result = tk.principal_geodesics(STIEFEL, x, 2)
        squares = FIELDS.squared_distance(result.reconstruction, x)
        row(leads, f"{result.explained.sum():.1%}", squares.mean(), squares.sqrt().mean())


if __name__ == "__main__":
    run_parts(
        __doc__, [figure_1, stochastic_gradient, clustering, goodness_of_fit], [vectorcardiogram]
    )
