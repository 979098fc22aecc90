"""From a network's raw output to a head's parameters, the same for training and prediction."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_ksd._checks import check_finite
from torch_ksd._legacy import upgraded
from torch_ksd._public import without
from torch_ksd._tensors import flatten_batch, widen
from torch_ksd.densities.base import Density
from torch_ksd.heads.base import Head
from torch_ksd.losses.calibration import Calibration
from torch_ksd.manifolds.symmetry_table import SymmetryLike, SymmetryTable


def symmetry_table(head: Head, symmetry: SymmetryLike) -> SymmetryTable:
    """The table for the rotations in the head's points, or an error if they have none."""
    return SymmetryTable(symmetry, 3 if symmetry is None else head.fields.rotation_size())


class Readout(nn.Module):
    """A head with its symmetries and its calibration: the part of a loss that predicts."""

    def __init__(self, head: Head, symmetries: SymmetryTable, calibration: Calibration) -> None:
        super().__init__()
        self.head, self.symmetries, self.calibration = head, symmetries, calibration

    def __getstate__(self) -> dict[str, Any]:
        plain = {"symmetry": self.symmetries.symmetry, "calibration": self.calibration.state_dict()}
        return without(super().__getstate__(), "symmetries", "calibration") | plain

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded(state)
        super().__setstate__(without(state, "symmetry", "calibration"))
        self.symmetries = symmetry_table(self.head, state["symmetry"])
        self.calibration = Calibration()
        self.calibration.load_state_dict(state["calibration"])

    def head_parameters(self, input: Tensor, object_id: Tensor | None) -> Tensor:
        """Outputs `(B, ...)` in the head's shape, made invariant about any continuous axis."""
        input = self.head.prepare(widen(input))
        if not self.symmetries.has_axis:
            return input
        axis = self.symmetries.axis(input, self.symmetries.rows(input, object_id))
        invariant = self.head.invariant(input, axis)
        return self.head.with_turn(invariant, input) if self.symmetries.has_offset else invariant

    def read_outputs(
        self, input: Tensor, object_id: Tensor | None, name: str | None = None
    ) -> tuple[Tensor, list[int]]:
        """`head_parameters` of outputs with any batch axes, and the shape of that batch.

        With a `name`, outputs that are not finite are refused under it.
        """
        batch = list(input.shape[: input.dim() - self.head.item_ndim(input)])
        if name is not None:
            check_finite(input, input.dim() - len(batch), name)
        return self.head_parameters(flatten_batch(input, len(batch)), object_id), batch

    def tempered_parameters(self, parameters: Tensor, temperature: float) -> tuple[Tensor, float]:
        """The parameters at `temperature`, and the part of it that the head could not apply."""
        if temperature == 1:
            return parameters, 1.0
        own = self.head.tempered(parameters, temperature)
        if own is None:
            return parameters, temperature
        return own, 1.0

    def densities(
        self, parameters: Tensor, temperature: float, batch: Sequence[int] | None = None
    ) -> Density:
        """The densities of parameters `(B, ...)`, with the batch shape `(B,)` or else `batch`."""
        parameters, rest = self.tempered_parameters(parameters, temperature)
        shape = parameters.shape[:1] if batch is None else torch.Size(batch)
        density = self.head.density(parameters.reshape(*shape, *parameters.shape[1:]))
        if density.batch_shape != shape and type(density).log_prob is Density.log_prob:
            density = copy.copy(density)  # a user's, which with no mode cannot know these
            density.batch_shape, density.dtype = shape, parameters.dtype
            density.device = parameters.device
        return density if rest == 1 else density.tempered(rest)
