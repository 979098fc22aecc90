"""A user's own prediction, given the interface of all others by the outputs that it came from."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torch_ksd._utils import is_built_in
from torch_ksd.distributions import (
    Components,
    ComponentSpace,
    Density,
    Estimated,
    Modes,
    Tempered,
    sketch_of,
    take_rows,
)


class Decoded(Estimated):
    """`head.density(outputs)`, tempered, with any batch shape.

    A function or a class of the user's hides which tensors hold its batch, and need only take
    points `(B, m, *point)`. So the `outputs` `(B, ...)` are kept, and indexed in its place.
    """

    def __init__(
        self, head: Any, outputs: Tensor, batch_shape: torch.Size, temperature: float | Tensor
    ) -> None:
        p = head.density(outputs)
        if p.batch_shape != outputs.shape[:1] and not p.batched_names():
            p = copy.copy(p)  # with no mode it cannot know these
            p.batch_shape, p.dtype, p.device = outputs.shape[:1], outputs.dtype, outputs.device
        if type(p).mode is Density.mode and p._mode is None and p.point_shape is not None:
            p = copy.copy(p)
            p.searches = True
        super().__init__(p.manifold, point_shape=p.point_shape)
        self.head, self.outputs, self.temperature = head, outputs, temperature
        if isinstance(temperature, Tensor):  # one for each item, after joining
            self.flat: Density = Tempered(p, temperature)
        else:
            self.flat = p if temperature == 1 else p.tempered(temperature)
        self.batch_shape, self.dtype, self.device = batch_shape, p.dtype, p.device
        self.axial = p.axial

    def __reduce__(self) -> tuple:
        return Decoded, (self.head, self.outputs, self.batch_shape, self.temperature)

    def __getattr__(self, name: str) -> Any:
        """Whatever else the user's density has, with this one's batch shape."""
        if name.startswith("_") or "flat" not in vars(self):
            raise AttributeError(name)
        value = getattr(self.flat, name)
        if isinstance(value, Tensor) and value.shape[:1] == self.outputs.shape[:1]:
            return self.unflattened(value)
        batched = isinstance(value, Density) and value.batch_shape
        return value.reshaped(self.batch_shape) if batched else value

    def simplified(self) -> Density:
        """The user's own object where that can serve, and else this."""
        p, own_tempering = self.flat, not is_built_in(self.head.tempered)
        if p.can_gather() and p.batch_shape == self.outputs.shape[:1]:
            p = p.reshaped(self.batch_shape)
            if not own_tempering:
                return p
        elif p.batch_shape != self.batch_shape or type(p) in (Density, Tempered):
            return self
        p = copy.copy(p)
        p._source = self
        return p

    def can_gather(self) -> bool:
        return True

    def gathered(self, batches: Sequence[Self], rows: Tensor) -> Any:
        if any(p.head is not self.head for p in batches):
            raise ValueError("these predictions come from different heads")
        outputs = take_rows([p.outputs for p in batches], rows.flatten())
        each = take_rows(
            [p.outputs.new_ones(len(p.outputs)) * p.temperature for p in batches], rows
        )
        same = all(isinstance(p.temperature, float) for p in batches)
        if same and len({p.temperature for p in batches}) == 1:
            return Decoded(self.head, outputs, rows.shape, self.temperature).simplified()
        if not all(isinstance(p.flat, Tempered) or p.temperature == 1 for p in batches):
            raise ValueError("to join predictions of several temperatures, define Head.tempered")
        return Decoded(self.head, outputs, rows.shape, each.flatten())

    def _with_tensors(self, change: Callable[[Any], Any]) -> Any:
        head, outputs = change(self.head), change(self.outputs)
        result = Decoded(head, outputs, self.batch_shape, change(self.temperature))
        result.flat = change(result.flat)  # which may hold the head's own parameters
        return result.simplified()

    def _tempered(self, temperature: float) -> Density:
        own = self.head.tempered(self.outputs, temperature)
        outputs, rest = (self.outputs, temperature) if own is None else (own, 1.0)
        return Decoded(self.head, outputs, self.batch_shape, self.temperature * rest).simplified()

    mode = property(lambda self: self.unflattened(self.flat.mode))
    precision = property(lambda self: self.unflattened(self.flat.precision))
    module = property(lambda self: self.flat.module)
    exactly_normalised = property(lambda self: self.flat.exactly_normalised)
    sampled_exactly = property(lambda self: self.flat.sampled_exactly)
    has_one_mode = property(lambda self: self.flat.has_one_mode)
    searches = property(lambda self: self.flat.searches)
    lists_modes = property(lambda self: self.flat.lists_modes)

    @property
    def log_normalizer(self) -> Tensor:
        known = self.flat.if_known("log_normalizer")
        if known is None:
            return super().log_normalizer
        return self.unflattened(known.expand(len(self.outputs)))

    def modes(self, k: int, separation: float = 15.0) -> Modes:
        return Modes._make(map(self.unflattened, self.flat.modes(k, separation)))

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        points, shape = self.by_density(x, self.fields.point_ndim)
        return self.by_point(self.flat.unnormalized_log_prob(points), shape)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.flat.sample(count, generator)


@sketch_of.register
def _(p: Decoded, space: ComponentSpace) -> Components:
    return sketch_of(p.flat, space)
