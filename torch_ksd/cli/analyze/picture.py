"""The picture of a study. Geologists' directions are drawn on equal-area nets."""

import math
import textwrap
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from torch_ksd._utils import spread_over, unit
from torch_ksd.cli.analyze.study import Study
from torch_ksd.data.files.meaning.conversions import PLANES
from torch_ksd.plots.diagnostics import draw_null
from torch_ksd.plots.distributions import DATA, MARKED, MODEL, MOST_SHOWN, draw_distribution
from torch_ksd.plots.views import figure_of_rows, views_of

_DOWNWARD = ("decinc", "strikedip", "dipdir")  # the formats whose axes are north, east and down


def _on_net(x: Tensor) -> tuple[Tensor, Tensor]:
    """The azimuths and radii of (north, east, down) vectors. Either hemisphere fills the disc."""
    return torch.atan2(x[:, 1], x[:, 0]), (1 - x[:, 2].abs()).clamp_min(0).sqrt()


def _draw_net(axes: Axes, x: Tensor, colour: str, axial: bool) -> None:
    """Draw `x` on polar `axes`: filled if it points down, and open if up. Axes all point down."""
    x = spread_over(x, MOST_SHOWN)
    x = x * x[:, 2:].sign().add(0.5).sign() if axial else x
    axes.set(theta_zero_location="N", theta_direction=-1, ylim=(0, 1))
    axes.set_xticks([0, math.pi / 2, math.pi, 1.5 * math.pi], ["N", "E", "S", "W"])
    axes.set_yticks(
        [(1 - math.sin(math.radians(a))) ** 0.5 for a in (30, 60)], ["30°", "60°"], color="0.5"
    )
    for label, part, face in [("down", x[x[:, 2] >= 0], colour), ("up", x[x[:, 2] < 0], "none")]:
        if len(part) > 0:
            size = min(18, max(3, 4000 / len(x)))
            axes.scatter(
                *_on_net(part),
                size,
                facecolors=face,
                edgecolors=colour,
                linewidths=0.6,
                label=label,
            )


def _draw_cone(axes: Axes, centre: Tensor, degrees: float, label: str) -> None:
    """Mark the unit vector `centre`, and the circle that lies `degrees` from it."""
    turns, angle = torch.linspace(0, 2 * math.pi, 181).to(centre), math.radians(degrees)
    across = torch.stack([turns.cos(), turns.sin()], -1) @ torch.linalg.svd(centre[None]).Vh[1:]
    axes.plot(
        *_on_net(math.cos(angle) * centre + math.sin(angle) * across), color=MARKED, label=label
    )
    axes.plot(*_on_net(centre[None]), "+", color=MARKED)


def _draw_nets(row: SubFigure, study: Study, report: dict[str, Any]) -> None:
    """The data and as many draws from the fit, each on an equal-area net."""
    data, model = row.subplots(1, 2, subplot_kw={"projection": "polar"})
    _draw_net(data, study.x, DATA, study.density.axial)
    _draw_net(model, study.draws[: max(300, len(study.x))], MODEL, study.density.axial)
    if fisher := report["fisher"]:
        label = f"mean, k = {fisher['k']:.1f}, α95 = {fisher['alpha95']:.1f}°"
        _draw_cone(data, unit(study.x.sum(0)), fisher["alpha95"], label)
    data.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1.05, 1))
    data.set_title(f"{'poles' if report['format'] in PLANES else 'data'}, equal-area", fontsize=10)
    model.set_title("draws from the model", fontsize=10)


def _draw_tails(axes: Axes, name: str, data: Tensor, model: Tensor) -> None:
    """Plot the share of the distances `data` and `model` that exceed each value, on a log scale.

    The curves start at 0.999, so that they leave out the very smallest distances, and end at a
    share of one point or of 10⁻⁴. The distance axis is logarithmic too if the largest of `data` is
    over ten times the median, which would otherwise squeeze half of the points into a tenth of the
    axis.
    """
    for values, colour, label in [(data, DATA, "data"), (model, MODEL, "model")]:
        shares = np.geomspace(0.999, max(1 / len(values), 1e-4), 300)
        axes.plot(
            np.quantile(values, 1 - shares, method="higher"), shares, color=colour, label=label
        )
    far = data.max() > 10 * data.median() > 0
    axes.set(xscale="log" if far else "linear", yscale="log", ylabel="share further out")
    axes.set_xlabel(f"{name}, from the mode")
    axes.legend(frameon=False, fontsize=9, loc="lower left")


def draw_study(study: Study, report: dict[str, Any]) -> Figure:
    """The data beside the fit in each view, and below them the tails and the test."""
    p = study.density
    views = views_of(p.manifold, study.x)
    figure, (*rows, last) = figure_of_rows(len(views) + 1, 11, 3.6)
    for row, view in zip(rows, views, strict=True):
        if report["format"] in _DOWNWARD:
            _draw_nets(row, study, report)
        else:
            draw_distribution(row, view, p, study.x, study.draws)
    distances = study.distances_from_mode()
    *panels, null = last.subplots(1, len(distances) + 1)
    for panel, (name, each) in zip(panels, distances.items(), strict=True):
        _draw_tails(panel, name, **each)
    draw_null(null, study.test)
    count = f"{len(study.components)} x " * (len(study.components) > 1)
    figure.suptitle(textwrap.fill(f"{count}{study.family} fitted to {report['subject']}", 110))
    return figure
