"""Time and peak memory of the V-statistic and its gradient, against n and beside other tools.

python examples/benchmarks/statistic_speed.py [--plot FILE] [--spaces ...] [--quick]

PyKeOps and stein-thinning come with `pip install ".[benchmarks]"`, and are left out if absent.
Everything is float32, on draws from the density itself, with a Gaussian kernel of τ = 1. Memory
is measured in a fresh process and read from /proc, so it needs Linux.
"""

import argparse
import multiprocessing
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import peers
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_ksd as tk


def gaussian(d: int, scale: Tensor) -> tk.Density:
    return tk.Gaussian(torch.zeros(d), precision_root=scale * torch.eye(d))


SPACES: dict[str, Callable[[Tensor], tk.Density]] = {
    "SO(3)": lambda scale: tk.MatrixFisher(scale * torch.eye(3)),
    "S^2": lambda scale: tk.VonMisesFisher(scale * torch.ones(3)),
    "SE(3)": lambda scale: tk.RotationTranslation(SPACES["SO(3)"](scale), gaussian(3, scale)),
    "R^10": partial(gaussian, 10),
}
METHODS: dict[str, peers.Method] = {
    "tiled": partial(tk.ksd_squared, kernel=tk.GaussianKernel(), method="tiled"),
    "linear": partial(tk.ksd_squared, kernel=tk.GaussianKernel(), method="linear"),
    "dense autograd": peers.dense_autograd,
    "PyKeOps": peers.keops,
    "tiled, IMQ": partial(tk.ksd_squared, kernel=tk.IMQKernel(), method="tiled"),
    "stein-thinning": peers.stein_thinning,
}
PACKAGES = {"PyKeOps": "pykeops", "stein-thinning": "stein_thinning"}


class Result(NamedTuple):
    seconds: float
    megabytes: float
    value: float
    gradient: float


def kilobytes(field: str) -> int:
    status = Path("/proc/self/status")
    return int(re.search(rf"{field}:\s*(\d+)", status.read_text())[1]) if status.exists() else 0


def points(space: str, n: int) -> Tensor:
    p, generator = SPACES[space](torch.ones(())), torch.Generator().manual_seed(0)
    return torch.cat([p.sample(min(n - i, 10_000), generator) for i in range(0, n, 10_000)])


def evaluate(space: str, method: str, x: Tensor) -> tuple[float, float, float]:
    """Seconds, the value, and its derivative in a parameter of the density."""
    scale, start = torch.ones((), dtype=x.dtype, requires_grad=True), time.perf_counter()
    value = METHODS[method](SPACES[space](scale), x)
    gradient = torch.autograd.grad(value, scale)[0].item() if value.requires_grad else torch.nan
    return time.perf_counter() - start, value.item(), gradient


def peak_megabytes(space: str, method: str, n: int) -> float:
    x = points(space, n)
    evaluate(space, method, x[:300])
    if kilobytes("VmHWM"):
        Path("/proc/self/clear_refs").write_text("5")  # which resets this process's peak
    before = kilobytes("VmRSS")
    evaluate(space, method, x)
    return (kilobytes("VmHWM") - before) / 1024


def measure(space: str, methods: list[str], x: Tensor, quick: bool) -> dict[str, Result]:
    """Medians over rounds in which the methods take turns, so that drift hits them all alike."""
    runs, start = {method: [] for method in methods}, time.perf_counter()
    for method in methods:
        evaluate(space, method, x[:300])  # compilation and imports are not timed
    for _ in range(1 if quick else 15):
        for method in methods:
            turn = time.perf_counter()
            while not runs[method] or (not quick and time.perf_counter() - turn < 0.3):
                runs[method].append(evaluate(space, method, x))
        if time.perf_counter() - start > 40:
            break
    results = {}
    for method, own in runs.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            memory = 0 if quick else pool.submit(peak_megabytes, space, method, len(x)).result()
        results[method] = Result(statistics.median(run[0] for run in own), memory, *own[0][1:])
    return results


def exp_rate(function: Callable[..., Tensor]) -> float:
    """Exponentials a second, on a tile that stays in cache."""
    tile, out, times = -torch.rand(512, 512), torch.empty(512, 512), []
    for _ in range(2000):
        start = time.perf_counter()
        function(tile, out=out)
        times.append(time.perf_counter() - start)
    return tile.numel() / statistics.median(times)


def plan(space: str, quick: bool) -> list[tuple[int, list[str]]]:
    everyone = ["tiled", "dense autograd"] + ["PyKeOps"] * (not quick)
    everyone += ["tiled, IMQ", "stein-thinning"] * (space == "R^10")
    everyone = [name for name in everyone if name not in PACKAGES or find_spec(PACKAGES[name])]
    if quick:
        return [(300, everyone)]
    if space != "SO(3)":
        return [(4096, everyone), (16_384, everyone)]
    small = [(n, everyone) for n in (1024, 4096)] + [(16_384, [*everyone, "linear"])]
    return [*small, (100_000, ["tiled", "linear"]), (10**6, ["linear"]), (10**7, ["linear"])]


def draw(results: dict[tuple[str, int], Result], path: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for column, panel in enumerate(figure.subplots(1, 2)):
        for method in dict.fromkeys(method for method, _ in results):
            curve = [(n, max(r[column], 1e-4)) for (m, n), r in results.items() if m == method]
            panel.loglog(*zip(*curve, strict=True), "o-", label=method)
        panel.set(xlabel="points", ylabel=["seconds", "peak MB beyond the inputs"][column])
        panel.grid(alpha=0.3)
    figure.axes[0].legend(title="value and gradient")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spaces", nargs="+", choices=SPACES, default=list(SPACES))
    parser.add_argument(
        "--plot", type=Path, default=Path("statistic_speed.png"), help="of the first"
    )
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    rates = exp_rate(torch.exp), exp_rate(torch.exp2)
    rate = max(rates)
    print(
        "{:.1f} G exp and {:.1f} G exp2 a second; the limit is n²/2 of the faster\n".format(
            *(r / 1e9 for r in rates)
        )
    )
    print("| Space | n | Method | Seconds | Peak MB | Time over tiled's | Share of the exp limit "
          "| Error against float64 |\n" + "|---" * 8 + "|")  # fmt: skip
    for space in options.spaces:
        results, tiled = {}, (0, 0.0)
        for n, methods in plan(space, options.quick):
            x = points(space, n)
            exact = Result(0, *evaluate(space, "tiled", x.double())) if "tiled" in methods else None
            for method, result in measure(space, methods, x, options.quick).items():
                results[method, n] = result
                tiled = (n, result.seconds) if method == "tiled" else tiled
                ratio = result.seconds / (tiled[1] * (n / tiled[0]) ** 2)  # extrapolated if need be
                share = f"{n * n / 2 / rate / result.seconds:.0%}" if method == "tiled" else ""
                error = ""
                if exact is not None and method not in ("tiled, IMQ", "stein-thinning"):
                    error = f"{abs(result.value / exact.value - 1):.0e}"
                    if abs(result.gradient - exact.gradient) > 0.01 * (
                        abs(exact.gradient) + exact.value
                    ):
                        raise SystemExit(
                            f"{method} has another gradient than tiled: {result, exact}"
                        )
                cells = [
                    space,
                    f"{n:,}",
                    method,
                    f"{result.seconds:.3g}",
                    f"{result.megabytes:.0f}",
                ]
                print("| " + " | ".join([*cells, f"{ratio:.3g}", share, error]) + " |", flush=True)
        if space == options.spaces[0]:
            draw(results, options.plot)


if __name__ == "__main__":
    main()
