"""Where a mixture's table comes from: the network's outputs, or a last layer of the head's own.

Training needs the table's first row, and of the rest only the few columns that a label reads.
"""

import warnings

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from torch_ksd._utils import must_not_wait, runs_plainly

_UNTRAINED = (
    "the MixtureHead's own weights are still zero. With a rank, give the optimiser the loss's "
    "parameters() beside the network's, and save and load its state_dict() too"
)


class GivenTable(nn.Module):
    """The outputs are the table itself, row after row."""

    def __init__(self, rows: int, count: int) -> None:
        super().__init__()
        self.rows, self.columns, self.size = rows, 1 + count, rows * (1 + count)

    def forward(self, input: Tensor) -> Tensor:
        """The whole table, `(B, rows, columns)`."""
        return input[:, : self.size].unflatten(1, [self.rows, self.columns])

    def free(self, input: Tensor) -> Tensor:
        """Its first column, `(B, rows)`."""
        return self.forward(input)[:, :, 0]

    def logits(self, input: Tensor) -> Tensor:
        return input[:, 1 : self.columns]

    def take(self, input: Tensor, logits: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gate, the `logits`, and the rest of the columns `chosen` `(B, m, n)`."""
        # One gather takes all that has a gradient, so the backward pass fills one large tensor.
        rows = torch.arange(1, self.rows, device=input.device) * self.columns
        first_row = torch.arange(self.columns, device=input.device).expand(input.shape[0], -1)
        taken = input.gather(1, torch.cat([first_row, (chosen.unsqueeze(-1) + rows).flatten(1)], 1))
        gate, logits, raw = taken.split([1, self.columns - 1, taken.shape[1] - self.columns], 1)
        return gate, logits, raw


class LearntTable(nn.Module):
    """The outputs are the free column and two codes, from which each anchor has its linear map.

    One code gives the logits, and the other the components. All this is a stored format.
    """

    def __init__(self, rows: int, count: int, rank: int) -> None:
        super().__init__()
        self.count, self.sizes, self.size = count, [rows, rank, rank], rows + 2 * rank
        self.weights = nn.Parameter(torch.zeros(count, rank))
        self.components = nn.Parameter(torch.zeros(count * (rows - 1), rank))
        self.scale = 8 / rank  # so that an optimiser's step moves a component alike at any rank
        self.patience = 100  # the losses that may be computed before the weights must have moved

    def forward(self, input: Tensor) -> Tensor:
        self._watch(input, self.patience)
        free, first, second = input[:, : self.size].split(self.sizes, 1)
        weights, components = self.weights.to(input), self.components.to(input)
        if not input.requires_grad:
            weights, components = weights.detach(), components.detach()
        raw = linear(second * self.scale, components).unflatten(1, [self.count, -1])
        anchored = torch.cat([linear(first, weights).unsqueeze(1), raw.mT], 1)
        return torch.cat([free.unsqueeze(2), anchored], 2)

    def free(self, input: Tensor) -> Tensor:
        return input[:, : self.sizes[0]]

    def logits(self, input: Tensor) -> Tensor:
        return linear(input.split(self.sizes, 1)[1], self.weights.to(input))

    def take(self, input: Tensor, logits: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        self._watch(input, 1)
        free, _, second = input.split(self.sizes, 1)
        items, labels, anchors = chosen.shape[0], chosen.shape[1], chosen.shape[2] - 1
        width, rank = self.sizes[0] - 1, self.sizes[2]
        maps = self.components.view(self.count, -1).index_select(0, chosen[..., 1:].flatten() - 1)
        raw = maps.to(input).view(items, labels * anchors * width, rank) @ (
            second * self.scale
        ).unsqueeze(2)
        raw = raw.view(items, labels, anchors, width)
        return (
            free[:, :1],
            logits,
            torch.cat([free[:, None, None, 1:].expand(-1, labels, 1, -1), raw], 2),
        )

    def _watch(self, input: Tensor, uses: int) -> None:
        """Warn once if the weights were left out of the optimiser, or were not loaded."""
        if not torch.jit.is_scripting():
            if runs_plainly(input) and not must_not_wait() and self.patience > 0:
                self.patience -= uses
                if self.patience <= 0 and not self.weights.any():
                    warnings.warn(_UNTRAINED, stacklevel=2)
