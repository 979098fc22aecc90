"""A tracker's inputs, checked and in the form that its filter takes, and a run over them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd.distributions.batching import common_batch, flat_rows
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.fusion.composition import composed
from torch_ksd.distributions.fusion.views import Setting, setting_of
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace
from torch_ksd.distributions.mixtures.filter import Filter, Noise, Tracks
from torch_ksd.distributions.mixtures.sketches import sketched
from torch_ksd.geometry import motions_of

Motion = Tensor | Density | None
Predictions = Sequence[Density | None] | Density
Motions = Sequence[Motion] | Tensor | Density | None


class Frame(NamedTuple):
    """For B tracks: the motion since the last frame, the predictions, and which of them exist."""

    motion: Tensor | Components | None
    seen: Components | None
    present: Tensor | None


def frame_of(
    setting: Setting,
    space: ComponentSpace,
    prediction: Density | None,
    motion: Motion,
    mask: Tensor | None,
) -> Frame:
    batch, motions = setting.batch_shape, motions_of(setting.manifold, setting.point_shape)

    def sketch(p: Density, name: str) -> Components:
        setting.require_fit(p, name)
        p = p.transform(setting.unpivot()) if name == "motion" else p
        return sketched(setting.about_pivot(p), space, batch)

    step: Tensor | Components | None = None
    if isinstance(motion, Density):
        motions.require_group("an uncertain motion")
        step = sketch(motion, "motion")
    elif motion is not None:
        step = motions.checked(motion, "motion").detach().to(setting.workplace).double()
        shape = motions.identity(torch.empty(space.point_shape)).shape
        own = step.shape[: step.dim() - len(shape)]
        if (
            step.shape[len(own) :] != shape
            or common_batch({"tracks": batch, "motion": own}) != batch
        ):
            raise ValueError(
                f"motion must be one step {list(shape)}, or one for each track "
                f"{[*batch, *shape]}; got {list(step.shape)}"
            )
        if setting.pivot is not None:
            pivot = setting.pivot.to(step)
            step = motions.inverse(pivot) @ step @ pivot
        step = flat_rows(step.expand(*batch, *shape), batch)
    seen = None if prediction is None else sketch(prediction, "prediction")
    return Frame(step, seen, None if mask is None else setting.mask(mask))


def advanced(filter: Filter, tracks: Tracks, frame: Frame, noise: Noise) -> Tracks:
    """The tracks after the frame's motion."""
    if not isinstance(frame.motion, Components):
        return filter.predicted(tracks, frame.motion, noise)
    own = filter.foreground(tracks.belief)
    parts = composed(filter.space, own, frame.motion, 2 * filter.multiplier.most)
    return filter.diffused(tracks, parts, torch.zeros_like(noise.known), noise)


def observed(filter: Filter, tracks: Tracks, frame: Frame, dtype: torch.dtype) -> Tracks:
    """The tracks after the frame's predictions."""
    if frame.seen is None or len(tracks.unit) == 0:
        return tracks
    return filter.corrected(tracks, frame.seen, frame.present, dtype)


def run(
    filter: Filter, frames: Sequence[Frame], noise: Noise, dtype: torch.dtype, memory: float = 0.0
) -> Iterator[tuple[Components, Components]]:
    """The beliefs before and after each frame's predictions, from tracks that start unseen.

    With a `memory` of 1 even the first prediction is discounted, as if others had gone before it.
    """
    tracks = filter.unseen(next(frame.seen for frame in frames if frame.seen is not None))
    tracks = tracks._replace(memory=tracks.memory + memory)
    for frame in frames:
        before = advanced(filter, tracks, frame, noise)
        tracks = observed(filter, before, frame, dtype)
        yield before.belief, tracks.belief


def recording(
    predictions: Predictions, motions: Motions, mask: Tensor | None
) -> tuple[Setting, list[Frame], list[Motion]]:
    """A whole recording's setting, its frames, and its motions as a list."""
    given = list(predictions)
    named = {f"predictions[{t}]": p for t, p in enumerate(given) if p is not None}
    if not named:
        raise ValueError("predictions must hold one for each frame, and not all may be None")
    setting = setting_of(named).pivoted(next(iter(named.values())))
    steps: list[Motion] = [None] * len(given) if motions is None else list(motions)
    masks = [None] * len(given) if mask is None else list(mask)
    for name, each in (("motions", steps), ("mask", masks)):
        if len(each) != len(given):
            raise ValueError(
                f"{name} must have an entry for each of {len(given)} frames: {len(each)}"
            )
    space = setting.space()
    inputs = zip(given, steps, masks, strict=True)
    return setting, [frame_of(setting, space, *each) for each in inputs], steps
