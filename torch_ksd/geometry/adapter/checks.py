"""The second job of an adapter: telling whether a tensor holds points of its space."""

import torch
from torch import Tensor

from torch_ksd._utils import (
    first_failure,
    full_precision,
    holds,
    pad_right,
    rounding_tolerance,
    widen,
)
from torch_ksd.geometry.adapter.flows import Geometry


class PointChecks(Geometry):
    """Removes the rounding from points, and refuses those that are really off the space.

    A space may override the first five methods, for better messages and for TorchScript, since the
    defaults call geoopt. The library calls the other four.
    """

    def fixed_shape(self) -> list[int] | None:
        """The shape of a point, if the manifold has only one."""
        return None

    def shape_problem(self, shape: list[int]) -> str:
        """Why a tensor of this shape cannot hold points, or an empty string."""
        reason = self.manifold._check_shape(shape, "it")[1]
        return "" if reason is None else str(reason)

    def inspect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`x` with its rounding removed, and how far off the manifold each point was, `(...)`.

        The distance is NaN or infinite for a point that is not finite.
        """
        projected = self.manifold.projx(x.detach().nan_to_num(0.0, 0.0, 0.0))
        shift = projected - x.detach()
        return x + shift, shift.flatten(-self.point_ndim).abs().amax(-1)

    def fault(self, x: Tensor, defect: float) -> str:
        """What is wrong with one finite point that `inspect` found too far off."""
        return too_far("it is off by", defect)

    def placeholder(self, x: Tensor) -> Tensor:
        """Any valid point, to stand in for the missing ones of `x`."""
        shape = x.shape[x.dim() - self.point_ndim :]
        return self.manifold.origin(*shape, dtype=x.dtype, device=x.device).as_subclass(Tensor)

    def check_shape(self, x: Tensor, name: str) -> None:
        """Raise the error of `shape_problem`, if there is one, for the argument called `name`."""
        problem = self.shape_problem(list(x.shape))
        if problem != "":
            raise ValueError(
                f"{name} has shape {list(x.shape)}, which does not hold points of {self.space}: "
                + problem
            )

    def fill_missing(self, x: Tensor, present: Tensor) -> Tensor:
        """`x` with a valid point wherever `present` `(...)` is false."""
        present = pad_right(present, present.dim() + self.point_ndim)
        return torch.where(present, x, self.placeholder(x))

    def checked(self, x: Tensor, name: str) -> Tensor:
        """Points ready to compute with, or an error that names the first bad one."""
        self.check_shape(x, name)
        x = widen(x)
        if torch.jit.is_scripting():
            projected, defect = self.inspect(x)
        else:
            with full_precision(x):
                projected, defect = self.inspect(x)
        ok = defect <= rounding_tolerance()
        if not holds(ok, f"{name} holds a point that is not on {self.space}"):
            position, item = first_failure(ok, name)
            point = x.detach().reshape([-1] + list(x.shape[ok.dim() :]))[position]
            if not bool(point.isfinite().all()):
                raise ValueError(f"{item} holds NaN or infinity; give a missing point weight 0")
            cause = self.fault(point, float(defect.detach().reshape(-1)[position]))
            raise ValueError(f"{item} is not on {self.space}: {cause}")
        return projected

    def checked_sample(self, x: Tensor, name: str, weights: Tensor | None) -> Tensor:
        """`checked` for samples in which a point whose weight `(..., n)` is 0 may be anything.

        Such a point stays if it is usable, so that the gradient in its weight is right. Otherwise
        one with weight takes its place, which suits the sample's scale and support.
        """
        if weights is None:
            return self.checked(x, name)
        present = weights > 0
        usable = present | (self.inspect(widen(x.detach()))[1] <= rounding_tolerance())
        x = self.checked(self.fill_missing(x, usable), name)
        first = pad_right(present.expand_as(usable).int().argmax(-1), x.dim())
        donor = x.gather(usable.dim() - 1, first.expand_as(x))
        return torch.where(pad_right(usable, x.dim()), x, donor)


def too_far(what: str, defect: float) -> str:
    """The words for a point whose `defect` is beyond the tolerance for rounding."""
    shown = round(defect * 1000) / 1000 if defect < 1e12 else defect  # which may be inf or NaN
    return f"{what} {shown}, and at most {rounding_tolerance()} is taken for rounding"


def finite_defect(x: Tensor, point_ndim: int) -> Tensor:
    """0 for each finite point, and NaN for the others."""
    return (x.detach() - x.detach()).flatten(-point_ndim).sum(-1)
