"""From a network's raw output to a prediction, the same for training and prediction."""

from typing import Any

from torch import Tensor, nn

from torch_ksd._utils import check_finite, constant, flatten_batch, upgraded, widen, without
from torch_ksd.distributions import AboutOffsetAxis, Density
from torch_ksd.geometry import SymmetryLike, SymmetryTable
from torch_ksd.nn.calibration import Calibration
from torch_ksd.nn.heads.decoder import Reading
from torch_ksd.nn.heads.head import Head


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
        state = upgraded(Readout, state)
        super().__setstate__(without(state, "symmetry", "calibration"))
        self.symmetries = symmetry_table(self.head, state["symmetry"])
        self.calibration = Calibration()
        self.calibration.load_state_dict(state["calibration"])

    def reading_of(self, input: Tensor, object_id: Tensor | None, temperature: float) -> Reading:
        """How to read outputs `(B, ...)`."""
        axis: Tensor | None = None
        if self.symmetries.has_axis:
            axis = self.symmetries.axis(input, self.symmetries.rows(input, object_id))
        return Reading(axis, self.symmetries.has_offset, temperature)

    def read_outputs(self, input: Tensor, name: str | None) -> tuple[Tensor, list[int]]:
        """Outputs with any batch axes as the head takes them, and the shape of that batch.

        With a `name`, outputs that are not finite are refused under it.
        """
        batch = list(input.shape[: input.dim() - self.head.item_ndim(input)])
        if name is not None:
            check_finite(input, input.dim() - len(batch), name)
        return self.head.prepare(widen(flatten_batch(input, len(batch)))), batch

    def read_prediction(
        self, input: Tensor, object_id: Tensor | None, temperature: float
    ) -> Density:
        """The densities `(B,)` of prepared outputs."""
        p = self.head.decode_outputs(input, self.reading_of(input, object_id, temperature))
        if not (self.symmetries.has_offset and p.point_shape == (4, 4)):
            return p
        rows = self.symmetries.rows(input, object_id).expand(len(input))
        line = (constant(t, input)[rows] for t in (self.symmetries.axes, self.symmetries.offsets))
        return AboutOffsetAxis(p, (*line, self.head.guide(input).detach()[:, :3, :3]))
