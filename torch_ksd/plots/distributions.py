"""Plots of densities and samples."""

import math
from typing import Any

import geoopt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from torch_ksd._utils import spread_over
from torch_ksd.distributions import Density
from torch_ksd.geometry import checked_points, killing_fields
from torch_ksd.plots.views import View, figure_of_rows, views_of

DATA, MODEL, MARKED = "#222222", "#0072b2", "#d55e00"
MOST_SHOWN = 4000  # more dots would mostly overlap


def draw_points(axes: Axes, view: View, x: Tensor, colour: str) -> None:
    """Scatter at most `MOST_SHOWN` of the points, coloured by `view.tilt` if the view has one.

    Dots shrink and fade as their number grows, within limits that keep them visible, so that dense
    regions do not fill in.
    """
    x = spread_over(x, MOST_SHOWN)
    size, alpha = min(18, max(3, 4000 / len(x))), min(0.9, max(0.3, 300 / len(x)))
    if view.tilt is None:
        view.scatter(axes, x, size, c=colour, alpha=alpha, linewidths=0)
    else:
        tilt = view.tilt(x).rad2deg()
        view.scatter(axes, x, 1.5 * size, c=tilt, cmap="hsv", vmin=-180, vmax=180, linewidths=0)


def add_turn_bar(figure: Figure | SubFigure, axis: str, aspect: float = 20) -> None:
    """Add the colour bar of a view's `tilt`, which is the turn about the named `axis`."""
    colours = ScalarMappable(Normalize(-180, 180), "hsv")
    label, ticks = f"turn about the {axis} axis (°)", range(-180, 181, 90)
    figure.colorbar(colours, ax=figure.axes, label=label, ticks=ticks, shrink=0.7, aspect=aspect)


def shade(axes: Axes, grid: Tensor, values: Tensor, **colours: Any) -> QuadMesh:
    """Shade smoothly between the `values` at a view's `grid` `(rows, columns, 2)`."""
    across, up = grid.permute(2, 0, 1).numpy()
    return axes.pcolormesh(
        across, up, values.numpy(), shading="gouraud", rasterized=True, **colours
    )


def _relative_density(p: Density, view: View) -> tuple[Tensor, Tensor]:
    """Return the view's grid `(rows, columns, 2)` and the density on it, scaled to a peak of 1."""
    assert view.point_at is not None
    grid = view.grid()
    points = view.point_at(grid).flatten(0, 1).to(p.device, p.dtype)
    logs = p.unnormalized_log_prob(points).detach().cpu().double().nan_to_num(-math.inf)
    return grid, (logs - logs.max()).exp().view(grid.shape[:2])


def bin_edges(degrees: Tensor) -> Tensor:
    """Return the edges of bins of about 10° that span a turn.

    Rounded angles lie on a grid. Then each bin holds the same number of its points, with the edges
    half-way between them, since other bins would show gaps and spikes that are not in the data.
    """
    radians = degrees.deg2rad()
    for count in (4, 8, 12, 16, 18, 24, 32, 36, 64, 72, 120, 180, 360):  # of grid points in a turn
        phase = torch.polar(torch.ones_like(radians), count * radians).mean()
        if phase.abs() > 0.95 and len(degrees.round().unique()) > 2 and count * radians.std() > 2:
            step, bins = 360 / count, max(b for b in range(1, 37) if count % b == 0)
            first = (phase.angle().item() / math.tau - 0.5) * step
            first -= math.ceil((first + 180) / step - 1e-9) * step
            return first + step * (count // bins) * torch.arange(bins + 1)
    return torch.linspace(-180, 180, 37)


def _draw_circle(axes: Axes, view: View, p: Density | None, x: Tensor | None) -> None:
    """Draw the angles as a histogram, and the density as a curve, both per degree."""
    if x is not None:
        edges = bin_edges(degrees := view.place(x)[:, 0]).double()
        heights = np.histogram((degrees - edges[0]) % 360 + edges[0], edges, density=True)[0]
        around = torch.cat([edges, edges[1:2] + 360])  # the first bin may reach across ±180°
        axes.stairs([*heights, heights[0]], around, fill=True, color="0.75", label="data")
    if p is not None:
        grid, density = _relative_density(p, view)
        axes.plot(grid[0, :, 0], density[0] / density[0, 1:].sum(), color=MODEL, label="model")
    axes.set_ylabel("probability per degree")
    axes.legend(frameon=False)


def draw_distribution(
    figure: Figure | SubFigure,
    view: View,
    p: Density | None,
    x: Tensor | None,
    draws: Tensor | None,
) -> None:
    """Draw the density `p`, the sample `x` or both in one view.

    If the view can be inverted, the density is shaded under the points. The colour scale runs to
    1.5 times the peak, so that dark points show on it. Otherwise `draws` from the density get a
    panel beside the sample's. There are as many as the sample has points, for a fair comparison,
    but at least 300, so that the density's shape shows.
    """
    if view.is_circle:
        return _draw_circle(view.axes(figure), view, p, x)
    if view.point_at is not None and p is not None:
        axes, (grid, density) = view.axes(figure), _relative_density(p, view)
        norm = PowerNorm(0.5, 0, 1.5)  # so that a low, broad mode shows beside a sharp one
        shading = shade(axes, grid, density, cmap="Blues", norm=norm)
        bar = figure.colorbar(shading, ax=axes, label="density, relative to its peak", shrink=0.8)
        bar.ax.set_ylim(0, 1)
        return None if x is None else draw_points(axes, view, x, DATA)
    panels = [("data", x, DATA), ("draws from the model", draws, MODEL)]
    shown = [(title, points, colour) for title, points, colour in panels if points is not None]
    for index, (title, points, colour) in enumerate(shown, 1):
        axes = view.axes(figure, len(shown), index)
        draw_points(axes, view, points[: max(300, len(shown[0][1]))], colour)
        axes.set_title(title, fontsize=10)
    if view.tilt is not None:
        add_turn_bar(figure, "x")
    return None


def plot_distribution(
    p: Density | None = None,
    x: Tensor | None = None,
    manifold: geoopt.Manifold | None = None,
    *,
    zoom: bool = True,
    generator: torch.Generator | None = None,
) -> Figure:
    """One density `p`, a sample `x` `(n, *point)`, or both. A sample alone needs its `manifold`.

    SO(3) is a Mollweide map of where the x axis points, coloured by the turn about it. S² is a
    Mollweide map, a torus its first two angles, and other spaces the embedding's principal
    components. With `zoom`, a tight sample is shown in degrees about its mean instead.

    >>> p = tk.MatrixFisher(5 * torch.eye(3))
    >>> figure = tk.plots.plot_distribution(p, p.sample(100))
    >>> [axes.get_title() for axes in figure.axes[:2]]
    ['data', 'draws from the model']

    Args:
        p: The density.
        x: One sample, `(n, *point)`.
        manifold: The space of the points, such as `SO(3)` or `geoopt.Sphere()`.
        zoom: Whether to show a tight sample about its mean.
        generator: The source of random numbers; by default torch's global one.
    """
    manifold = manifold if p is None else p.manifold
    if manifold is None or (p is None and x is None):
        raise ValueError("pass a density p, or a sample x with its manifold")
    if x is not None:
        x, weights = checked_points(killing_fields(manifold), x, None)
        if weights.dim() != 1 or len(x) == 0:
            raise ValueError(f"x must be one sample (n, *point), got shape {list(x.shape)}")
        x = x.detach().cpu().double()
    if p is not None and p.batch_shape:
        raise ValueError(f"p must be one density, but has the batch shape {list(p.batch_shape)}")
    draws = None
    if p is not None and (x is None or views_of(manifold, x, zoom)[0].point_at is None):
        draws = p.sample(MOST_SHOWN, generator).cpu().double()
    views = views_of(manifold, next(each for each in (x, draws) if each is not None), zoom)
    figure, rows = figure_of_rows(len(views), 7 if draws is None or x is None else 11, 4)
    for row, view in zip(rows, views, strict=True):
        draw_distribution(row, view, p, x, draws)
    return figure
