"""Checking that predictions belong together, and giving results their dtype and device."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import has_float64, identity_like, pad_right, require_tensors
from torch_ksd.distributions.batching import common_batch
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace
from torch_ksd.distributions.mixtures.student_mixture import StudentMixture, component_space
from torch_ksd.geometry import killing_fields


class Setting(NamedTuple):
    """What several predictions have in common."""

    manifold: geoopt.Manifold
    point_shape: torch.Size | None
    batch_shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    pivot: Tensor | None = None
    """Mixtures are of X · pivot. About a distant origin, a pose is far from Student."""

    @property
    def workplace(self) -> torch.device:
        """The device to compute on, which must have float64."""
        return self.device if has_float64(self.device) else torch.device("cpu")

    def working(self, p: Density) -> Density:
        return p if p.device == self.workplace else p.to(self.workplace)

    def pivoted(self, p: Density) -> "Setting":
        pivot = p.pivot()
        return (
            self if pivot is None else self._replace(pivot=pivot.expand(*self.batch_shape, -1, -1))
        )

    def about_pivot(self, p: Density) -> Density:
        return self.working(p.transform(right=self.pivot) if self.pivot is not None else p)

    def unpivot(self) -> Tensor | None:
        return None if self.pivot is None else 2 * identity_like(self.pivot) - self.pivot

    def require_fit(self, p: Density, name: str) -> None:
        """Refuse a `p` that lies on another space, or does not broadcast to the batch shape."""
        own = setting_of({name: p})
        space = killing_fields(self.manifold).space
        if (p.fields.space, own.point_shape) != (space, self.point_shape) or (
            common_batch({"the tracks": self.batch_shape, name: p.batch_shape}) != self.batch_shape
        ):
            raise ValueError(
                f"{name} is {p!r}, but the tracks are on {space} with batch shape "
                f"{list(self.batch_shape)}. To start others, call reset()"
            )

    def space(self) -> ComponentSpace:
        space = component_space(self.manifold)
        if list(self.point_shape or ()) != space.point_shape:
            raise ValueError(
                f"these predictions have points of shape {list(self.point_shape or ())}, but "
                f"mixtures on {self.manifold!r} are for {space.point_shape}. Take angles one "
                "at a time, and for quaternions train the default head on their matrices"
            )
        return space

    def mixture(self, parts: Components, space: ComponentSpace) -> Density:
        own = [part.to(self.dtype).to(self.device) for part in parts]
        p = StudentMixture(self.manifold, own, self.batch_shape, space)
        return p if self.pivot is None else p.transform(right=self.unpivot())

    def mask(self, mask: Tensor, count: int | None = None) -> Tensor:
        """A checked `mask` as `(B,)`, or with a leading axis of length `count` as `(B, count)`."""
        require_tensors(mask=mask)
        shape = (*([] if count is None else [count]), *self.batch_shape)
        if mask.dtype != torch.bool or mask.shape not in (shape, shape[: count is not None]):
            raise ValueError(
                f"mask must hold booleans of shape {list(shape)}, true where there is a "
                f"prediction; got {mask.dtype} of shape {list(mask.shape)}"
            )
        rows = (
            pad_right(mask.to(self.workplace), len(shape))
            .expand(shape)
            .reshape(count or 1, self.batch_shape.numel())
            .T
        )
        return rows[:, 0] if count is None else rows


def setting_of(named: Mapping[str, object]) -> Setting:
    """That of the predictions, each under the name that an error should give it."""
    predictions = {name: p for name, p in named.items() if isinstance(p, Density)}
    for name in named.keys() - predictions.keys():
        raise TypeError(
            f"{name} must be a prediction, as criterion.density(output) gives; "
            f"got {type(named[name]).__name__}"
        )
    first, *others = predictions.values()
    shapes = {p.point_shape for p in predictions.values()} - {None}
    if len(shapes) > 1 or any(p.fields.space != first.fields.space for p in others):
        listed = ", ".join(f"{name} is {p!r}" for name, p in predictions.items())
        raise ValueError(f"the predictions must lie on one space, but {listed}")
    if any(p.device != first.device for p in others):
        raise ValueError("the predictions are on several devices: move them with .to(device)")
    batch = common_batch({name: p.batch_shape for name, p in predictions.items()})
    dtype = reduce(torch.promote_types, [p.dtype for p in predictions.values()])
    return Setting(first.manifold, next(iter(shapes), None), batch, dtype, first.device)
