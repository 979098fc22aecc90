"""Flat views of each space: the whole of it, or the neighbourhood of a tight sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import geoopt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from torch_ksd._tensors import spread_over
from torch_ksd.manifolds._rotations import nearest_rotation, rotation_log
from torch_ksd.manifolds.fields import killing_fields
from torch_ksd.manifolds.se import SE, split_pose
from torch_ksd.manifolds.so import SO
from torch_ksd.manifolds.torus import Torus, wrap

_TIGHT = math.radians(20)  # nine in ten points this near their centre would be a dot on a whole map


@dataclass(frozen=True)
class View:
    """A way to put points on a page.

    Attributes:
        place: From points to two coordinates `(n, 2)`.
        labels: Of the coordinates.
        limits: Of the coordinates, or None for a Mollweide map in radians.
        point_at: The inverse of `place`, where the space has two dimensions or one.
        tilt: A third, angular coordinate, shown as colour.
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

    def grid(self) -> Tensor:
        """Coordinates `(rows, columns, 2)` that cover the view."""
        across, up = self.limits or ([-math.pi, math.pi], [-math.pi / 2, math.pi / 2])
        xs = torch.linspace(
            across[0], across[1], 361 if self.is_circle else 121, dtype=torch.float64
        )
        ys = torch.linspace(up[0], up[1], 1 if self.is_circle else 81, dtype=torch.float64)
        return torch.stack(torch.meshgrid(xs, ys, indexing="xy"), -1)


def _longitude_latitude(x: Tensor) -> Tensor:
    return torch.stack([torch.atan2(x[..., 1], x[..., 0]), x[..., 2].clamp(-1, 1).asin()], -1)


def _direction(at: Tensor) -> Tensor:
    lon, lat = at.unbind(-1)
    return torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], -1)


def _tilt(x: Tensor) -> Tensor:
    """The turn about the x axis, from where the y axis would point east."""
    return torch.atan2(x[..., 2, 1], x[..., 2, 2])


def _boxed(
    place: Callable[[Tensor], Tensor],
    x: Tensor,
    labels: tuple[str, str],
    point_at: Callable[[Tensor], Tensor] | None = None,
) -> View:
    """With limits that hold nearly all of `x`, so that a few outliers do not shrink the rest."""
    low, high = place(x).quantile(x.new_tensor([0.01, 0.99]), 0)
    margin = 0.3 * (high - low) + 1e-12 + 1e-9 * high.abs()
    across, up = torch.stack([low - margin, high + margin], -1).tolist()
    return View(place, labels, (across, up), point_at)


def _widest(vectors: Callable[[Tensor], Tensor], x: Tensor, label: str) -> View:
    """The two coordinates that vary most."""
    values = vectors(x)
    if values.shape[-1] < 2:
        return _boxed(lambda y: vectors(y).expand(-1, 2), x, (label.format("x"),) * 2)
    i, j = sorted((values - values.median(0).values).abs().mean(0).topk(2).indices.tolist())
    names = "xyz" if values.shape[-1] <= 3 else range(values.shape[-1])
    return _boxed(
        lambda y: vectors(y)[..., [i, j]], x, (label.format(names[i]), label.format(names[j]))
    )


def _rotation_view(x: Tensor | None, part: Callable[[Tensor], Tensor]) -> View:
    if x is not None:
        centre = nearest_rotation(part(x).mean(0))

        def vectors(y: Tensor) -> Tensor:
            return rotation_log(centre.T @ part(y))[..., [2, 0, 1], [1, 2, 0]].rad2deg()

        if vectors(x).norm(dim=-1).quantile(0.9) < math.degrees(_TIGHT):
            return _widest(vectors, x, "turn about {} from the mean (°)")
    labels = ("longitude of the x axis", "latitude")
    return View(
        lambda y: _longitude_latitude(part(y)[..., 0]), labels, tilt=lambda y: _tilt(part(y))
    )


def _sphere_view(x: Tensor | None) -> View:
    if x is not None and x.mean(0).norm() > 0.5:
        fields, centre = killing_fields(geoopt.Sphere()), x.mean(0) / x.mean(0).norm()
        lon, lat = _longitude_latitude(centre)
        frame = _direction(
            torch.stack(
                [torch.stack([lon + math.pi / 2, 0 * lat]), torch.stack([lon, lat + math.pi / 2])]
            )
        )
        if fields.squared_distance(x, centre).quantile(0.9) < _TIGHT**2:
            return _boxed(
                lambda y: (fields.logarithm(centre, y) @ frame.T).rad2deg(),
                x,
                (
                    f"east of longitude {lon.rad2deg():.1f} (°)",
                    f"north of latitude {lat.rad2deg():.1f} (°)",
                ),
                lambda at: fields.exponential(centre, at.deg2rad() @ frame),
            )
    return View(_longitude_latitude, ("longitude", "latitude"), point_at=_direction)


def _torus_view(count: int) -> View:
    turn = [-180.0, 180.0]
    if count == 1:
        return View(
            lambda x: torch.cat([wrap(x).rad2deg(), 0 * x], -1), ("angle (°)", ""), (turn, [0, 1]),
            lambda at: at[..., :1].deg2rad(),
        )  # fmt: skip
    labels = ("first angle (°)", "second angle (°)")
    return View(
        lambda x: wrap(x[..., :2]).rad2deg(),
        labels,
        (turn, turn),
        torch.deg2rad if count == 2 else None,
    )


def whole_view(manifold: geoopt.Manifold, point_shape: torch.Size | None) -> View:
    """The Mollweide map of all rotations or all directions."""
    if isinstance(manifold, SO) and manifold.n == 3:
        return _rotation_view(None, lambda y: y)
    if isinstance(manifold, geoopt.Sphere) and point_shape == (3,):
        return _sphere_view(None)
    raise ValueError(f"only SO(3), SE(3) and S² have a map; plot_distribution draws {manifold!r}")


def views_of(manifold: geoopt.Manifold, x: Tensor, zoom: bool = True) -> list[View]:
    """Views that suit the float64 sample `x`: two for poses, else one."""
    x, shape = spread_over(x, 4096), x.shape[1:]
    near = x if zoom else None
    if isinstance(manifold, SE) and manifold.n == 3:
        shifts = _widest(lambda y: split_pose(y)[1], x, "translation along {}")
        return [_rotation_view(near, lambda y: split_pose(y)[0]), shifts]
    if isinstance(manifold, SO) and manifold.n == 3:
        return [_rotation_view(near, lambda y: y)]
    if isinstance(manifold, geoopt.Sphere) and shape == (3,):
        return [_sphere_view(near)]
    if isinstance(manifold, Torus):
        return [_torus_view(shape[0])]
    embed = killing_fields(manifold).embed
    if isinstance(manifold, geoopt.Euclidean) or embed(x).shape[-1] == 1:
        return [_widest(embed, x, "{}")]
    centre = embed(x).mean(0)
    axes = torch.linalg.eigh((embed(x) - centre).T @ (embed(x) - centre))[1][:, [-1, -2]]
    return [
        _boxed(lambda y: (embed(y) - centre) @ axes, x, ("first principal component", "second"))
    ]
