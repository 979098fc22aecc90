"""Finding a tracker's noise, correlation and temperature from a labelled recording."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import brentq, minimize
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_ksd.distributions.fusion.frames import Frame, run
from torch_ksd.distributions.fusion.views import Setting
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace, stacked
from torch_ksd.distributions.mixtures.filter import Filter, Noise

_LEAST = 1e-4  # radians or length scales a frame, so that an object at rest leaves room to move


def measured_noise(
    space: ComponentSpace, frames: Sequence[Frame], labels: Tensor, noise: Noise
) -> Noise:
    """The `noise` that the steps between labels `(T, B, D)` show. NaN stands for no label."""
    found: dict[bool, list[Tensor]] = {False: [], True: []}
    like = next(frame.seen for frame in frames if frame.seen is not None)
    roots = torch.eye(like.roots.shape[-1]).to(labels).expand_as(like.roots[:, :1])
    for frame, last, now in zip(frames[1:], labels[:-1, :, None], labels[1:, :, None], strict=True):
        both = (last + now).isfinite().all(2)[:, 0]
        last, now = (x.where(both[:, None, None], like.centres[:, :1]) for x in (last, now))
        sizes = last.new_zeros(len(last), 2)
        found[False].append(torch.cat([_lengths(space.offsets(last, now)), sizes], 1)[both])
        if isinstance(frame.motion, Tensor):
            parts = Components(like.df[:, :1], last, roots, like.df[:, :1])
            last, sizes = (
                space.advanced(parts, frame.motion[:, None]).centres,
                space.step_sizes(frame.motion),
            )
            found[True].append(torch.cat([_lengths(space.offsets(last, now)), sizes], 1)[both])
    for known, rows in found.items():
        if sum(map(len, rows)) < 2:
            continue
        table, scales = torch.cat(rows).cpu().numpy(), torch.zeros_like(noise.known)
        scales[0, 0], share = _student_scale(table[:, 0], table[:, 2], space.angles)
        shift = _student_scale(table[:, 1] / space.length_scale, 0 * table[:, 3], 3)[0]
        scales[0, 1] = shift * space.length_scale if space.dimension > 3 else math.nan
        if known:
            noise = noise._replace(known=scales, relative=torch.full_like(noise.relative, share))
        else:
            noise = noise._replace(unknown=scales)
    return noise


def _lengths(offsets: Tensor) -> Tensor:
    """The angle and the distance `(B, 2)` of `offsets` `(B, 1, f)`."""
    return torch.stack([offsets[:, 0, :3].norm(dim=1), offsets[:, 0, 3:].norm(dim=1)], 1)


def _student_scale(errors: np.ndarray, steps: np.ndarray, dimension: int) -> tuple[float, float]:
    """The likeliest a and b, if the errors are lengths of Student vectors of scale a + b · step."""

    def loss(logs: np.ndarray) -> float:
        scale = _LEAST + np.exp(logs[0]) + np.exp(logs[1]) * steps
        each = dimension * np.log(scale) + (3 + dimension) / 2 * np.log1p((errors / scale) ** 2 / 3)
        return float(each.mean())

    a, b = np.exp(minimize(loss, np.log([np.median(errors) / 2 + _LEAST, 0.02])).x)
    return float(a) + _LEAST, float(b)


def tuned(
    filter: Filter, setting: Setting, frames: Sequence[Frame], labels: Tensor, noise: Noise
) -> tuple[Noise, float]:
    """The settings near `noise` under which the labels are likeliest, and their temperature.

    Labels jitter and a gyroscope's bias persists, so the best noise is a multiple of that of single
    steps. It is searched for with the correlation, on a coarse grid and then on a fine one. All the
    points of a grid run as one batch.
    """
    known = labels.isfinite().all(2).flatten()
    x, best = labels.flatten(0, 1)[known].unsqueeze(1), (0.0, 0.0)
    coarse = list(itertools.product((-0.7, 0.35, 1.4), (0, 2, 4)))
    for moves in (coarse, [(0, 0), (-0.5, 0), (0.5, 0), (0, -1), (0, 1)]):
        grid = sorted({(best[0] + f, max(best[1] + d, 0)) for f, d in moves})
        beliefs = _beliefs(
            filter, frames, _varied(noise, grid, labels.shape[1]), setting, len(grid)
        )
        each = [Components._make(part[i][known] for part in beliefs) for i in range(len(grid))]
        scores = [float(filter.space.log_mixture(parts, x).mean()) for parts in each]
        best, parts = grid[np.argmax(scores)], each[np.argmax(scores)]
    return _varied(noise, [best], 1), _covering_temperature(filter.space, setting, parts, x)


def _varied(noise: Noise, grid: list[tuple[float, float]], count: int) -> Noise:
    """`count` rows for each pair: the logarithms of a factor, and of a prediction's discount."""
    factors, discounts = noise.known.new_tensor(grid).repeat_interleave(count, 0).exp().T
    scaled = (factors.unsqueeze(1) * scale for scale in noise[:3])
    return Noise._make([*scaled, (discounts - 1) / (discounts + 1)])


def _beliefs(
    filter: Filter, frames: Sequence[Frame], noise: Noise, setting: Setting, copies: int
) -> Components:
    """The beliefs `(copies, T B, ...)` of so many copies of the tracks."""
    frames = tree_map_only(Tensor, lambda x: torch.cat([x] * copies), list(frames))
    beliefs = stacked([after for _, after in run(filter, frames, noise, setting.dtype)])
    shape = len(frames), copies, -1
    return Components._make(x.unflatten(0, shape).transpose(0, 1).flatten(1, 2) for x in beliefs)


def _covering_temperature(
    space: ComponentSpace, setting: Setting, parts: Components, x: Tensor
) -> float:
    """That at which the 90% regions hold 90% of the labels."""
    p = setting._replace(batch_shape=x.shape[:1], device=x.device, pivot=None).mixture(parts, space)
    points = space.points(x[:, 0])

    def excess(log_temperature: float) -> float:
        levels = p.tempered(math.exp(log_temperature)).credible_level(points, 128)
        return float((levels <= 0.9).double().mean()) - 0.9

    if excess(-3) >= 0:
        return math.exp(-3)
    if excess(9) < 0:
        raise ValueError(
            "over a tenth of the labels lie far from the beliefs at any temperature. Check that "
            "they and the motions are in the predictions' frame, and symmetrize the predictions "
            "of a symmetric object"
        )
    return math.exp(brentq(excess, -3, 9, xtol=0.05))
