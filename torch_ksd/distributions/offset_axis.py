"""Poses of an object whose axis of symmetry misses its origin, such as a bottle by its handle."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_ksd.distributions.density import Density
from torch_ksd.distributions.peaks import Modes
from torch_ksd.geometry import facing_angles, hat, make_pose, split_pose


class AboutOffsetAxis(Density):
    """`p`, with the origin carried round the axis as the rotation turns about it.

    A head learns the translation of one copy of each label: the one that is turned to face the
    rotation `guide`. Any other copy has its origin elsewhere on a circle, so its translation is
    moved before `p` sees it. That keeps volumes, so `p`'s normaliser and credible levels hold. The
    modes and every other attribute are those of the copies that face the guide.

    Args:
        p: A batch of densities on SE(3) whose rotations ignore turns about the axis.
        line: The axis's direction in the body or else zeros, one of its points, and the guide.
    """

    def __init__(self, p: Density, line: tuple[Tensor, ...]) -> None:
        super().__init__(p.manifold)
        self.p, self.line = p, line
        self.batch_shape, self.dtype, self.device = p.batch_shape, p.dtype, p.device

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "p" not in vars(self):
            raise AttributeError(name)
        return getattr(self.p, name)

    mode = property(lambda self: self.p.mode)
    log_height = property(lambda self: self.p.log_height)
    log_normalizer = property(lambda self: self.p.log_normalizer)
    exactly_normalised = property(lambda self: self.p.exactly_normalised)
    sampled_exactly = property(lambda self: self.p.sampled_exactly)
    has_one_mode = property(lambda self: self.p.has_one_mode)

    def modes(self, k: int, separation: float = 15.0) -> Modes:
        return self.p.modes(k, separation)

    def _tempered(self, temperature: float) -> Density:
        return AboutOffsetAxis(self.p.tempered(temperature), self.line)

    def batched_names(self) -> Iterable[str]:
        return ["line"]

    def orientation_shortfall(self, x: Tensor) -> Tensor:
        return self.p.orientation_shortfall(x)

    def warn_if_doubtful(self) -> None:
        self.p.warn_if_doubtful()

    def credible_level(self, x: Tensor, draws: int = 2048) -> Tensor:
        return self.p.credible_level(self._moved(self.fields.checked(x, "x"), 1), draws)

    def component_of(self, x: Tensor, generator: torch.Generator | None) -> Density:
        return AboutOffsetAxis(self.p.component_of(self._moved(x, 1), generator), self.line)

    def _moved(self, x: Tensor, sign: int) -> Tensor:
        """With `sign` 1, `x` with the translation of its copy that faces the guide. −1 is back."""
        (R, t), ndim = split_pose(x), x.dim() - 2
        axis, offset, guide = (self.per_point(part.to(x.dtype), ndim) for part in self.line)
        cross = hat(axis)
        # An item with no axis is given any, as the angle of nothing has no gradient.
        angles = facing_angles(R, guide, axis.where(axis.any(-1, keepdim=True), 3**-0.5))
        turn = angles.sin() * cross + (1 - angles.cos()) * (cross @ cross)
        return make_pose(R, t - sign * (R @ turn @ offset.unsqueeze(-1)).squeeze(-1))

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        return self.p.unnormalized_log_prob(self._moved(x, 1))

    def log_prob(self, x: Tensor) -> Tensor:
        return self.p.log_prob(self._moved(self.fields.checked(x, "x"), 1))

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._moved(self.p.sample(count, generator), -1)
