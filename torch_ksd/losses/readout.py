"""From a network's raw output to a head's parameters, the same for training and prediction."""

from torch import Tensor, nn

from torch_ksd._tensors import widen
from torch_ksd.losses.heads.base import Head
from torch_ksd.manifolds.symmetry import SymmetryTable


class Readout(nn.Module):
    def __init__(self, head: Head, symmetries: SymmetryTable) -> None:
        super().__init__()
        self.head = head
        self.symmetries = symmetries

    def forward(self, input: Tensor, object_id: Tensor | None) -> Tensor:
        """Outputs `(B, ...)` in the head's shape, made invariant about any continuous axis."""
        input = self.head.prepare(widen(input))
        if not self.symmetries.has_axis:
            return input
        axis = self.symmetries.axis(input, self.symmetries.rows(input, object_id))
        return self.head.invariant(input, axis)
