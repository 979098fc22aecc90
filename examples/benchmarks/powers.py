"""The power of the composite, finite-set and calibration tests."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import geoopt
import torch
from reporting import (
    diag,
    in_batches,
    one_by_one,
    rate,
    rate_with_interval,
    run_parts,
    seconds,
    table,
)
from scipy.stats import chi2
from sizes import SPACES
from torch import Tensor

import torch_ksd as tk


def composite(quick: bool) -> None:
    row = table("Data", "n", "Corrected: % rejected at 5%", "Uncorrected, τ = 1")
    test = partial(tk.composite_test, tk.MatrixFisher)
    printed = partial(test, null="uncorrected", kernel=tk.GaussianKernel(1.0))
    nulls = [(1, 1, 1), (5, 5, 5), (25, 5, 1)]
    cases = [(f"Fisher, F = diag{s}", tk.MatrixFisher(diag(*s)), 200, 1000) for s in nulls]
    cases += [(f"Cayley, κ = {k}", tk.Cayley(diag(1, 1, 1), k), 500, 300) for k in (0.5, 1, 2)]
    for name, p, n, trials in cases[:1] if quick else cases:
        x = p.sample((2 if quick else trials, n))
        row(name, n, *(rate_with_interval(in_batches(each, x), 0.05) for each in (test, printed)))


def planted_bump(quick: bool) -> None:
    """A tenth of the points lie in a bump, 5.7° wide on each axis, on the slope of the model."""
    row = table("Space", "Order", "Power at 1%", "Median degrees to the bump", "90th percentile")
    trials = 1 if quick else 100
    top = diag(1, 1, 1)
    turn = tk.killing_fields(tk.SO(3)).flow(top, 2**0.5 * top[0])
    for name, p, bump, per_radian in [
        ("S²", tk.VonMisesFisher(2 * top[0]), tk.VonMisesFisher(100 * turn[0]), 1.0),
        ("SO(3)", tk.MatrixFisher(top), tk.MatrixFisher(50 * turn), 2**0.5),
    ]:
        samples, fields = tk.Mixture([p, bump], [0.9, 0.1]).sample((trials, 2000)), p.fields
        for order in (1, 2):
            results = [tk.finite_set_test(p, x, 3, order=order) for x in samples]
            gaps = torch.stack(
                [fields.squared_distance(r.locations, bump.mode).min() for r in results]
            )
            gaps = gaps.sqrt().rad2deg() / per_radian
            pvalues = torch.stack([r.pvalue for r in results])
            row(name, order, rate(pvalues, 0.01), gaps.median(), gaps.quantile(0.9))


def finite_set_time(quick: bool) -> None:
    row, p = table("n", "Seconds", "Microseconds a point"), tk.MatrixFisher(diag(8, 4, 1))
    for n in [100] if quick else [1000, 10_000, 30_000, 100_000, 1_000_000]:
        took = seconds(tk.finite_set_test, p, p.sample(n), repeats=3)
        row(f"{n:,}", took, 1e6 * took / n)


def calibration(quick: bool) -> None:
    """500 predictions whose concentrations spread over a factor of ten about 30."""
    n, faults = 500, ["True", "Twice", "Half", "Twice and half", "1.25 times", "5% wrong labels"]
    row = table("Space", *faults)
    for name, make in list(SPACES.items())[: 1 if quick else None]:

        def trial(fault: int, make: Callable[[Tensor], tk.Density] = make) -> tk.GofResult:
            k = 30 * (0.6 * torch.randn(n).double()).exp()
            factor = [1, 2, 0.5, torch.where(k > 30, 2, 0.5), 1.25, 1][fault]
            with torch.random.fork_rng():  # so that both have the same modes
                p = make(factor * k)
            labels = make(k).sample()
            if fault == 5:
                labels[: n // 20] = make(k).sample()[: n // 20]
            return tk.calibration_test(p, labels, resamples=199)

        counts = [1 if quick else 500 if fault == 0 else 100 for fault in range(len(faults))]
        row(name, *(rate(one_by_one(trial, [f] * c), 0.05) for f, c in enumerate(counts)))


def comets(quick: bool, data: Path) -> None:
    """Are the orbits' normals uniform on the sphere?"""
    row = table("Comets", "n", "Default p-value", "Aggregated", "Rayleigh", "Greatest excess at")
    for name, where in [
        ("All but fragments", {"frag": "False"}),
        ("Long-period, of Cuesta-Albertos et al.", {"ccf09": "True"}),
    ]:
        path = data / "comets/comets.csv"
        i, node = tk.read_points(path, "angles", ["i", "om"], unit="radians", where=where).points.T
        x = torch.stack([i.sin() * node.sin(), -i.sin() * node.cos(), i.cos()], -1)
        p, rayleigh = tk.Uniform(geoopt.Sphere()), 3 * len(x) * x.mean(0).square().sum()
        peak = tk.stein_witness(p, x).excess(x).argmax()
        pvalues = [tk.gof_test(p, x, width=width).pvalue for width in ("fixed", "aggregate")]
        row(name, len(x), *pvalues, chi2.sf(rayleigh, 3), f"inclination {i[peak].rad2deg():.0f}°")


if __name__ == "__main__":
    run_parts(__doc__, [composite, planted_bump, finite_set_time, calibration], [comets])
