"""What `KSDLoss` asks of a head, and the head of a plain callable."""

import math
import warnings
from collections.abc import Callable

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._linalg import eigh
from torch_ksd._tensors import pad_right
from torch_ksd.densities.base import Density
from torch_ksd.densities.peaks import (
    Modes,
    finer_steps,
    laplace_covariance,
    only_mode,
    slopes_between,
    whitening_metric,
)
from torch_ksd.heads.single_label import (
    LabelOptions,
    location_term,
    smoothed_statistic,
    with_gradient_of,
)
from torch_ksd.heads.stencil import Stencil, flat_stencil, rotation_stencil
from torch_ksd.kernels import Kernel
from torch_ksd.manifolds.fields import killing_fields
from torch_ksd.manifolds.so import SO


class Head(nn.Module):
    """A family of densities as `KSDLoss` sees it, indexed by raw outputs `(B, ...)`.

    A subclass must define `density`. To be scriptable it also defines `gradient` and `mode` in
    plain tensor operations. It may define `precision`, and set `out_features` to the number of
    outputs an item.

    Args:
        manifold: The space of the labels.
    """

    out_features = None  # type: int | None  # as an annotation, TorchScript would enforce the type
    averages_sets = False  # whether a set's loss is the mean of `label_loss`, not its V-statistic

    def __init__(self, manifold: geoopt.Manifold) -> None:
        super().__init__()
        self.fields = killing_fields(manifold)

    @classmethod
    def from_callable(
        cls, function: Callable[[Tensor], Density], manifold: geoopt.Manifold
    ) -> "Head":
        """The head of a `function` from raw outputs `(B, ...)` to a batch of densities.

        It takes scores by autograd, so it trains but cannot be exported.
        """
        return CallableHead(function, manifold)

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
        return self.density(input).if_known("mode")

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

    def tempered(self, input: Tensor, temperature: float) -> Tensor | None:
        """The outputs with the precision of `input` over `temperature`, if the head has such."""
        return None

    def modes(self, input: Tensor, k: int, separation: float) -> Modes:
        """The `k` heaviest modes. A head with one mode gives it all the mass."""
        mode = self.required_mode(input, "prediction")
        mode = self.settled(input, mode)
        return only_mode(mode, self.covariance(input, mode), k)

    def settled(self, input: Tensor, mode: Tensor) -> Tensor:
        """`mode`; but where many points tie for it, one that does not depend on rounding."""
        return mode

    def with_turn(self, invariant: Tensor, input: Tensor) -> Tensor:
        """`invariant(input, axis)`, but with a mode whose turn about the axis is the `guide`'s.

        That turn matters if the axis misses the origin, since the translation then depends on it.
        """
        return invariant

    def guide(self, input: Tensor) -> Tensor:
        """The reference for a symmetric object: the label's copy that is nearest to it is scored.

        Only the top-left N × N block of these matrices counts. By default they are the modes.
        """
        return self.required_mode(input, "a symmetric object")

    def invariant(self, input: Tensor, axis: Tensor) -> Tensor:
        """The nearest member of the family that ignores turns about `axis`, if there is one."""
        return input

    def curvature(self, input: Tensor, mode: Tensor, refinements: int = 0) -> Tensor:
        """`precision`, detached; where the family has none, central differences of its scores.

        Their step of 0.01 is far above float32's rounding, and small beside a peak of ordinary
        width. Each of the `refinements` takes a step of a tenth of the spread that was last found,
        which a very sharp peak or an unusual unit of length needs.
        """
        input, mode = input.detach(), mode.detach()
        precision = self.precision(input, mode)
        if precision is not None:
            return precision.detach()
        steps = torch.full_like(self.fields.differentiate(mode, mode), 0.01)
        slopes = self._slopes(input, self.fields.neighbours(mode, 0.01), steps)
        for _ in range(refinements):
            steps = finer_steps(slopes, steps, self.fields.unbounded(mode))
            slopes = self._slopes(input, self.fields.stepped(mode, steps), steps)
        return slopes

    def _slopes(self, input: Tensor, points: Tensor, steps: Tensor) -> Tensor:
        return slopes_between(self.fields.score(points, self.gradient(input, points)), steps)

    def covariance(self, input: Tensor, mode: Tensor) -> Tensor:
        """The Laplace covariance in the adapter's `coordinates`, capped at 2 rad² for an angle."""
        frame, precision = self.fields.coordinates(mode), self.curvature(input, mode, 3)
        return laplace_covariance(precision, frame, self.fields.unbounded(mode))

    def required_mode(self, input: Tensor, purpose: str) -> Tensor:
        """`mode`, or an error that says what it was needed for."""
        mode = self.mode(input)
        if mode is None:
            raise ValueError(f"{purpose} needs the family's mode: pass mode= to its Density")
        return mode

    def label_stencil(self, kernel: Kernel, smoothing: float) -> Stencil:
        """The `stencil` that `label_loss` finds in its options."""
        if isinstance(self.fields.manifold, SO):
            return rotation_stencil(self.fields, kernel, smoothing)
        return flat_stencil(kernel, self.fields.time_per_radian * smoothing)

    def label_constants(self, kernel: Kernel, smoothing: float) -> dict[str, Tensor]:
        """The `constants` that `label_loss` finds in its options."""
        return {}

    def label_loss(self, input: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
        """The loss `(B,)` of prepared outputs and one label each. A head may have a closed form."""
        return self.generic_loss(input, target, options)

    def generic_loss(self, input: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
        """The definition of that loss, step by step as in `docs/loss.md`."""
        points = self.fields.neighbours(target, options.stencil.step)
        scores = self.fields.score(points, self.gradient(input, points))
        if not options.whiten and options.location_weight == 0:
            return smoothed_statistic(scores, options.stencil)
        mode = self.mode(input)
        if mode is None:
            warnings.warn(
                "the family has no mode, so KSDLoss can neither whiten nor pull flipped "
                "predictions back, and trains worse. Pass mode= to its Density, or set "
                "whiten=False and location_weight=0",
                stacklevel=2,
            )
            return smoothed_statistic(scores, options.stencil)
        precision = self.curvature(input, mode)
        metric, precisions = whitening_metric(precision)
        surrogate = smoothed_statistic(scores, options.stencil, metric if options.whiten else None)
        fixed, label, centre = input.detach(), target.detach(), mode.detach()
        if options.location_weight != 0:
            gradient = self.gradient(fixed, label.unsqueeze(1)).squeeze(1).detach()
            location = self.location_loss(target, mode, gradient, metric)
            surrogate = surrogate + options.location_weight * location
        value = self.deficit(fixed, centre, label) + self._log_volume(precision, precisions, centre)
        return with_gradient_of(surrogate, value.detach())

    def deficit(self, input: Tensor, mode: Tensor, x: Tensor) -> Tensor:
        """How far log p at each point `x` `(B, *point)` lies below that at the mode, `(B,)`."""
        if torch.jit.is_scripting() or torch.compiler.is_compiling():
            return self.deficit_along_chord(input, mode, x, 16)
        values = self.density(input).unnormalized_log_prob(torch.stack([mode, x], 1))
        return values[:, 0] - values[:, 1]

    def deficit_along_chord(self, input: Tensor, mode: Tensor, x: Tensor, count: int) -> Tensor:
        """`deficit` from `gradient` alone, which is all that compiled code has of the density.

        The gradient is integrated along the straight line from `x` to the mode, at the midpoints of
        `count` pieces. One piece is exact if log p is at most quadratic in the point's entries.
        """
        steps = (torch.arange(count, dtype=x.dtype, device=x.device) + 0.5) / count
        chord = (mode - x).unsqueeze(1)
        gradient = self.gradient(input, x.unsqueeze(1) + pad_right(steps, x.dim()) * chord)
        return (gradient * chord).flatten(1).sum(1) / count

    def _log_volume(self, precision: Tensor, eigenvalues: Tensor, mode: Tensor) -> Tensor:
        """The rough log-normaliser of a density that is 1 at its mode. Shifts count as Gaussian."""
        if self.fields.compact:
            return self.fields.log_peak_volume(eigenvalues, mode)
        shifts = self.fields.unbounded(mode).expand(precision.shape[-1]).to(precision)
        turns = eigh(precision * torch.outer(1 - shifts, 1 - shifts))[0].clamp_min(0)
        block = precision * torch.outer(shifts, shifts) / (2 * math.pi) + torch.diag(1 - shifts)
        log_det = torch.linalg.slogdet(block)[1].clamp_min(-200.0)  # for a precision of zero
        return self.fields.log_peak_volume(turns, mode) - log_det / 2

    def location_loss(
        self, target: Tensor, mode: Tensor, gradient: Tensor, metric: Tensor
    ) -> Tensor:
        """The `location_term` for moving the density rigidly, from its `gradient` at the labels."""
        centre = mode.detach()
        slope = self.fields.location_slope(centre, target.detach(), gradient)
        damped = slope - (metric @ slope.unsqueeze(-1)).squeeze(-1)
        return location_term(damped, self.fields.coefficients(centre, mode - centre))


class CallableHead(Head):
    """The head of a callable from raw outputs to a batched `Density`. Not scriptable."""

    def __init__(self, family: Callable[[Tensor], Density], manifold: geoopt.Manifold) -> None:
        super().__init__(manifold)
        self.family = family

    def __reduce__(self) -> tuple:
        return Head.from_callable, (self.family, self.fields.manifold)

    def __prepare_scriptable__(self) -> "CallableHead":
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

    def mode(self, input: Tensor) -> Tensor | None:
        mode = super().mode(input)
        if mode is not None:
            self.fields.checked(mode.detach(), "the density's mode")
        return mode

    def precision(self, input: Tensor, mode: Tensor) -> Tensor | None:
        return self.density(input).if_known("precision")
