"""Heads turn a network's raw output into one density for each item."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd.densities.base import Density
from torch_ksd.densities.matrix_fisher import MatrixFisher, fisher_precision
from torch_ksd.manifolds._rotations import nearest_rotation
from torch_ksd.manifolds.fields import killing_fields
from torch_ksd.manifolds.so import SO, SOFields
from torch_ksd.manifolds.symmetry import average_about

# A class is a callable too; naming it first stops jsonargparse from wrapping it in a partial.
Family = type[Density] | Callable[[Tensor], Density]


def damped_inverse(precision: Tensor, damping: float) -> tuple[Tensor, Tensor]:
    """(Λ + damping · I)⁻¹ and its log-determinant, with negative eigenvalues of Λ taken as zero."""
    values, vectors = torch.linalg.eigh(precision)
    values = values.clamp_min(0) + damping
    return vectors / values.unsqueeze(-2) @ vectors.mT, -values.log().sum(-1)


class Head(nn.Module):
    """A family of densities as `KSDLoss` sees it, indexed by raw outputs `(B, ...)`.

    A subclass must define `density`. To be scriptable it also defines `gradient` and `mode` in
    plain tensor operations. It may define `precision`.
    """

    def __init__(self, manifold: geoopt.Manifold) -> None:
        super().__init__()
        self.fields = killing_fields(manifold)

    @torch.jit.unused
    def density(self, input: Tensor) -> Density:
        """A batch of B densities, whose log-density takes points `(B, m, *point)`."""
        raise NotImplementedError("a Head subclass must define density")

    @torch.jit.unused
    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        """The Euclidean gradient of log p at points `(B, m, *point)`."""
        return self.density(input).gradient(x)

    @torch.jit.unused
    def mode(self, input: Tensor) -> Tensor | None:
        """The predicted points `(B, *point)`, differentiable in `input`; None if unknown."""
        try:
            return self.density(input).mode
        except NotImplementedError:
            return None

    def precision(self, input: Tensor, mode: Tensor) -> Tensor | None:
        """Minus the Hessian of log p at the mode, `(B, L, L)`; None to have it estimated."""
        return None

    def item_ndim(self, input: Tensor) -> int:
        """How many of the last axes of `input` belong to one item."""
        return input.dim() - 1

    def prepare(self, input: Tensor) -> Tensor:
        """`input` `(B, ...)` in the shape that the other methods take, or an error."""
        return input

    def guide(self, input: Tensor) -> Tensor:
        """Matrices `(B, N, N)` whose best-matching symmetric copy of the label gets scored."""
        return self.required_mode(input, "a symmetric object")

    def invariant(self, input: Tensor, axis: Tensor) -> Tensor:
        """The nearest member of the family that ignores turns about `axis`, if there is one."""
        return input

    def curvature(self, input: Tensor, mode: Tensor) -> Tensor:
        """`precision`, detached; where the family has none, central differences of its scores."""
        input, mode = input.detach(), mode.detach()
        precision = self.precision(input, mode)
        if precision is not None:
            return precision.detach()
        step = 0.01  # biased by 1e-4 on a smooth density, and still far above float32 rounding
        points = self.fields.neighbours(mode, step)
        ahead, behind = self.fields.score(points, self.gradient(input, points)).chunk(2, 1)
        slopes = (behind - ahead).detach() / (2 * step)
        return (slopes + slopes.mT) / 2

    def covariance(self, input: Tensor, mode: Tensor) -> Tensor:
        """The Laplace covariance in the adapter's `coordinates`, kept finite where p is flat."""
        frame = self.fields.coordinates(mode)
        return frame @ damped_inverse(self.curvature(input, mode), 0.25)[0] @ frame.mT

    def required_mode(self, input: Tensor, purpose: str) -> Tensor:
        mode = self.mode(input)
        if mode is None:
            raise ValueError(f"{purpose} needs the family's mode: pass mode= to its Density")
        return mode


class FamilyHead(Head):
    """The head of a callable from raw outputs to a batched `Density`. Not scriptable."""

    def __init__(self, family: Family, manifold: geoopt.Manifold) -> None:
        super().__init__(manifold)
        self.family = family

    def __prepare_scriptable__(self) -> "FamilyHead":
        raise TypeError(
            "a family given as a callable cannot be scripted: subclass torch_ksd.Head with "
            "`density`, `gradient` and `mode`, and pass an instance as `family`"
        )

    def density(self, input: Tensor) -> Density:
        density = self.family(input)
        if not isinstance(density, Density):
            raise TypeError(f"family must return a Density, got {type(density).__name__}")
        if density.fields.space != self.fields.space:
            raise ValueError(
                f"family returned a density on {density.fields.space}, but the loss's manifold "
                f"is {self.fields.space}"
            )
        return density

    def precision(self, input: Tensor, mode: Tensor) -> Tensor | None:
        try:
            return self.density(input).precision
        except NotImplementedError:
            return None


class MatrixFisherHead(Head):
    """N² outputs, read row by row as the F of `MatrixFisher`."""

    if TYPE_CHECKING:  # TorchScript would try to compile the annotation
        fields: SOFields

    def __init__(self, manifold: geoopt.Manifold) -> None:
        if not isinstance(manifold, SO):
            raise ValueError(f"the MatrixFisher head needs manifold=SO(n), got {manifold!r}")
        super().__init__(manifold)
        self.n = manifold.n

    def item_ndim(self, input: Tensor) -> int:
        return 2 if list(input.shape[-2:]) == [self.n, self.n] else 1

    def prepare(self, input: Tensor) -> Tensor:
        shape = list(input.shape[1:])
        if shape != [self.n * self.n] and shape != [self.n, self.n]:
            raise ValueError(
                f"input must hold {self.n * self.n} numbers an item, as ({self.n * self.n},) or "
                f"({self.n}, {self.n}), but its items have shape {shape}"
            )
        return input.reshape(-1, self.n, self.n)

    @torch.jit.unused
    def density(self, input: Tensor) -> MatrixFisher:
        return MatrixFisher(input)

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        return input.unsqueeze(1).expand_as(x)

    def mode(self, input: Tensor) -> Tensor | None:
        return nearest_rotation(input)

    def precision(self, input: Tensor, mode: Tensor) -> Tensor | None:
        return fisher_precision(input, mode, self.fields.basis(input))

    def guide(self, input: Tensor) -> Tensor:
        return input  # the best match to F is the most likely copy

    def invariant(self, input: Tensor, axis: Tensor) -> Tensor:
        return average_about(input, axis)


def make_head(family: Family | Head, manifold: geoopt.Manifold | None) -> Head:
    if isinstance(family, Head):
        if manifold is not None and killing_fields(manifold).space != family.fields.space:
            raise ValueError(f"the head is on {family.fields.space}, but manifold is {manifold!r}")
        return family
    if not callable(family):
        raise TypeError(f"family must be a Head or a callable that returns a Density: {family!r}")
    manifold = SO(3) if manifold is None else manifold
    return MatrixFisherHead(manifold) if family is MatrixFisher else FamilyHead(family, manifold)
