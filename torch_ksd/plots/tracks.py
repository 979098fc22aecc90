"""A plot of one track through time."""

import geoopt
import torch
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation
from torch import Tensor

from torch_ksd.distributions import Density
from torch_ksd.geometry import SE, SO, Torus, wrap
from torch_ksd.plots.distributions import MODEL

_DRAWS = 256  # a frame, which gives a 90% region's extent to about a tenth


def _coordinates(p: Density, x: Tensor) -> tuple[Tensor, list[str]]:
    """Return points `(..., *point)` as numbers `(..., k)` and their names. Angles are radians."""
    x = x.detach().cpu().double()
    if isinstance(p.manifold, SO | SE) and p.manifold.n == 3:
        turns = Rotation.from_matrix(
            x[..., :3, :3].reshape(-1, 3, 3).nan_to_num() + 1e-9 * torch.eye(3)
        )
        angles = torch.from_numpy(turns.as_euler("ZYX")).view(*x.shape[:-2], 3) + 0 * x[..., 0, :3]
        names = ["yaw (°)", "pitch (°)", "roll (°)", *"xyz"[: 3 * (x.shape[-1] - 3)]]
        return torch.cat([angles, x[..., :3, 3:].flatten(-2)], -1), names
    if isinstance(p.manifold, geoopt.Sphere) and p.point_shape == (3,):
        both = [torch.atan2(x[..., 1], x[..., 0]), x[..., 2].clamp(-1, 1).asin()]
        return torch.stack(both, -1), ["longitude (°)", "latitude (°)"]
    if isinstance(p.manifold, Torus):
        return wrap(x), ["angle (°)"] * x.shape[-1]
    raise ValueError(f"a track must be on SO(3), SE(3), S² or the circle, not {p.manifold!r}")


def plot_track(
    beliefs: Density,
    target: Tensor | None = None,
    predictions: Density | None = None,
    level: float = 0.9,
    generator: torch.Generator | None = None,
) -> Figure:
    """One panel a coordinate: a track's mode in each frame, its credible region, and the truth.

    >>> frames = tk.MatrixFisher(50 * torch.eye(3).expand(6, 3, 3))
    >>> figure = tk.plots.plot_track(tk.Tracker().smooth(frames), predictions=frames)
    >>> [panel.get_ylabel() for panel in figure.axes]
    ['yaw (°)', 'pitch (°)', 'roll (°)']

    A region is shown by the draws that lie in it, so that each hypothesis has a band of its own.
    The angles of a rotation are those of R = Rz(yaw) Ry(pitch) Rx(roll).

    Args:
        beliefs: One for each frame, `(T,)`: what `Tracker.smooth` gives, or the `stack` of updates.
        target: The true poses `(T, *point)`, with NaN where one is missing.
        predictions: The single frames' predictions `(T,)`, whose modes are marked.
        level: The probability of the regions.
        generator: The source of random numbers; by default torch's global one.
    """
    if len(beliefs.batch_shape) != 1 or not 0 < level < 1:
        raise ValueError(
            f"expected one belief for each frame of one track, and a level between 0 and 1; got "
            f"the batch shape {list(beliefs.batch_shape)} and {level}"
        )
    draws = beliefs.sample(_DRAWS, generator)
    inside = beliefs.unnormalized_log_prob(draws).topk(max(round(level * _DRAWS), 1)).indices
    frames = torch.arange(len(draws))
    region, names = _coordinates(beliefs, draws[frames.unsqueeze(1), inside])
    marks = {
        "mode": (beliefs.mode, {"color": MODEL, "marker": "o"}),
        "truth": (target, {"color": "black", "marker": "_"}),
        "single frames": (
            None if predictions is None else predictions.mode,
            {"color": "grey", "marker": "x"},
        ),
    }
    figure = Figure(figsize=(9, 1.6 * len(names) + 0.8), layout="constrained")
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    scales = region.new_tensor([180 / torch.pi if "°" in name else 1 for name in names])
    for panel, name, values in zip(panels, names, (region * scales).unbind(2), strict=True):
        times = frames.unsqueeze(1).expand_as(values)
        panel.scatter(times, values, 9, MODEL, marker="_", alpha=0.12, rasterized=True)
        panel.set_ylabel(name)
    panels[0].fill([], [], color=MODEL, alpha=0.3, label=f"{level:.0%} region")
    for label, (x, style) in marks.items():
        if x is not None:
            if x.shape != beliefs.mode.shape:
                raise ValueError(
                    f"the {label} must have shape {list(beliefs.mode.shape)}: {list(x.shape)}"
                )
            for panel, values in zip(panels, (_coordinates(beliefs, x)[0] * scales).T, strict=True):
                panel.plot(frames, values, ls="", ms=3, label=label, **style)
    panels[-1].set_xlabel("frame")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure
