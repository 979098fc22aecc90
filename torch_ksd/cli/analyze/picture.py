"""The picture of a study."""

import textwrap
from typing import Any

from matplotlib.figure import Figure, SubFigure

from torch_ksd._utils import unit
from torch_ksd.cli.analyze.directions import DOWNWARD
from torch_ksd.cli.analyze.faults import distances
from torch_ksd.cli.analyze.study import Study
from torch_ksd.data.files.meaning.conversions import PLANES
from torch_ksd.plots.diagnostics import draw_null, draw_tails
from torch_ksd.plots.distributions import DATA, MODEL, draw_distribution
from torch_ksd.plots.nets import draw_cone, draw_net
from torch_ksd.plots.views import views_of


def _draw_nets(row: SubFigure, study: Study, report: dict[str, Any]) -> None:
    """The data and as many draws from the fit, each on an equal-area net."""
    data, model = row.subplots(1, 2, subplot_kw={"projection": "polar"})
    draw_net(data, study.x, DATA, study.density.axial)
    draw_net(model, study.draws[: max(300, len(study.x))], MODEL, study.density.axial)
    if fisher := report["fisher"]:
        label = f"mean, k = {fisher['k']:.1f}, α95 = {fisher['alpha95']:.1f}°"
        draw_cone(data, unit(study.x.sum(0)), fisher["alpha95"], label)
    data.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1.05, 1))
    data.set_title(f"{'poles' if report['format'] in PLANES else 'data'}, equal-area", fontsize=10)
    model.set_title("draws from the model", fontsize=10)


def draw_study(study: Study, report: dict[str, Any]) -> Figure:
    """The data beside the fit in each view, and below them the tails and the test."""
    p, main = study.density, study.components[0]
    views = views_of(p.manifold, study.x)
    figure = Figure(figsize=(11, 3.6 * len(views) + 3.6), layout="constrained")
    *rows, last = figure.subfigures(len(views) + 1, squeeze=False)[:, 0]
    for row, view in zip(rows, views, strict=True):
        if report["format"] in DOWNWARD:
            _draw_nets(row, study, report)
        else:
            draw_distribution(row, view, p, study.x, study.draws)
    data, model = (distances(main.density, x, main.mode) for x in (study.x, study.draws))
    *panels, null = last.subplots(1, len(data) + 1)
    for panel, name in zip(panels, data, strict=True):
        draw_tails(panel, data[name], model[name], name)
    draw_null(null, study.test)
    count = f"{len(study.components)} x " * (len(study.components) > 1)
    figure.suptitle(textwrap.fill(f"{count}{study.family} fitted to {report['subject']}", 110))
    return figure
