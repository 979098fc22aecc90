"""The second job of a head: the Stein loss of its outputs. And the head of a plain callable."""

import math
import warnings
from collections.abc import Callable

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import eigh, pad_right
from torch_ksd.distributions import (
    Density,
    whitening_metric,
)
from torch_ksd.geometry import SO
from torch_ksd.nn.heads.decoder import Decoder, Reading
from torch_ksd.nn.heads.energy import energy_loss
from torch_ksd.nn.heads.single_label import (
    LabelOptions,
    location_term,
    smoothed_statistic,
    with_gradient_of,
)
from torch_ksd.nn.heads.stencil import Stencil, flat_stencil, rotation_stencil
from torch_ksd.stein.kernels import Kernel


class Head(Decoder):
    """A family of densities as `KSDLoss` sees it, indexed by raw outputs `(B, ...)`.

    A subclass must define `density`. That is enough to train it, and gives its predictions the
    whole interface of `Density`. For its loss to be scriptable it also defines `gradient` and
    `mode` in plain tensor operations. It may define `precision`, and set `out_features` to the
    number of outputs an item.

    Args:
        manifold: The space of the labels.

    Attributes:
        out_features: The number of outputs for each item, or None if it is not fixed.
    """

    averages_sets = False  # whether a set's loss is the mean of `label_loss`, not its V-statistic

    @classmethod
    def from_callable(
        cls, function: Callable[[Tensor], Density], manifold: geoopt.Manifold
    ) -> "Head":
        """The head of a `function` from raw outputs `(B, ...)` to a batch of densities.

        It takes scores by autograd, so its loss cannot be exported, and its predictor is traced.
        """
        return CallableHead(function, manifold)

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

    def loss_about(
        self, input: Tensor, target: Tensor, options: LabelOptions, reading: Reading
    ) -> Tensor:
        """`label_loss` of predictions that ignore turns about the `reading`'s axis."""
        return self.label_loss(self.adjusted_outputs(input, reading)[0], target, options)

    def generic_loss(self, input: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
        """The definition of that loss, step by step as in `docs/loss.md`."""
        points = self.fields.neighbours(target, options.stencil.step)
        scores = self.fields.score(points, self.gradient(input, points))
        if not options.whiten and options.location_weight == 0:
            return smoothed_statistic(scores, options.stencil)
        mode = self.mode(input)
        if mode is None:
            if not torch.jit.is_scripting():
                return energy_loss(self.density(input), target, scores, options)
            warnings.warn("a scripted head with no mode has only the plain statistic", stacklevel=2)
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
            "a family given as a callable cannot be scripted. To export its predictor, pass "
            "`example`. To export its loss, subclass torch_ksd.Head with `density`, `gradient` and "
            "`mode`, and pass an instance as `family`"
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
