"""The equal-area net, on which geologists draw directions."""

import math

import torch
from matplotlib.axes import Axes
from torch import Tensor

from torch_ksd._utils import spread_over
from torch_ksd.plots.distributions import MOST_SHOWN


def on_net(x: Tensor) -> tuple[Tensor, Tensor]:
    """The azimuths and radii of (north, east, down) vectors. Either hemisphere fills the disc."""
    return torch.atan2(x[:, 1], x[:, 0]), (1 - x[:, 2].abs()).clamp_min(0).sqrt()


def draw_net(axes: Axes, x: Tensor, colour: str, axial: bool) -> None:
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
                *on_net(part), size, facecolors=face, edgecolors=colour, linewidths=0.6, label=label
            )


def draw_cone(axes: Axes, centre: Tensor, degrees: float, label: str) -> None:
    """Mark the unit vector `centre`, and the circle that lies `degrees` from it."""
    turns, angle = torch.linspace(0, 2 * math.pi, 181).to(centre), math.radians(degrees)
    across = torch.stack([turns.cos(), turns.sin()], -1) @ torch.linalg.svd(centre[None]).Vh[1:]
    axes.plot(
        *on_net(math.cos(angle) * centre + math.sin(angle) * across), color="#d55e00", label=label
    )
    axes.plot(*on_net(centre[None]), "+", color="#d55e00")
