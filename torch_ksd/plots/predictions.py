"""Plots of a network's predictions against the true poses, one panel an item."""

import math
from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial.transform import Rotation
from torch import Tensor

from torch_ksd._utils import spread_over
from torch_ksd.distributions import Density, orientation_labels
from torch_ksd.geometry import SymmetryLike, SymmetryTable
from torch_ksd.metrics.angular import angular_error
from torch_ksd.plots.distributions import MODEL, add_turn_bar
from torch_ksd.plots.views import View, views_of

# The map follows this oblique frame of the object. An object's own axes are usually those of its
# symmetry, about which several modes, or a whole ring, would fall on one spot.
_OBLIQUE = torch.from_numpy(Rotation.from_rotvec([0.3, -0.45, 0.3]).as_matrix())
_MAPS_IN_ROW, _DRAWS, _MOST_MODES, _MOST_TRUE = 2, 2000, 64, 72
AXIS_COLOURS = ("#d55e00", "#009e73", "#0072b2")  # distinct for the colour-blind too
_PANELS_IN_ROW = 6  # each 2 inches wide


def _mark(label: str, marker: str, color: str = "grey", **style: Any) -> Line2D:
    """A legend's entry for points."""
    return Line2D([], [], color=color, ls="", marker=marker, label=label, **style)


def _add_legend(figure: Figure, handles: list[Line2D]) -> None:
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)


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
    columns = min(len(errors), _PANELS_IN_ROW)
    rows = math.ceil(len(errors) / columns)
    figure = Figure(figsize=(max(2 * columns, 7), 2.2 * rows + 0.4), layout="constrained")
    for i, error in enumerate(errors):
        panel = figure.add_subplot(rows, columns, i + 1, xticks=[], yticks=[], aspect=1)
        if images is not None:
            image = images[i, 0].detach().float().cpu().numpy()
            panel.imshow(image, cmap="Greys", extent=(-1, 1, -1, 1), alpha=0.55)
        for axis, colour in enumerate(AXIS_COLOURS):
            x, y = draws[i, :, :2, axis].T
            panel.scatter(x, y, s=4, color=colour, alpha=0.25, linewidths=0)
            panel.plot(*([0, t] for t in predicted[i, :2, axis].tolist()), color=colour, lw=2)
            panel.plot(*truth[i, :2, axis].tolist(), "o", color=colour, mec="black", ms=6)
        panel.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1))
        panel.set_title(f"error {error:.0f}°, 90% within {spreads[i]:.0f}°", fontsize=9)
    line = Line2D([], [], color="grey", lw=2, label="predicted axes")
    dots = _mark("draws from the prediction", ".", alpha=0.5)
    _add_legend(figure, [line, dots, _mark("true axes", "o", mec="black")])
    return figure


def _mapped(view: View, x: Tensor) -> tuple[Tensor, Any]:
    """Return the points as the map follows them, and their colours."""
    if view.tilt is None:
        return x, MODEL
    x = x.detach().cpu().double() @ _OBLIQUE
    return x, colormaps["hsv"]((view.tilt(x) / (2 * math.pi) + 0.5).numpy())


def _true_poses(
    p: Density, target: Tensor, symmetry: SymmetryLike, object_id: Tensor | None
) -> list[Tensor]:
    """Return each item's true poses: its finite labels, with their copies under `symmetry`."""
    target = orientation_labels(p, target, symmetry is not None)
    p.check_shape(target)
    sets = target.unsqueeze(1) if target.dim() == 1 + p.fields.point_ndim else target
    if sets.dim() != 2 + p.fields.point_ndim or sets.shape[:1] != p.batch_shape:
        raise ValueError(
            f"target must hold a label or a set of them for each of {p.batch_shape[0]} densities, "
            f"got {list(target.shape)}"
        )
    if symmetry is not None:
        sets, log_shares = SymmetryTable(symmetry).listed_copies(sets, object_id)
        sets = sets.masked_fill(log_shares.isinf()[..., None, None], math.nan)
    return [each[each.isfinite().flatten(1).all(1)] for each in sets]


def _draw_map(
    axes: Axes, view: View, draws: Tensor, points: Tensor, masses: Tensor, truth: Tensor | None
) -> str:
    """Draw one prediction, and return its title."""
    axes.set(xticklabels=[], yticklabels=[])
    axes.grid(alpha=0.25)
    x, colours = _mapped(view, draws)
    view.scatter(axes, x, 4, color=colours, alpha=0.4, linewidths=0)
    if truth is not None:
        x, colours = _mapped(view, spread_over(truth, _MOST_TRUE))
        view.scatter(axes, x, 110, facecolors="none", edgecolors=colours, linewidths=1.0)
    shown = masses >= masses[0] / 10
    view.scatter(
        axes, _mapped(view, points[shown])[0], 22, color="black", marker="+", linewidths=0.7
    )
    count = int(shown.sum())
    return f"{count} mode{'s' * (count != 1)}, with {masses[shown].sum():.0%} of the mass"


def plot_modes(
    density: Density,
    target: Tensor | None = None,
    images: Tensor | None = None,
    generator: torch.Generator | None = None,
    *,
    symmetry: SymmetryLike = None,
    object_id: Tensor | None = None,
    views: Sequence[Density] = (),
) -> Figure:
    """One Mollweide map an item: draws from the prediction, its modes, and the true poses.

    `density` is a batch of B, on SO(3), SE(3) or the sphere. The true poses are `target`
    `(B, *point)` with its copies under `symmetry`, or sets `(B, m, *point)`. `images`
    `(B, C, H, W)` go beside the maps. A rotation is drawn where one axis of the object points,
    in a colour that shows the turn about that axis.

    Each map shows 2,000 draws, a compromise between detail and speed. It shows up to 64 modes and
    72 true poses, both enough for the 60 of an icosahedron. Modes with less than a tenth of the
    heaviest one's mass are left out, since a mixture's unused components leave such modes.

    >>> p = tk.MatrixFisher(20 * torch.eye(3).expand(2, 3, 3))
    >>> figure = tk.plots.plot_modes(p, p.mode, symmetry=tk.Symmetry("C4"))
    >>> figure.axes[0].get_title()
    '1 mode, with 100% of the mass'

    Args:
        density: The predictions.
        target: The true poses.
        images: The network's inputs.
        generator: The source of random numbers; by default torch's global one.
        symmetry: The objects' symmetries, as for `KSDLoss`.
        object_id: Each item's entry in a list or a dict of symmetries.
        views: The predictions that `density` was fused from. Each item then has a row, with a map
            of each view and last that of the product.
    """
    p = density.orientation_part
    if len(p.batch_shape) != 1 or p.batch_shape[0] == 0:
        raise ValueError(f"density must have one batch axis, got {list(p.batch_shape)}")
    spherical = isinstance(p.manifold, geoopt.Sphere) and p.point_shape == (3,)
    if not (spherical or p.fields.space == "SO(3)"):
        raise ValueError(
            f"only SO(3), SE(3) and S² have a map; plot_distribution draws {p.manifold!r}"
        )
    shown = [each.orientation_part for each in views] + [p]
    if any((q.batch_shape, q.fields.space) != (p.batch_shape, p.fields.space) for q in shown):
        raise ValueError(f"views must have the space and the batch shape of {density!r}")
    found = [(q.sample(_DRAWS, generator), q.modes(_MOST_MODES)) for q in shown]
    (view,) = views_of(p.manifold, found[-1][0][0].cpu().double(), zoom=False)
    count = p.batch_shape[0]
    truth = None if target is None else _true_poses(p, target, symmetry, object_id)
    names = [f"view {n + 1}: " for n in range(len(views))] + ["product: " * bool(views)]
    columns = 1 if views else min(count, _MAPS_IN_ROW)
    rows, widths = math.ceil(count / columns), [1] * (images is not None) + [4] * len(shown)
    figure = Figure(
        figsize=(1.15 * sum(widths) * columns + 1, 2.6 * rows + 0.5), layout="constrained"
    )
    grid = figure.add_gridspec(rows, len(widths) * columns, width_ratios=widths * columns)
    cells = (grid[n] for n in range(count * len(widths)))
    for i in range(count):
        if images is not None:
            image = images[i].detach().float().cpu()
            image = (image - image.min()) / (image.max() - image.min()).clamp_min(1e-12)
            panel = figure.add_subplot(next(cells), xticks=[], yticks=[])
            panel.imshow(image.permute(1, 2, 0) if len(image) == 3 else image[0], cmap="gray")
        for name, (draws, (points, masses, _)) in zip(names, found, strict=True):
            axes = figure.add_subplot(next(cells), projection="mollweide")
            own = None if truth is None else truth[i]
            axes.set_title(
                name + _draw_map(axes, view, draws[i], points[i], masses[i], own), fontsize=9
            )
    handles = [_mark("draws from the prediction", "."), _mark("its modes", "+", "black")]
    if truth is not None:
        handles.append(_mark("true poses", "o", mfc="none", ms=10))
    _add_legend(figure, handles)
    if view.tilt is not None:
        add_turn_bar(figure, "plotted", aspect=30)
    return figure
