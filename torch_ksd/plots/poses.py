"""Plots of predicted against true orientations."""

import math

import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from torch_ksd.distributions import Density
from torch_ksd.metrics.angular import angular_error

_AXIS_COLOURS = ("#d55e00", "#009e73", "#0072b2")  # distinct for the colour-blind too
_COLUMNS = 6  # panels in a row, each 2 inches wide


def plot_poses(
    density: Density,
    target: Tensor,
    images: Tensor | None = None,
    generator: torch.Generator | None = None,
) -> Figure:
    """One panel an item: the predicted axes, draws that show their uncertainty, and the true axes.

    `density` is a batch of B, `target` `(B, 3, 3)`, and `images` `(B, 1, H, W)` an optional
    background. The view is down the z axis, with x to the right and y up.

    Each title gives the angular error, and the angle from the mode that holds 90% of 200 draws.
    More draws would steady that figure but crowd the panel.

    >>> p = tk.MatrixFisher(20 * torch.eye(3).expand(2, 3, 3))
    >>> figure = tk.plots.plot_poses(p, p.mode)
    >>> len(figure.axes)
    2

    Args:
        density: The predictions.
        target: The true rotations.
        images: The network's inputs.
        generator: The source of random numbers; by default torch's global one.
    """
    if len(density.batch_shape) != 1:
        raise ValueError(f"density must have one batch axis, got {list(density.batch_shape)}")
    errors = angular_error(density, target).tolist()
    predicted, truth = density.mode.detach().cpu(), target.detach().cpu()
    draws = density.sample(200, generator).cpu()
    spreads = angular_error(draws, predicted.unsqueeze(1).expand_as(draws)).quantile(0.9, 1)
    columns = min(len(errors), _COLUMNS)
    rows = math.ceil(len(errors) / columns)
    figure = Figure(figsize=(max(2 * columns, 7), 2.2 * rows + 0.4), layout="constrained")
    for i, error in enumerate(errors):
        panel = figure.add_subplot(rows, columns, i + 1, xticks=[], yticks=[], aspect=1)
        if images is not None:
            image = images[i, 0].detach().float().cpu().numpy()
            panel.imshow(image, cmap="Greys", extent=(-1, 1, -1, 1), alpha=0.55)
        for axis, colour in enumerate(_AXIS_COLOURS):
            x, y = draws[i, :, :2, axis].T
            panel.scatter(x, y, s=4, color=colour, alpha=0.25, linewidths=0)
            panel.plot(*([0, t] for t in predicted[i, :2, axis].tolist()), color=colour, lw=2)
            panel.plot(*truth[i, :2, axis].tolist(), "o", color=colour, mec="black", ms=6)
        panel.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1))
        panel.set_title(f"error {error:.0f}°, 90% within {spreads[i]:.0f}°", fontsize=9)
    handles = [
        Line2D([], [], color="grey", lw=2, label="predicted axes"),
        Line2D(
            [], [], color="grey", ls="", marker=".", alpha=0.5, label="draws from the prediction"
        ),
        Line2D([], [], color="grey", ls="", marker="o", mec="black", label="true axes"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure
