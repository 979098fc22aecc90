"""What `KSDLoss` asks of a head, and the head of a plain callable."""

from collections.abc import Callable

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._tensors import check_finite
from torch_ksd.densities.base import Density
from torch_ksd.losses.stencil import LabelOptions
from torch_ksd.manifolds.fields import killing_fields
from torch_ksd.mixtures.modes import Modes

# A class is a callable too; naming it first stops jsonargparse from wrapping it in a partial.
Family = type[Density] | Callable[[Tensor], Density]


def damped_inverse(precision: Tensor, damping: float) -> tuple[Tensor, Tensor]:
    """(Λ + damping · I)⁻¹ and its log-determinant, with negative eigenvalues of Λ taken as zero."""
    check_finite(precision, 2, "the predicted precision")
    values, vectors = torch.linalg.eigh(precision)
    values = values.clamp_min(0) + damping
    return vectors / values.unsqueeze(-2) @ vectors.mT, -values.log().sum(-1)


class Head(nn.Module):
    """A family of densities as `KSDLoss` sees it, indexed by raw outputs `(B, ...)`.

    A subclass must define `density`. To be scriptable it also defines `gradient` and `mode` in
    plain tensor operations. It may define `precision`, and set `out_features` to the number of
    outputs an item.
    """

    out_features = None  # type: int | None  # as an annotation, TorchScript would enforce the type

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

    def point_shape(self, input: Tensor) -> list[int] | None:
        """The shape of the points that prepared outputs describe, if the head can tell."""
        return None

    @torch.jit.unused
    def tuned_objective(self, options: LabelOptions) -> nn.Module | None:
        """A closed form of the objective for one label an item, if the head has one."""
        return None

    @torch.jit.unused
    def set_objective(self, options: LabelOptions) -> nn.Module | None:
        """The objective for sets of labels, if the V-statistic does not suit the head."""
        return None

    def tempered(self, input: Tensor, temperature: float) -> Tensor | None:
        """The outputs with the precision of `input` over `temperature`, if the head has such."""
        return None

    def modes(self, input: Tensor, k: int, separation: float) -> Modes:
        """The `k` heaviest modes. A head with one mode gives it all the mass."""
        mode = self.required_mode(input, "prediction")
        covariance = self.covariance(input, mode)
        masses = torch.eye(1, k, dtype=mode.dtype, device=mode.device).repeat(mode.shape[0], 1)
        return Modes(torch.stack([mode] * k, 1), masses, torch.stack([covariance] * k, 1))

    def guide(self, input: Tensor) -> Tensor:
        """Matrices whose top-left N × N block picks the symmetric copy of the label to score."""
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
            "a family given as a callable cannot be exported: subclass torch_ksd.Head with "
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


def require_manifold(manifold: geoopt.Manifold, kind: type, family: str) -> None:
    if not isinstance(manifold, kind):
        raise ValueError(f"the {family} head is for a {kind.__name__} manifold, got {manifold!r}")


def refuse_items(input: Tensor, expected: str) -> None:
    raise ValueError(
        f"input must hold {expected}, but its items have shape {list(input.shape[1:])}"
    )


def triangle_side(count: int) -> int:
    """The n with n(n + 1)/2 = `count`, or 0 if there is none."""
    side = int((2 * count) ** 0.5)
    return side if side * (side + 1) == 2 * count else 0


def lower_triangle(entries: Tensor, side: int) -> Tensor:
    """Matrices whose lower triangle, row by row, is `entries` `(..., side (side + 1)/2)`."""
    i, j = torch.tril_indices(side, side, device=entries.device).unbind(0)
    flat = entries.new_zeros(list(entries.shape[:-1]) + [side * side])
    return flat.index_add(-1, i * side + j, entries).unflatten(-1, [side, side])
