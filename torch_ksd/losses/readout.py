"""From a network's raw output to a head's parameters, the same for training and prediction."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_ksd._tensors import widen
from torch_ksd.densities.base import Density
from torch_ksd.densities.tempered import at_temperature
from torch_ksd.losses.calibration import Calibration
from torch_ksd.losses.heads.base import Head
from torch_ksd.manifolds.symmetry import SymmetryTable


class Readout(nn.Module):
    def __init__(self, head: Head, symmetries: SymmetryTable) -> None:
        super().__init__()
        self.head = head
        self.symmetries = symmetries
        self.calibration = Calibration()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "calibration" not in self._modules:  # as in the pickles of release 0.1.0
            self.calibration = Calibration()

    def forward(self, input: Tensor, object_id: Tensor | None) -> Tensor:
        """Outputs `(B, ...)` in the head's shape, made invariant about any continuous axis."""
        input = self.head.prepare(widen(input))
        if not self.symmetries.has_axis:
            return input
        axis = self.symmetries.axis(input, self.symmetries.rows(input, object_id))
        return self.head.invariant(input, axis)

    def tempered(self, parameters: Tensor, temperature: float) -> tuple[Tensor, float]:
        """The parameters at `temperature`, and the part of it that the head could not apply."""
        if temperature == 1:
            return parameters, 1.0
        own = self.head.tempered(parameters, temperature)
        if own is None:
            return parameters, temperature
        return own, 1.0

    @torch.jit.unused
    def density(self, parameters: Tensor, batch: torch.Size, temperature: float) -> Density:
        """The densities of parameters `(B, ...)`, with the batch shape `batch`."""
        parameters, rest = self.tempered(parameters, temperature)
        density = self.head.density(parameters.reshape(*batch, *parameters.shape[1:]))
        return density if rest == 1 else at_temperature(density, rest, batch)
