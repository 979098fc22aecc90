"""Plots of the modes of ambiguous predictions, against the true poses."""

import math

import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial.transform import Rotation
from torch import Tensor

from torch_ksd._utils import spread_over
from torch_ksd.distributions import Density, orientation_labels
from torch_ksd.geometry import SymmetryLike, SymmetryTable
from torch_ksd.plots.views import View, whole_view

# The map follows this oblique frame of the object. An object's own axes are usually those of its
# symmetry, about which several modes, or a whole ring, would fall on one spot.
_OBLIQUE = torch.from_numpy(Rotation.from_rotvec([0.3, -0.45, 0.3]).as_matrix())
_COLUMNS, _DRAWS, _MOST_MODES, _MOST_TRUE = 2, 2000, 64, 72


def _scatter(axes: Axes, view: View, x: Tensor, size: float, style: str) -> None:
    """Scatter points on the map in the style for "draws", "modes" or "truth"."""
    x = x.detach().cpu().double()
    colours: object = "#0072b2"
    if view.tilt is not None:
        x = x @ _OBLIQUE
        colours = colormaps["hsv"]((view.tilt(x) / (2 * math.pi) + 0.5).numpy())
    styles: dict[str, dict] = {
        "draws": {"color": colours, "alpha": 0.4, "linewidths": 0},
        "modes": {"color": "black", "marker": "+", "linewidths": 0.7},
        "truth": {"facecolors": "none", "edgecolors": colours, "linewidths": 1.0},
    }
    across, up = view.place(x).T
    axes.scatter(across, up, size, **styles[style])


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


def plot_modes(
    density: Density,
    target: Tensor | None = None,
    images: Tensor | None = None,
    generator: torch.Generator | None = None,
    *,
    symmetry: SymmetryLike = None,
    object_id: Tensor | None = None,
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
    """
    p = density.orientation
    if len(p.batch_shape) != 1 or p.batch_shape[0] == 0:
        raise ValueError(f"density must have one batch axis, got {list(p.batch_shape)}")
    view, draws = whole_view(p.manifold, p.point_shape), p.sample(_DRAWS, generator)
    count = len(draws)
    truth = None if target is None else _true_poses(p, target, symmetry, object_id)
    points, masses, _ = p.modes(_MOST_MODES)
    columns = min(count, _COLUMNS)
    rows, widths = math.ceil(count / columns), [4] if images is None else [1, 4]
    figure = Figure(
        figsize=(1.15 * sum(widths) * columns + 1, 2.6 * rows + 0.5), layout="constrained"
    )
    grid = figure.add_gridspec(rows, len(widths) * columns, width_ratios=widths * columns)
    for i in range(count):
        if images is not None:
            image = images[i].detach().float().cpu()
            image = (image - image.min()) / (image.max() - image.min()).clamp_min(1e-12)
            panel = figure.add_subplot(grid[2 * i], xticks=[], yticks=[])
            panel.imshow(image.permute(1, 2, 0) if len(image) == 3 else image[0], cmap="gray")
        axes = figure.add_subplot(grid[len(widths) * (i + 1) - 1], projection="mollweide")
        axes.set(xticklabels=[], yticklabels=[])
        axes.grid(alpha=0.25)
        _scatter(axes, view, draws[i], 4, "draws")
        if truth is not None:
            _scatter(axes, view, spread_over(truth[i], _MOST_TRUE), 110, "truth")
        shown = masses[i] >= masses[i, 0] / 10
        _scatter(axes, view, points[i][shown], 22, "modes")
        found = int(shown.sum())
        title = f"{found} mode{'s' * (found != 1)}, with {masses[i][shown].sum():.0%} of the mass"
        axes.set_title(title, fontsize=9)
    _add_legend(figure, view, truth is not None)
    return figure


def _add_legend(figure: Figure, view: View, has_truth: bool) -> None:
    """Add the legend, and for rotations the colour bar."""
    handles = [
        Line2D([], [], color="grey", ls="", marker=".", label="draws from the prediction"),
        Line2D([], [], color="black", ls="", marker="+", label="its modes"),
        Line2D([], [], color="grey", ls="", marker="o", mfc="none", ms=10, label="true poses"),
    ]
    figure.legend(
        handles=handles[: 2 + has_truth], loc="outside lower center", ncols=3, frameon=False
    )
    if view.tilt is not None:
        colours = ScalarMappable(Normalize(-180, 180), "hsv")
        label, ticks = "turn about the plotted axis (°)", range(-180, 181, 90)
        figure.colorbar(colours, ax=figure.axes, label=label, ticks=ticks, shrink=0.7, aspect=30)
