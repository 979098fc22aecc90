"""Following a pose through time."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_ksd._utils import full_precision, require_tensors
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.fusion.frames import (
    Frame,
    Motion,
    Motions,
    Predictions,
    advanced,
    frame_of,
    observed,
    recording,
    run,
)
from torch_ksd.distributions.fusion.tuning import measured_noise, tuned
from torch_ksd.distributions.fusion.views import Setting, setting_of
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace, stacked
from torch_ksd.distributions.mixtures.filter import Filter, Noise, Tracks, either
from torch_ksd.distributions.mixtures.student_mixture import StudentMixture
from torch_ksd.geometry import killing_fields, motions_of

_FITTED = ("turn", "shift", "turn_error", "shift_error", "relative_error", "correlation")
_SETTINGS = (*_FITTED, "temperature", "jump", "hypotheses")
_OPTIONAL = ("shift", "shift_error", "correlation")
_FEW_LABELS = 30  # with fewer, the coverage of a 90% region varies by more than 5 points


class Tracker(nn.Module):
    """A Bayes filter over predictions, which keeps every pose that they leave open.

    >>> criterion, tracker = tk.KSDLoss(tk.MixtureHead(16)), tk.Tracker()
    >>> for output in torch.randn(3, 5, criterion.out_features):  # three frames of five objects
    ...     belief = tracker.update(criterion.density(output))
    >>> belief.mode.shape
    torch.Size([5, 3, 3])

    It takes rotations, poses, directions and angles, from any head. The defaults suit a hand-held
    camera or a gyroscope, but `fit` the tracker before you rely on its regions. Each noise is the
    scale, for one axis and one frame, of a Student density with three degrees of freedom. The state
    dict holds the settings, and a pickle or a copy also holds the tracks. Beliefs have no gradient.

    Args:
        turn: The noise in degrees of a frame that comes with no motion.
        shift: That of a pose's translation, in the labels' unit. By default it is `turn` in radians
            times the space's `length_scale`, or times ten standard deviations of the prediction.
        turn_error: The noise in degrees that is added to a given motion.
        shift_error: That of its translation, with a default like that of `shift`.
        relative_error: The share of a known step that is added to both.
        correlation: That of two consecutive predictions' errors, from 0 to below 1. Each prediction
            is raised to the power (1 − `correlation`)/(1 + `correlation`), or a higher one after
            a gap. By default each track estimates its own in frames with a motion, from whether
            the predictions keep erring to one side, and takes 0 in the others.
        temperature: What the returned beliefs are tempered by. It does not affect the tracks.
        jump: The chance that between two frames the pose goes anywhere at all.
        hypotheses: The most components of a belief. It takes one for each peak, and six more.
    """

    def __init__(
        self,
        turn: float = 5.0,
        shift: float | None = None,
        turn_error: float = 0.2,
        shift_error: float | None = None,
        relative_error: float = 0.02,
        correlation: float | None = None,
        temperature: float = 1.0,
        jump: float = 0.001,
        hypotheses: int = 96,
    ) -> None:
        super().__init__()
        self.turn, self.shift, self.relative_error = turn, shift, relative_error
        self.turn_error, self.shift_error = turn_error, shift_error
        self.correlation, self.temperature = correlation, temperature
        self.jump, self.hypotheses = jump, hypotheses
        self.noise(torch.device("cpu"))  # which checks them
        self._setting: Setting | None = None
        self._tracks: Tracks | None = None
        self._filters: dict[tuple[float, int], Filter] = {}

    def noise(self, device: torch.device) -> Noise:
        """The settings as the filter takes them."""
        for name in _SETTINGS:
            value, limit = getattr(self, name), 1 if name in ("correlation", "jump") else math.inf
            least = {"temperature": 1e-6, "hypotheses": 1}.get(name, 0)
            if not (least <= value < limit if value is not None else name in _OPTIONAL):
                raise ValueError(f"{name} must be at least {least} and below {limit}, got {value}")
        values = [math.nan if (value := getattr(self, name)) is None else value for name in _FITTED]
        values[0], values[2] = math.radians(self.turn), math.radians(self.turn_error)
        table = torch.tensor(values, dtype=torch.float64, device=device).view(3, 2)
        return Noise(table[:1], table[1:2], table[2:, :1], table[2:, 1])

    def filter_on(self, space: ComponentSpace) -> Filter:
        return Filter(space, int(self.hypotheses), float(self.jump))

    @property
    def belief(self) -> Density | None:
        """What `update` last returned, or None."""
        if self._setting is None or self._tracks is None:
            return None
        return self._tempered(self._setting, self._tracks.belief, self._filter(self._setting).space)

    def _filter(self, setting: Setting) -> Filter:
        if (key := (self.jump, self.hypotheses)) not in self._filters:
            self._filters = {key: self.filter_on(setting.space())}
        return self._filters[key]

    def _tempered(self, setting: Setting, parts: Components, space: ComponentSpace) -> Density:
        return setting.mixture(parts._replace(roots=parts.roots / self.temperature**0.5), space)

    @torch.no_grad()
    def update(
        self, prediction: Density | None, motion: Motion = None, mask: Tensor | None = None
    ) -> Density | None:
        """Take in one frame, and return the belief; or None if nothing has been seen yet.

        Args:
            prediction: One for each track, or None for a missing frame. The first sets the space
                and the batch shape.
            motion: The step U since the last frame, in the body's frame: X becomes X · U. It is a
                point of the space, one for each track, or a density. A direction, such as gravity
                in a sensor's frame, takes the body's rotation and becomes Uᵀx.
            mask: Booleans `batch_shape`, false for the tracks that this frame does not show.
        """
        setting, tracks = self._setting, self._tracks
        if setting is None or tracks is None:
            if prediction is None:
                return None
            setting, self._filters = setting_of({"prediction": prediction}).pivoted(prediction), {}
        filter, noise = self._filter(setting), self.noise(setting.workplace)
        with full_precision(setting.workplace):
            frame = frame_of(setting, filter.space, prediction, motion, mask)
            if tracks is None:
                tracks = filter.unseen(frame.seen)  # type: ignore[arg-type]
            tracks = observed(filter, advanced(filter, tracks, frame, noise), frame, setting.dtype)
        self._setting, self._tracks = setting, tracks
        return self.belief

    def forward(
        self, prediction: Density | None, motion: Motion = None, mask: Tensor | None = None
    ) -> Density | None:
        """The same as `update`."""
        return self.update(prediction, motion, mask)

    def reset(self, mask: Tensor | None = None) -> None:
        """Forget the tracks, so that the next update may have another space or batch shape.

        Args:
            mask: Booleans `batch_shape`, to forget only the tracks where they are true.
        """
        if mask is None or self._setting is None or self._tracks is None:
            self._setting = self._tracks = None
            return
        fresh = self._filter(self._setting).unseen(self._tracks.belief)
        self._tracks = either(self._setting.mask(mask), fresh, self._tracks)

    @torch.no_grad()
    def smooth(
        self, predictions: Predictions, motions: Motions = None, mask: Tensor | None = None
    ) -> Density:
        """Each frame's belief given a whole recording, later frames included: `(T, *batch_shape)`.

        It is the product of a filter that runs forwards and one that runs backwards. The tracker's
        own tracks are left as they are.

        Args:
            predictions: What `update` would get in each of T frames: a list, or a batch whose first
                axis is time.
            motions: Likewise. Entry t leads from frame t − 1 to frame t, so the first is not used.
            mask: Likewise, `(T, *batch_shape)`.
        """
        setting, frames, steps = recording(predictions, motions, mask)
        filter, noise = self.filter_on(setting.space()), self.noise(setting.workplace)
        space, invert = filter.space, motions_of(setting.manifold, setting.point_shape).inverse
        with full_precision(setting.workplace):
            backwards: list[Frame] = []
            for frame, step in zip(frames, [*steps[1:], None], strict=True):
                if step is not None:
                    step = step.inverse() if isinstance(step, Density) else invert(step)
                undone = frame_of(setting, space, None, step, None).motion
                backwards.append(frame._replace(motion=undone))
            later = [
                before for before, _ in run(filter, backwards[::-1], noise, setting.dtype, 1.0)
            ]
            ones = noise.correlation.new_ones(setting.batch_shape.numel())
            results = [
                filter.multiplied(after, later.pop(), ones, setting.dtype) if len(ones) else after
                for _, after in run(filter, frames, noise, setting.dtype)
            ]
        whole = setting._replace(batch_shape=torch.Size([len(frames), *setting.batch_shape]))
        return self._tempered(whole, stacked(results), space)

    @torch.no_grad()
    def fit(
        self,
        predictions: Predictions,
        target: Tensor,
        motions: Motions = None,
        mask: Tensor | None = None,
    ) -> Self:
        """Set the noises, the correlation and the temperature from a labelled recording.

        The first two make the labels likeliest, and the temperature makes 90% regions cover 90% of
        them. Use predictions on frames that training did not see. It takes some twenty times as
        long as tracking them.

        Args:
            predictions: As for `smooth`.
            target: The true poses, `(T, *batch_shape, *point)`, with NaN where one is missing.
            motions: As for `smooth`.
            mask: As for `smooth`.
        """
        require_tensors(target=target)
        setting, frames, _ = recording(predictions, motions, mask)
        filter, fields = self.filter_on(setting.space()), killing_fields(setting.manifold)
        shape = [len(frames), *setting.batch_shape, *filter.space.point_shape]
        if list(target.shape) != shape:
            raise ValueError(f"target must have shape {shape}, got {list(target.shape)}")
        target = target.to(setting.workplace).flatten(0, -1 - fields.point_ndim)
        known = target.isfinite().flatten(1).all(1)
        if known.sum() < _FEW_LABELS:
            raise ValueError(f"fitting needs at least {_FEW_LABELS} labels, got {int(known.sum())}")
        with full_precision(setting.workplace):
            target = fields.checked(fields.fill_missing(target, known), "target").double()
            if setting.pivot is not None:
                target = (target.view(shape) @ setting.pivot.to(target)).view_as(target)
            labels = filter.space.vectors(target).where(known.unsqueeze(1), math.nan)
            labels = labels.unflatten(0, (len(frames), -1))
            noise = measured_noise(filter.space, frames, labels, self.noise(setting.workplace))
            noise, self.temperature = tuned(filter, setting, frames, labels, noise)
        values = torch.cat([part.flatten() for part in noise]).tolist()
        moves = any(frame.motion is not None for frame in frames)
        for name, value in zip(_FITTED, values, strict=True):
            if name.endswith("error") and not moves:  # of which the recording says nothing
                continue
            value = math.degrees(value) if name.startswith("turn") else value
            setattr(self, name, None if math.isnan(value) else value)
        return self

    def get_extra_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SETTINGS}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def __getstate__(self) -> dict[str, Any]:
        """The tracks are stored as a belief and plain tensors, whose formats are kept."""
        state = {
            k: v for k, v in super().__getstate__().items() if k not in ("_setting", "_tracks")
        }
        if self._setting is not None and self._tracks is not None:
            setting = self._setting
            belief = StudentMixture(setting.manifold, self._tracks.belief, setting.batch_shape)
            state["tracks"] = (
                belief,
                *self._tracks[1:],
                setting.dtype,
                setting.device,
                setting.pivot,
            )
        return state | {"_filters": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._setting = self._tracks = None
        if "tracks" in state:
            belief, *rest, dtype, device, pivot = state.pop("tracks")
            self._setting = setting_of({"belief": belief})._replace(
                dtype=dtype, device=device, pivot=pivot
            )
            self._tracks = Tracks(belief.parts, *rest)
        super().__setstate__(state)

    def extra_repr(self) -> str:
        values = {
            name: value for name, value in self.get_extra_state().items() if value is not None
        }
        return ", ".join(f"{name}={value:.3g}" for name, value in values.items())
