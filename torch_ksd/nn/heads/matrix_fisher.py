"""The heads of rotations and frames: the matrix Fisher, and its heavy-tailed relative."""

from functools import cached_property
from typing import Any, SupportsIndex

import geoopt
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd.distributions import (
    StudentFisher,
    checked_df,
    fisher_deficit,
    fisher_mode,
    fisher_precision,
    whitening_metric,
)
from torch_ksd.geometry import SO, average_about, nearest_rotation, settled_rotation
from torch_ksd.nn.heads.built_in import BuiltInHead, refuse_items
from torch_ksd.nn.heads.fisher_so3 import fisher_constants, fisher_loss
from torch_ksd.nn.heads.head import Head
from torch_ksd.nn.heads.single_label import LabelOptions, smoothed_statistic, with_gradient_of
from torch_ksd.stein.kernels import Kernel


class MatrixFisherHead(BuiltInHead):
    """The outputs are F: N² numbers, row by row, on SO(N), and an N × r matrix on Stiefel."""

    __constants__ = ["n"]  # so that TorchScript compiles only the loss that is used
    spaces = (SO, geoopt.Stiefel)

    def __init__(self, family: type, manifold: geoopt.Manifold) -> None:
        super().__init__(family, manifold)
        self.n = manifold.n if isinstance(manifold, SO) else 0  # 0 for frames, of any size

    @cached_property
    def out_features(self) -> int | None:  # type: ignore[override]
        return self.n**2 or None

    def item_ndim(self, input: Tensor) -> int:
        # The last axis goes first, or an exporter would pin the batch size by comparing it with n.
        square = input.dim() > 1 and input.shape[-1] == self.n and input.shape[-2] == self.n
        return 2 if self.n == 0 or square else 1

    def prepare(self, input: Tensor) -> Tensor:
        shape, n = list(input.shape[1:]), self.n
        if n == 0:
            if len(shape) != 2 or shape[0] <= shape[1]:
                refuse_items(input, "an N x r matrix an item, with N > r")
            return input
        if shape != [n * n] and shape != [n, n]:
            refuse_items(input, f"{n * n} numbers an item, as ({n * n},) or ({n}, {n})")
        return input.reshape(-1, n, n)

    def point_shape(self, input: Tensor) -> list[int] | None:
        return list(input.shape[1:])

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        return input.unsqueeze(1).expand_as(x)

    def mode(self, input: Tensor) -> Tensor | None:
        return fisher_mode(input)

    def precision(self, input: Tensor, mode: Tensor) -> Tensor | None:
        return fisher_precision(input, mode)

    def settled(self, input: Tensor, mode: Tensor) -> Tensor:
        spare = [0, input.shape[-2] - input.shape[-1]]  # a frame is part of a rotation
        return settled_rotation(pad(input, spare), pad(mode, spare))[..., : input.shape[-1]]

    def guide(self, input: Tensor) -> Tensor:
        return input  # the best match to F is the most likely copy

    def invariant(self, input: Tensor, axis: Tensor) -> Tensor:
        return average_about(input, axis)

    def label_constants(self, kernel: Kernel, smoothing: float) -> dict[str, Tensor]:
        return fisher_constants(kernel, smoothing) if self.n == 3 else {}

    def label_loss(self, input: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
        if self.n == 3:
            return fisher_loss(input, target, options)
        return self.generic_loss(input, target, options)


class StudentFisherHead(MatrixFisherHead):
    """Nine outputs are the F of `StudentFisher(F, df)`. Pass an instance to choose `df`."""

    def __init__(self, df: float = 4.0) -> None:
        super().__init__(StudentFisher, SO(3))
        self.df = checked_df(df)

    @classmethod
    def of_family(cls, family: type, manifold: geoopt.Manifold) -> Head:
        head = cls()
        head.family = family
        return head

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return Head.__reduce_ex__(self, protocol)

    def density(self, input: Tensor) -> StudentFisher:
        return self.family(input, self.df)

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        F = input.unsqueeze(1)
        deficit = fisher_deficit(F, nearest_rotation(F), x)
        return ((self.df + 3) / (self.df + deficit))[..., None, None] * F

    def precision(self, input: Tensor, mode: Tensor) -> Tensor | None:
        """The inverse of the t distribution's covariance, which is wider than its peak."""
        return (self.df - 2) / self.df * fisher_precision(input, mode)

    def label_loss(self, input: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
        """The Fisher head's loss, with its quadratic and location terms weighted by a detached u.

        The score is u·s, with s the Fisher score and u = (ν + 3)/(ν + deficit). The gradient is
        then Stein's identity for the test function ds, and has mean zero at the truth. The natural
        test function d(u·s) does too, but it vanishes for far labels, so over-confidence goes
        uncorrected. The value is the negative log-likelihood, with Laplace's approximation to the
        normaliser.
        """
        mode, fixed = nearest_rotation(input), input.detach()
        metric, precisions = whitening_metric(fisher_precision(fixed, mode.detach()))
        deficit = fisher_deficit(fixed, mode.detach(), target.detach())
        u = ((self.df + 3) / (self.df + deficit))[:, None, None]
        points = self.fields.neighbours(target, options.stencil.step)
        scores = self.fields.differentiate(points, input.unsqueeze(1))
        statistic = smoothed_statistic(
            scores, options.stencil, metric if options.whiten else None, u
        )
        location = self.location_loss(target, mode, u * fixed, metric)
        value = (self.df + 3) / 2 * (deficit / self.df).log1p() - precisions.log1p().sum(-1) / 2
        return with_gradient_of(statistic + options.location_weight * location, value)
