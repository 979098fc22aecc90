"""Poses of an object whose axis of symmetry misses its origin, such as a bottle by its handle."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from torch_ksd.distributions.batching import flat_rows
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.derived import Rearranged
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace
from torch_ksd.distributions.mixtures.rings import MOST_COMPONENTS, around_axis
from torch_ksd.distributions.mixtures.sketches import sketch_of, sketched
from torch_ksd.distributions.peaks import Modes
from torch_ksd.geometry import facing_angles, hat, make_pose, split_pose, turns_by, twist_about


class AboutOffsetAxis(Rearranged):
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
        super().__init__(p, p.batch_shape)
        self.line = line

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "p" not in vars(self):
            raise AttributeError(name)
        return getattr(self.p, name)

    mode = property(lambda self: self.p.mode)

    def modes(self, k: int, separation: float = 15.0) -> Modes:
        return self.p.modes(k, separation)

    def around(self, p: Density) -> "AboutOffsetAxis":
        return AboutOffsetAxis(p, self.line)

    def batched_names(self) -> Iterable[str]:
        return ["line"]

    def orientation_shortfall(self, x: Tensor) -> Tensor:
        return self.p.orientation_shortfall(x)

    def forth(self, x: Tensor) -> Tensor:
        return self._carried(x, -1)

    def back(self, x: Tensor) -> Tensor:
        return self._carried(x, 1)

    def _carried(self, x: Tensor, sign: int) -> Tensor:
        """With `sign` 1, `x` with the translation of its copy that faces the guide. −1 is back."""
        (R, t), ndim = split_pose(x), x.dim() - 2
        axis, offset, guide = (self.per_point(part.to(x.dtype), ndim) for part in self.line)
        cross = hat(axis)
        # An item with no axis is given any, as the angle of nothing has no gradient.
        angles = facing_angles(R, guide, axis.where(axis.any(-1, keepdim=True), 3**-0.5))
        turn = angles.sin() * cross + (1 - angles.cos()) * (cross @ cross)
        return make_pose(R, t - sign * (R @ turn @ offset.unsqueeze(-1)).squeeze(-1))


@sketch_of.register
def _(p: AboutOffsetAxis, space: ComponentSpace) -> Components:
    """The components are pinned at the guide's turn, for which their translations hold."""
    axis, offset, guide = (flat_rows(part, p.batch_shape).double() for part in p.line)
    parts = sketched(p.p, space, p.batch_shape)
    R, t = split_pose(space.points(parts.centres))
    angles = facing_angles(R, guide.unsqueeze(1), axis.unsqueeze(1))[..., 0, 0]
    centres = space.vectors(make_pose(R @ turns_by(hat(axis).unsqueeze(1), angles), t))
    along = pad(axis, (0, 3))[:, None, :, None]
    precisions = parts.roots @ parts.roots.mT + 1e4 * along * along.mT
    parts = parts._replace(centres=centres, roots=space.roots_of(precisions, centres))
    return around_axis(space, parts, twist_about(axis, offset), MOST_COMPONENTS)
