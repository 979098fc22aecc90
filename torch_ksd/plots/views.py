"""Two-dimensional views of each space: the whole of it, or the surroundings of a tight sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import geoopt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from torch_ksd._utils import spread_over, unit
from torch_ksd.geometry import SE, SO, Torus, killing_fields, nearest_rotation, rotation_log, wrap

_TIGHT = math.radians(20)  # nine in ten points this near their centre would be a dot on a whole map


@dataclass(frozen=True)
class View:
    """A projection of points onto a plane, with what is needed to draw its axes.

    Attributes:
        place: Maps points `(n, *point)` to their two coordinates `(n, 2)`.
        labels: The labels of the two axes. The second is empty for the circle.
        limits: The ranges of the two axes, or None for a Mollweide map in radians.
        point_at: The inverse of `place`, if the space has only one or two dimensions.
        tilt: Maps points to a third, angular coordinate `(n,)`, which is shown as colour.
    """

    place: Callable[[Tensor], Tensor]
    labels: tuple[str, str]
    limits: tuple[list[float], list[float]] | None = None
    point_at: Callable[[Tensor], Tensor] | None = None
    tilt: Callable[[Tensor], Tensor] | None = None

    @property
    def is_circle(self) -> bool:
        return self.labels[1] == ""

    def axes(self, figure: Figure | SubFigure, count: int = 1, index: int = 1) -> Axes:
        """Add axes for this view to `figure`, as panel `index` (from 1) in a row of `count`."""
        axes = figure.add_subplot(
            1, count, index, projection="mollweide" if self.limits is None else None
        )
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1])
        if self.limits is None:
            axes.set(
                xticks=np.radians([-120, -60, 0, 60, 120]), yticks=np.radians([-60, -30, 0, 30, 60])
            )
            axes.tick_params(labelsize=7, labelcolor="0.35")
            axes.grid(alpha=0.3)
        else:
            axes.set_xlim(*self.limits[0])
            axes.set_ylim(*self.limits[1], auto=self.is_circle)
        return axes

    def scatter(self, axes: Axes, x: Tensor, size: float, **style: Any) -> PathCollection:
        """Draw the points `x` `(n, *point)` as marks of this `size` and `style`."""
        across, up = self.place(x.detach().cpu().double()).T
        return axes.scatter(across, up, size, **style)

    def grid(self) -> Tensor:
        """Return a grid of coordinates `(rows, columns, 2)` that covers the view.

        The circle has steps of 1°. Other views have 121 × 81 nodes, 3° apart or less on a whole map
        of the sphere; a finer grid would cost more evaluations of the density.
        """
        across, up = self.limits or ([-math.pi, math.pi], [-math.pi / 2, math.pi / 2])
        columns, rows = (361, 1) if self.is_circle else (121, 81)
        xs = torch.linspace(across[0], across[1], columns, dtype=torch.float64)
        ys = torch.linspace(up[0], up[1], rows, dtype=torch.float64)
        return torch.stack(torch.meshgrid(xs, ys, indexing="xy"), -1)


def figure_of_rows(count: int, width: float, height: float) -> tuple[Figure, list[SubFigure]]:
    """Return a figure and its `count` rows, each of this `width` and `height` in inches."""
    figure = Figure(figsize=(width, height * count), layout="constrained")
    return figure, list(figure.subfigures(count, squeeze=False)[:, 0])


def _longitude_latitude(x: Tensor) -> Tensor:
    return torch.stack([torch.atan2(x[..., 1], x[..., 0]), x[..., 2].clamp(-1, 1).asin()], -1)


def _direction(at: Tensor) -> Tensor:
    """Convert longitude and latitude `(..., 2)`, in radians, to unit vectors `(..., 3)`."""
    lon, lat = at.unbind(-1)
    return torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], -1)


def _tilt(x: Tensor) -> Tensor:
    """Return each rotation's angle about its own x axis, which is 0 when its y axis points east."""
    return torch.atan2(x[..., 2, 1], x[..., 2, 2])


def _fit_view(
    place: Callable[[Tensor], Tensor],
    x: Tensor,
    labels: tuple[str, str],
    point_at: Callable[[Tensor], Tensor] | None = None,
) -> View:
    """Return a view whose limits hold nearly all of `x`.

    The limits are the 1st and 99th percentiles, so that a few outliers do not shrink the rest,
    widened by 30% of their span on each side to take in the tails. The two tiny terms keep the
    limits apart if all the points coincide, at zero or far from it.
    """
    low, high = place(x).quantile(x.new_tensor([0.01, 0.99]), 0)
    margin = 0.3 * (high - low) + 1e-12 + 1e-9 * high.abs()
    across, up = torch.stack([low - margin, high + margin], -1).tolist()
    return View(place, labels, (across, up), point_at)


def _widest_view(vectors: Callable[[Tensor], Tensor], x: Tensor, label: str) -> View:
    """Return a view of the two coordinates of `vectors(x)` that vary most.

    `label` is a format string, which is given the name of each coordinate.
    """
    values = vectors(x)
    if values.shape[-1] < 2:
        return _fit_view(lambda y: vectors(y).expand(-1, 2), x, (label.format("x"),) * 2)
    i, j = sorted((values - values.median(0).values).abs().mean(0).topk(2).indices.tolist())
    names = "xyz" if values.shape[-1] <= 3 else range(values.shape[-1])
    return _fit_view(
        lambda y: vectors(y)[..., [i, j]], x, (label.format(names[i]), label.format(names[j]))
    )


def _rotation_view(x: Tensor, zoom: bool) -> View:
    """Return a view of rotations, or of those of poses.

    With `zoom`, a tight sample `x` is shown as rotation vectors about its mean, in degrees.
    Otherwise the view is a Mollweide map of where the x axis points.
    """
    centre = nearest_rotation(x[:, :3, :3].mean(0))

    def vectors(y: Tensor) -> Tensor:
        return rotation_log(centre.T @ y[..., :3, :3])[..., [2, 0, 1], [1, 2, 0]].rad2deg()

    if zoom and vectors(x).norm(dim=-1).quantile(0.9) < math.degrees(_TIGHT):
        return _widest_view(vectors, x, "turn about {} from the mean (°)")
    labels = ("longitude of the x axis", "latitude")
    return View(lambda y: _longitude_latitude(y[..., :3, 0]), labels, tilt=_tilt)


def _sphere_view(x: Tensor, zoom: bool) -> View:
    """Return a Mollweide map of S², or with `zoom` the tangent plane at a tight sample's mean.

    The mean vector of a tight sample is longer than 0.7, so asking for 0.5 only rules out samples
    whose mean has no reliable direction.
    """
    fields, centre = killing_fields(geoopt.Sphere()), unit(x.mean(0))
    centred = zoom and x.mean(0).norm() > 0.5
    if not (centred and fields.squared_distance(x, centre).quantile(0.9) < _TIGHT**2):
        return View(_longitude_latitude, ("longitude", "latitude"), point_at=_direction)
    lon, lat = _longitude_latitude(centre).tolist()
    frame = _direction(x.new_tensor([[lon + math.pi / 2, 0], [lon, lat + math.pi / 2]]))
    east = f"east of longitude {math.degrees(lon):.1f} (°)"
    north = f"north of latitude {math.degrees(lat):.1f} (°)"
    return _fit_view(
        lambda y: (fields.logarithm(centre, y) @ frame.T).rad2deg(),
        x,
        (east, north),
        lambda at: fields.exponential(centre, at.deg2rad() @ frame),
    )


def _torus_view(count: int) -> View:
    """Return a view, in degrees, of the first one or two angles of a torus of `count` angles."""
    turn = [-180.0, 180.0]
    if count == 1:
        return View(
            lambda x: torch.cat([wrap(x).rad2deg(), 0 * x], -1), ("angle (°)", ""), (turn, [0, 1]),
            lambda at: at[..., :1].deg2rad(),
        )  # fmt: skip
    labels = ("first angle (°)", "second angle (°)")
    inverse = torch.deg2rad if count == 2 else None
    return View(lambda x: wrap(x[..., :2]).rad2deg(), labels, (turn, turn), inverse)


def views_of(manifold: geoopt.Manifold, x: Tensor, zoom: bool = True) -> list[View]:
    """Return views that suit the float64 sample `x` `(n, *point)`.

    Poses have two, for the rotation and the translation, and other points one. For speed, at most
    4,096 points are used to choose them.
    """
    x, shape = spread_over(x, 4096), x.shape[1:]
    if isinstance(manifold, SE) and manifold.n == 3:
        translations = _widest_view(lambda y: y[..., :3, 3], x, "translation along {}")
        return [_rotation_view(x, zoom), translations]
    if isinstance(manifold, SO) and manifold.n == 3:
        return [_rotation_view(x, zoom)]
    if isinstance(manifold, geoopt.Sphere) and shape == (3,):
        return [_sphere_view(x, zoom)]
    if isinstance(manifold, Torus):
        return [_torus_view(shape[0])]
    embed = killing_fields(manifold).embed
    if isinstance(manifold, geoopt.Euclidean) or embed(x).shape[-1] == 1:
        return [_widest_view(embed, x, "{}")]
    centre = embed(x).mean(0)
    axes = torch.linalg.eigh((embed(x) - centre).T @ (embed(x) - centre))[1][:, [-1, -2]]
    return [
        _fit_view(lambda y: (embed(y) - centre) @ axes, x, ("first principal component", "second"))
    ]
