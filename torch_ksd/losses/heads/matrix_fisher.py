"""The matrix Fisher head, for rotations and frames."""

from functools import cached_property

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd.densities.matrix_fisher import MatrixFisher, fisher_mode, fisher_precision
from torch_ksd.losses.heads._fisher_so3 import FisherSO3Objective
from torch_ksd.losses.heads.base import Head, refuse_items
from torch_ksd.losses.stencil import LabelOptions
from torch_ksd.manifolds.so import SO
from torch_ksd.manifolds.symmetry import average_about


class MatrixFisherHead(Head):
    """The outputs are F: N² numbers, row by row, on SO(N), and an N × r matrix on Stiefel."""

    def __init__(self, manifold: geoopt.Manifold) -> None:
        if not isinstance(manifold, SO | geoopt.Stiefel):
            raise ValueError(
                f"the MatrixFisher head is for SO(n) or geoopt.Stiefel(), got {manifold!r}; pass "
                "the family that goes with it, such as family=RotationTranslation for SE(n)"
            )
        super().__init__(manifold)
        self.n = manifold.n if isinstance(manifold, SO) else 0

    @cached_property
    def out_features(self) -> int | None:  # type: ignore[override]
        return self.n**2 or None

    def item_ndim(self, input: Tensor) -> int:
        return 2 if self.n == 0 or list(input.shape[-2:]) == [self.n, self.n] else 1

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

    @torch.jit.unused
    def density(self, input: Tensor) -> MatrixFisher:
        return MatrixFisher(input)

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        return input.unsqueeze(1).expand_as(x)

    def mode(self, input: Tensor) -> Tensor | None:
        return fisher_mode(input)

    def precision(self, input: Tensor, mode: Tensor) -> Tensor | None:
        return fisher_precision(input, mode)

    def guide(self, input: Tensor) -> Tensor:
        return input  # the best match to F is the most likely copy

    def invariant(self, input: Tensor, axis: Tensor) -> Tensor:
        return average_about(input, axis)

    def tempered(self, input: Tensor, temperature: float) -> Tensor | None:
        return input / temperature

    def tuned_objective(self, options: LabelOptions) -> nn.Module | None:
        return FisherSO3Objective(options) if self.n == 3 else None
