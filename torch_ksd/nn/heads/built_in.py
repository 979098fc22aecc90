"""What the heads of the built-in families share."""

from typing import Any, SupportsIndex

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import is_built_in
from torch_ksd.distributions import Density
from torch_ksd.nn.heads.head import Head


class BuiltInHead(Head):
    """The head that `family.head(manifold)` gives. Its densities are of that very class.

    A subclass names its `spaces`, and defines `prepare`, `gradient` and `mode` for TorchScript. By
    default an item's outputs are one vector, which is the family's only parameter, and log p is
    linear in it. If that is not so, override `density`, `deficit`, and `tempered`, which may return
    None.
    """

    __jit_ignored_attributes__ = ["family"]
    closed_forms = True
    family: Any
    spaces: tuple[type, ...]  # the kinds of manifold that the head is for

    def __init__(self, family: type, manifold: geoopt.Manifold) -> None:
        if not isinstance(manifold, self.spaces):
            kinds = " or ".join(kind.__name__ for kind in self.spaces)
            raise ValueError(
                f"the {family.__name__} head is for a {kinds} manifold, got {manifold!r}; pass "
                "the family that goes with it, such as family=RotationTranslation for SE(n)"
            )
        super().__init__(manifold)
        self.family = family

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """A head with no public name pickles as the call that made it."""
        if is_built_in(type(self)):
            return self.family.head, (self.fields.manifold,)
        return super().__reduce_ex__(protocol)

    def density(self, input: Tensor) -> Density:
        return self.family(input)

    def point_shape(self, input: Tensor) -> list[int] | None:
        return [input.shape[-1]]

    def deficit(self, input: Tensor, mode: Tensor, x: Tensor) -> Tensor:
        return self.deficit_along_chord(input, mode, x, 1)

    def item_ndim(self, input: Tensor) -> int:
        return 1

    def tempered(self, input: Tensor, temperature: float) -> Tensor | None:
        return input / temperature


def refuse_items(input: Tensor, expected: str) -> None:
    """Raise the error for raw outputs whose items are not of the `expected` shape."""
    raise ValueError(
        f"input must hold {expected}, but its items have shape {list(input.shape[1:])}. It is the "
        "network's raw output: set the last layer's out_features to what the loss's head reads"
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


def refuse_labels(target: Tensor, expected: list[int]) -> None:
    """Raise the error for labels of another dimension than the outputs describe."""
    raise ValueError(
        f"input describes points of shape {expected}, but those of target have shape "
        f"{list(target.shape[-len(expected) :])}"
    )
