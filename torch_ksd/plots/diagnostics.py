"""Diagnostic plots: where a model misfits, its calibration, and a test's null distribution."""

from collections.abc import Mapping

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import binom
from torch import Tensor

from torch_ksd._utils import spread_over, uniform_like
from torch_ksd.distributions import Density
from torch_ksd.geometry import SymmetryLike
from torch_ksd.inference.gof.calibration import representatives
from torch_ksd.inference.gof.finite_set import FiniteSetResult
from torch_ksd.inference.gof.result import GofResult
from torch_ksd.inference.gof.witness import Witness
from torch_ksd.metrics.recalls import risk_coverage
from torch_ksd.plots.distributions import MARKED, MODEL, draw_points, shade
from torch_ksd.plots.views import figure_of_rows, views_of


def plot_witness(source: Witness | FiniteSetResult, *, zoom: bool = True) -> Figure:
    """`Witness.excess`, with a result's test locations as stars. Red is where the sample peaks.

    The witness shows where a sample departs from a density, in standard errors: positive where the
    sample has too many points, and negative where it has too few. It is drawn as a map on S² and
    the 2-torus, and as a curve with a band of ±2 on the circle. Elsewhere it colours the sample's
    own points. At most 2,000 points are shown, to save time, and the scale spans at least ±4, so
    that noise looks pale. `zoom` is as for `plot_distribution`.

    >>> p = tk.VonMisesFisher(torch.tensor([0.0, 0.0, 3.0]))
    >>> figure = tk.plots.plot_witness(tk.stein_witness(p, p.sample(50)))
    >>> figure.axes[0].get_xlabel()
    'longitude'

    Args:
        source: A `Witness`, or the result of `finite_set_test`.
        zoom: Whether to show a tight sample about its mean.
    """
    witness = source.witness if isinstance(source, FiniteSetResult) else source
    x = spread_over(witness.points, 2000).cpu().double()
    views = views_of(witness.manifold, x, zoom)
    figure, rows = figure_of_rows(len(views), 7.5, 4.2)
    for row, view in zip(rows, views, strict=True):
        axes = view.axes(row)
        label = "excess of data over model (standard errors)"
        grid = view.grid()
        excess = witness.excess(x if view.point_at is None else view.point_at(grid)).cpu()
        top = max(4.0, excess.abs().max().item())
        if view.is_circle:
            axes.plot(grid[0, :, 0], excess[0], color=MODEL)
            axes.axhspan(-2, 2, color="0.9")
            axes.set(ylabel=label, ylim=(-1.1 * top, 1.1 * top))
        elif view.point_at is None:
            order = excess.abs().argsort()
            dots = view.scatter(
                axes,
                x[order],
                12,
                c=excess[order],
                cmap="coolwarm",
                vmin=-top,
                vmax=top,
                linewidths=0,
            )
            row.colorbar(dots, ax=axes, label=label, shrink=0.8)
        else:
            shading = shade(axes, grid, excess, cmap="RdBu_r", vmin=-top, vmax=top)
            row.colorbar(shading, ax=axes, label=label, shrink=0.8)
            draw_points(axes, view, x, "#777777")
        if isinstance(source, FiniteSetResult):
            view.scatter(
                axes, source.locations, 140, c="gold", marker="*", edgecolors="black", zorder=3
            )
            axes.set_title(f"test locations (stars), p = {source.pvalue:.3g}", fontsize=10)
    return figure


def plot_calibration(
    p: Density,
    target: Tensor,
    generator: torch.Generator | None = None,
    *,
    symmetry: SymmetryLike = None,
    object_id: Tensor | None = None,
) -> Figure:
    """The share of labels `(n, *point)` in their densities' highest-density regions, by level.

    `p` is a batch of n predicted densities, one for each label. A calibrated model follows the
    diagonal, and an over-confident one falls below it. At each level, a true model's curve lies in
    the grey band with probability 95%.

    A label's level is its rank by density among 199 draws, so no normaliser is needed. With the
    label they make 200 ranks, or steps of 0.5%. Labels that hold NaN are counted in the legend and
    left out.

    >>> p = tk.MatrixFisher(10 * tk.SO(3).random(20, 3, 3))
    >>> figure = tk.plots.plot_calibration(p, p.sample(1)[:, 0])
    >>> figure.axes[0].get_ylabel()
    'share of labels inside it'

    Args:
        p: The n predicted densities.
        target: Their labels.
        generator: The source of random numbers; by default torch's global one.
        symmetry: The objects' symmetries, as for `KSDLoss`.
        object_id: Each item's entry in a list or a dict of symmetries.
    """
    if p.batch_shape != target.shape[:1] or target.dim() != 1 + p.fields.point_ndim:
        raise ValueError(f"expected n densities and n labels, got {p!r} and {list(target.shape)}")
    present = target.isfinite().flatten(1).all(-1)
    if not present.any():
        raise ValueError("target holds no label")
    with torch.no_grad():
        labels = p.fields.fill_missing(target, present).to(p.device, p.chain_dtype)
        labels = representatives(
            p, p.fields.checked(labels, "target"), symmetry, object_id, generator
        )
        points = torch.cat([labels[:, None], p.sample(199, generator).to(labels)], 1)
        logs = p.unnormalized_log_prob(p.fields.inspect(points)[0])
        ties = uniform_like(logs, generator)
        above = (logs > logs[:, :1]) | ((logs == logs[:, :1]) & (ties > ties[:, :1]))
    ranks, levels = above.sum(-1)[present].cpu(), np.arange(201) / 200
    covered = np.concatenate([[0], np.bincount(ranks, minlength=200).cumsum() / len(ranks)])
    figure = Figure(figsize=(4.8, 4.6), layout="constrained")
    axes = figure.add_subplot(xlim=(0, 1), ylim=(0, 1), aspect=1)
    low, high = (each / len(ranks) for each in binom.interval(0.95, len(ranks), levels))
    axes.fill_between(levels, low, high, color="0.85", label="a true model")
    missing = f" ({int((~present).sum()):,} missing)" * int(not present.all())
    axes.plot(levels, covered, color=MODEL, label=f"{len(ranks):,} labels{missing}")
    axes.text(0.95, 0.05, "over-confident", ha="right", color="0.45")
    axes.set(xlabel="level of the predicted region", ylabel="share of labels inside it")
    axes.legend(frameon=False, loc="upper left")
    return figure


def draw_null(axes: Axes, result: GofResult) -> None:
    """Draw a histogram of a test's null distribution, with a line at the observed statistic.

    The axis is logarithmic if the values are positive and span a factor of over 20, where most
    would otherwise crowd into the first few of the 49 bins. Adding 1e-300 gives the bins a width if
    every value is zero.
    """
    draws, statistic = result.null_distribution.cpu().double().numpy(), result.statistic.item()
    draws = draws[np.isfinite(draws)]
    low, high = draws.min(initial=statistic), draws.max(initial=statistic)
    wide = low > 0 and high > 20 * low
    edges = np.geomspace(low, high, 50) if wide else np.linspace(low, high + 1e-300, 50)
    axes.hist(draws, edges.tolist(), color="0.7", label="if the model held")
    axes.axvline(statistic, color=MARKED, lw=2, label=f"observed, p = {result.pvalue:.3g}")
    axes.set(xlabel="test statistic", yticks=[], xscale="log" if wide else "linear")
    axes.margins(y=0.35)
    axes.tick_params("x", which="minor", labelbottom=False)
    axes.legend(loc="upper center", fontsize=9, framealpha=0.9, edgecolor="none")


def plot_null(result: GofResult) -> Figure:
    """One test's null distribution, with its statistic.

    The histogram shows the values that the statistic would take if the model held. A line far to
    its right is evidence against the model.

    >>> p = tk.VonMisesFisher(torch.tensor([0.0, 0.0, 3.0]))
    >>> figure = tk.plots.plot_null(tk.gof_test(p, p.sample(50)))
    >>> figure.axes[0].get_xlabel()
    'test statistic'

    Args:
        result: What a test returned, for one sample.
    """
    if result.pvalue.dim() > 0:
        raise ValueError(f"expected one test, got a batch of shape {list(result.pvalue.shape)}")
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    draw_null(figure.add_subplot(), result)
    return figure


def plot_risk_coverage(confidences: Tensor | Mapping[str, Tensor], losses: Tensor) -> Figure:
    """The mean loss of the accepted items against their share, as `risk_coverage` gives it.

    >>> failed = torch.rand(200) < 0.3
    >>> figure = tk.plots.plot_risk_coverage({"score": torch.randn(200) - 1.0 * failed}, failed)
    >>> len(figure.axes[0].lines)  # beside the best and a random order
    3

    Args:
        confidences: A score for each item, or several such by their names.
        losses: Each item's error, or whether it failed.
    """
    named = confidences if isinstance(confidences, Mapping) else {"confidence": confidences}
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="share accepted", ylabel="mean loss of those", xlim=(0, 1))
    for name, confidence in named.items():
        curve = risk_coverage(confidence.detach().cpu(), losses.detach().cpu())
        axes.step(curve.coverage, curve.risk, label=f"{name} (area {curve.area:.3g})")
    best = losses.detach().cpu().flatten().float().sort().values.cumsum(0)
    counts = torch.arange(1, len(best) + 1)
    axes.plot(counts / len(best), best / counts, color="0.5", ls=":", label="the best order")
    axes.axhline(float(best[-1]) / len(best), color="0.5", ls="--", label="a random order")
    axes.legend(frameon=False)
    return figure
