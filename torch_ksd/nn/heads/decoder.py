"""The first job of a head: from a network's outputs to a prediction.

`decode_outputs` gives it as a `Density`. TorchScript has no such objects, so `top_modes` and
`mode_and_covariance` give what a predictor needs of it in plain tensor operations.
"""

from typing import NamedTuple

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._utils import is_built_in
from torch_ksd.distributions import (
    Components,
    Density,
    Modes,
    finer_steps,
    laplace_covariance,
    only_mode,
    slopes_between,
)
from torch_ksd.geometry import killing_fields
from torch_ksd.nn.heads.decoded import Decoded


class Reading(NamedTuple):
    """What a loss knows about the outputs, beside their values."""

    axis: Tensor | None
    """`(B, 3)`: each item's axis of continuous symmetry, or zeros. None if no item has one."""
    off_centre: bool
    """Whether an axis misses the origin, so that the translation depends on the turn about it."""
    temperature: float


class Decoder(nn.Module):
    """The part of a `Head` that predicts."""

    out_features = None  # type: int | None  # as an annotation, TorchScript would enforce the type
    closed_forms = False  # whether `mode` and `covariance` say all that its densities could
    several_modes = False  # whether `PoseModule` logs the metrics of ambiguous predictions

    def __init__(self, manifold: geoopt.Manifold) -> None:
        super().__init__()
        self.fields = killing_fields(manifold)

    def __prepare_scriptable__(self) -> "Decoder":
        """TorchScript sees an instance's attributes and its properties, but not its class's."""
        if not isinstance(type(self).out_features, property):
            self.out_features = self.out_features
        return self

    def adjusted_outputs(self, input: Tensor, reading: Reading) -> tuple[Tensor, float]:
        """Outputs that obey the `reading`, and what of its temperature they could not take."""
        axis, own = reading.axis, input
        if axis is not None:
            own = self.invariant(input, axis)
            own = self.with_turn(own, input) if reading.off_centre else own
        tempered = own if reading.temperature == 1 else self.tempered(own, reading.temperature)
        if tempered is None:
            return own, reading.temperature
        return tempered, 1.0

    def decode_outputs(self, input: Tensor, reading: Reading) -> Density:
        """The prediction `(B,)` of prepared outputs."""
        input, temperature = self.adjusted_outputs(input, reading)
        return Decoded(self, input, input.shape[:1], temperature).simplified()

    def mode_and_covariance(self, input: Tensor, reading: Reading) -> tuple[Tensor, Tensor]:
        """Each prediction's mode, and the covariance of the whole prediction about it."""
        if not torch.jit.is_scripting():
            p = self._lists_modes(input, reading)
            if p is not None:
                return p.mode, p.whole_covariance()
        input, temperature = self.adjusted_outputs(input, reading)
        mode = self.required_mode(input, "prediction")
        if reading.axis is None:  # about which any turn would do
            mode = self.settled(input, mode)
        return mode, temperature * self.covariance(input, mode)

    def top_modes(self, input: Tensor, reading: Reading, k: int, separation: float) -> Modes:
        if not torch.jit.is_scripting():
            p = self._lists_modes(input, reading)
            if p is not None:
                return p.modes(k, separation)
        input, temperature = self.adjusted_outputs(input, reading)
        points, masses, covariances = self.modes(input, k, separation)
        return Modes(points, masses, temperature * covariances)

    def student_components(self, input: Tensor, reading: Reading) -> Components | None:
        """The predictions' own components, if they have such."""
        return None

    def _lists_modes(self, input: Tensor, reading: Reading) -> Density | None:
        """The prediction of a user's head, if it knows its modes and the head does not."""
        if self.closed_forms or not all(map(is_built_in, (self.mode, self.modes, self.covariance))):
            return None
        p = self.decode_outputs(input, reading)
        return p if p.lists_modes else None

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
        width = self.out_features
        if width is not None:
            # A second axis of length 1 may be part of an item, as in a call with one batch axis.
            if input.shape[-1] == width and (input.dim() == 1 or input.shape[1] != 1):
                return 1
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
