"""The symmetries of one object or several, as tensors that act on batches of labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_ksd._utils import (
    constant,
    first_failure,
    holds,
    identity_like,
    making_constants,
    upgraded,
)
from torch_ksd.geometry.rotations.algebra import hat
from torch_ksd.geometry.symmetry import Symmetry


def average_about(matrices: Tensor, axis: Tensor) -> Tensor:
    """The mean of M S over the turns S about a unit `axis` `(B, 3)`; M itself where it is zero."""
    axis = axis.unsqueeze(-2)
    averaged = (matrices * axis).sum(-1, keepdim=True) * axis
    return torch.where((axis != 0).any(-1, keepdim=True), averaged, matrices)


def facing_angles(rotations: Tensor, reference: Tensor, axis: Tensor) -> Tensor:
    """The turns `(..., 1, 1)` about the body's `axis` that bring rotations nearest `reference`."""
    cross, residual = hat(axis), rotations.mT @ reference
    return torch.atan2(
        (residual * cross).sum([-2, -1], keepdim=True),
        -(residual * (cross @ cross)).sum([-2, -1], keepdim=True),
    )


def twist_about(axis: Tensor, offset: Tensor) -> Tensor:
    """The generators `(..., 4, 4)` of the turns about a unit `axis` through the point `offset`."""
    cross = hat(axis)
    return pad(torch.cat([cross, -cross @ offset.unsqueeze(-1)], -1), [0, 0, 0, 1])


def turns_by(twist: Tensor, angles: Tensor) -> Tensor:
    """The motions exp(angle · `twist`), for `angles` `(...)`."""
    angles = angles[..., None, None]
    return identity_like(twist) + angles.sin() * twist + (1 - angles.cos()) * (twist @ twist)


OneSymmetry = Symmetry | str | Tensor | None
# A dict may hold names too. Saying so here would make jsonargparse misread a JSON file's path.
SymmetryLike = OneSymmetry | Sequence[OneSymmetry] | Mapping[int, Symmetry | None]


def _by_id(symmetry: Any) -> dict[int, Any] | None:
    """Each object's symmetry by its id, if there are several objects."""
    if isinstance(symmetry, list | tuple):
        symmetry = dict(enumerate(symmetry))
    if not isinstance(symmetry, Mapping):
        return None
    if not symmetry:
        raise ValueError("symmetry is an empty list; pass None for an object with no symmetry")
    if not all(hasattr(key, "__index__") for key in symmetry):
        raise ValueError(f"the keys of symmetry must be integer object ids, got {list(symmetry)}")
    return {int(key): entry for key, entry in symmetry.items()}


class SymmetryTable(nn.Module):
    """Its methods take labels that are rotations or poses, and tell them apart by their size.

    `rows` turns an `object_id` into the index that the other methods take.
    """

    __jit_ignored_attributes__ = ["symmetry"]

    def __init__(self, symmetry: SymmetryLike, n: int = 3) -> None:
        super().__init__()
        by_id = _by_id(symmetry)
        self.symmetry, self.n = symmetry, n
        self.per_item, self.trivial = by_id is not None, symmetry is None
        entries: dict[int, Any] = by_id or {0: symmetry}
        with making_constants():
            none = Symmetry(torch.eye(n).unsqueeze(0))
            objects = [
                e if isinstance(e, Symmetry) else none if e is None else Symmetry(e)
                for e in entries.values()
            ]
            groups = [entry.motions(n) for entry in objects]
            self.ids, self.orders = torch.tensor([*entries]), torch.tensor([*map(len, groups)])
            slots = torch.arange(int(self.orders.max()))
            self.motions = torch.stack([group[slots % len(group)] for group in groups])
            lines = [[e.axis, e.offset] if e.continuous else [[0.0] * 3] * 2 for e in objects]
            self.axes, self.offsets = torch.tensor(lines, dtype=torch.float64).unbind(1)
            self.twists = twist_about(self.axes, self.offsets)
        self.has_axis, self.has_offset = bool(self.axes.any()), bool(self.twists[..., 3].any())

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded(SymmetryTable, state)
        super().__setstate__(vars(SymmetryTable(state["symmetry"], state["n"])))

    def usable_ids(self, object_id: Tensor | None, weight: Tensor | None) -> Tensor | None:
        """`object_id`, with a valid one for each item of weight 0, which may be mere padding."""
        if object_id is None or weight is None or object_id.numel() != weight.numel():
            return object_id
        present = (weight > 0).reshape(object_id.shape).to(object_id.device)
        return torch.where(present, object_id, constant(self.ids, object_id)[0])

    def matches(self, object_id: Tensor) -> Tensor:
        """Whether each id is that of each of the table's rows, `(..., rows)`."""
        return object_id.unsqueeze(-1) == constant(self.ids, object_id)

    def rows(self, batch: Tensor, object_id: Tensor | None) -> Tensor:
        """The table's row for each item of the `batch`, or one row for all."""
        if object_id is None:
            if self.per_item:
                raise ValueError("symmetry is a list, so object_id must give each item's entry")
            return torch.zeros(1, dtype=torch.long, device=batch.device)
        if not self.per_item:
            raise ValueError("object_id needs symmetry to be a list or a dict, of each object's")
        if object_id.is_floating_point() or object_id.numel() != batch.shape[0]:
            raise ValueError(
                f"object_id must hold one integer for each of the {batch.shape[0]} items, "
                f"got shape {list(object_id.shape)}"
            )
        matches = self.matches(object_id)
        ok = matches.any(-1)
        if not holds(ok, "object_id is outside the list of symmetries"):
            position, item = first_failure(ok, "object_id")
            raise ValueError(
                f"{item} is outside the list of {self.ids.shape[0]} symmetries: none has the id "
                f"{int(object_id.reshape(-1)[position])}"
            )
        return matches.int().argmax(-1).reshape(-1).to(batch.device)

    def _acting_on(self, labels: Tensor, motions: Tensor) -> Tensor:
        """Constant `motions`, cut down to their rotations unless the `labels` are poses."""
        return constant(motions, labels)[..., : labels.shape[-1], : labels.shape[-1]]

    def copies(self, labels: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The copies `(B, K, N, N)` of labels `(B, N, N)` under the finite group, and log shares.

        Smaller groups are padded with copies of share zero.
        """
        orders = constant(self.orders, labels)[rows].unsqueeze(-1).to(labels.dtype)
        real = torch.arange(self.motions.shape[1], device=labels.device) < orders
        group = self._acting_on(labels, self.motions)[rows]
        return labels.unsqueeze(1) @ group, (real / orders).log()

    def turned(self, labels: Tensor, angles: Tensor, rows: Tensor) -> Tensor:
        """Labels `(B, m, N, N)` turned by `angles` `(B, m, 1, 1)` about any continuous axis."""
        twist = self._acting_on(labels, self.twists)[rows].unsqueeze(1)
        return labels @ turns_by(twist, angles[..., 0, 0])

    def listed(self, row: int, size: int = 0, steps: int = 360) -> Tensor:
        """All of one object's rotations `(K, N, N)`, with a continuous axis in so many `steps`.

        The default is that of the SYMSOL benchmark's lists of equivalent labels. With the `size` of
        a pose they are motions.
        """
        group = self.motions[row, : int(self.orders[row]), : size or self.n, : size or self.n]
        if not self.axes[row].any():
            return group
        angles = (torch.arange(steps).to(group) * (360 / steps)).deg2rad().view(-1, 1, 1)
        return self.turned(group.unsqueeze(1), angles, torch.tensor([row])).flatten(0, 1)

    def listed_copies(self, sets: Tensor, object_id: Tensor | None) -> tuple[Tensor, Tensor]:
        """As `copies`, but of sets `(B, m, N, N)` and for all the `listed` rotations.

        The copies are `(B, m K, N, N)`, and their log shares `(B, m K)`.
        """
        rows = self.rows(sets, object_id).expand(len(sets))
        groups = [self.listed(row, sets.shape[-1]).to(sets) for row in range(len(self.orders))]
        slots = torch.arange(max(map(len, groups)), device=sets.device)
        orders = sets.new_tensor([len(group) for group in groups])[rows].unsqueeze(-1)
        table = torch.stack([group[slots % len(group)] for group in groups])
        copies = (sets.unsqueeze(2) @ table[rows].unsqueeze(1)).flatten(1, 2)
        return copies, ((slots < orders) / orders).log().repeat(1, sets.shape[1])

    def axis(self, batch: Tensor, rows: Tensor) -> Tensor:
        """Each item's continuous axis `(B, 3)`, or zeros where it has none."""
        return constant(self.axes, batch)[rows]

    def nearest(self, labels: Tensor, reference: Tensor, rows: Tensor) -> Tensor:
        """The copy of each label `(B, m, N, N)` whose rotation R has the largest tr(referenceᵀ R).

        With a continuous axis, the axis is matched first and the turn about it second.
        """
        if self.trivial:
            return labels
        n, axis = self.n, self.axis(labels, rows)
        reference = reference.detach()[..., :n, :n]
        group = self._acting_on(labels, self.motions)[rows].expand(labels.shape[0], -1, -1, -1)
        matched = (average_about(reference, axis) if self.has_axis else reference).unsqueeze(1)
        seen = labels.detach()[..., :n, :n].mT @ matched
        best = (seen.flatten(-2) @ group[..., :n, :n].flatten(-2).mT).argmax(-1)
        labels = labels @ group.gather(1, best[..., None, None].expand_as(labels))
        if not self.has_axis:
            return labels
        angles = facing_angles(labels.detach()[..., :n, :n], reference.unsqueeze(1), axis[:, None])
        return self.turned(labels, angles, rows)
