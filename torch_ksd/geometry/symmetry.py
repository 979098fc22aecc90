"""Symmetries of objects: a label P, a rotation or a pose, stands for every P S in the group."""

import re
from collections.abc import Sequence
from typing import Any

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils import check_finite, identity_like, making_constants, rounding_tolerance
from torch_ksd.geometry.spaces.se import make_pose
from torch_ksd.geometry.spaces.so import SO, SOFields

# Declared symmetries are often measured: those of the BOP objects close only to 3°, or 0.075.
_CLOSURE_TOLERANCE = 0.1


class Symmetry:
    """The motions, in an object's own frame, that leave it looking the same.

    >>> bottle, table = tk.Symmetry(continuous=True), tk.Symmetry("C4", axis=(0, 0, 1))
    >>> loss = tk.KSDLoss(symmetry=[bottle, table])  # object_id 0 and 1

    Args:
        group: `"Cn"` (n-fold axis), `"Dn"` (n-fold axis and half turns across it), `"T"`, `"O"`
            or `"I"` (tetrahedron, cube, icosahedron), or the group's matrices `(K, N, N)`, with or
            without the identity. Those may be poses `(K, 4, 4)`, if the object's origin is off its
            axes. Named groups are SciPy's, turned the shortest way from z to
            `axis`.
        axis: The main axis of a named group, and the axis of `continuous`.
        continuous: Whether every turn about `axis` is a symmetry too. A bottle is
            `Symmetry(continuous=True)`, and a plain cylinder `Symmetry("D1", continuous=True)`.
        offset: A point on that axis and the centre of a named group, in the labels' unit of length.
    """

    offset, _shifts = [0.0, 0.0, 0.0], None  # as for a pickle of release 0.1.0

    def __init__(
        self,
        group: str | Sequence[Sequence[Sequence[float]]] | Tensor = "C1",
        axis: Sequence[float] = (0.0, 0.0, 1.0),
        continuous: bool = False,
        offset: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> None:
        direction = torch.as_tensor(axis, dtype=torch.float64, device="cpu")
        if direction.shape != (3,) or not 0 < direction.norm() < torch.inf:
            raise ValueError(f"axis must be three finite numbers, not all zero, got {axis}")
        self.axis: list[float] = (direction / direction.norm()).tolist()
        point = torch.as_tensor(offset, dtype=torch.float64, device="cpu")
        if point.shape != (3,) or not point.isfinite().all():
            raise ValueError(f"offset must be three finite numbers, got {offset}")
        self.continuous, self.offset = continuous, point.tolist()
        self.group: str | Tensor
        if isinstance(group, str):
            self.group, self.rotations = group, _named_group(group, self.axis)
            self._shifts = point - self.rotations @ point
        elif point.any() and not continuous:
            raise ValueError("offset is for a named group or a continuous axis; or list poses")
        else:
            with making_constants():
                self.rotations, self._shifts = _listed_group(group, continuous)
            self.group = (
                self.rotations if self._shifts is None else self.motions(len(self._shifts[0]))
            )
        if continuous and self.rotations.shape[-1] != 3:
            raise ValueError("a continuous symmetry needs rotations in three dimensions")
        self._check_closure()

    def motions(self, n: int = 3) -> Tensor:
        """The finite group as poses `(K, n + 1, n + 1)`, with the identity among them."""
        rotations = self.rotations
        if rotations.shape[-1] == n + 1 and _are_poses(rotations):  # which do not shift
            return rotations
        if rotations.shape[-1] != n:
            raise ValueError(
                f"the symmetry's matrices must be {n} x {n}, as the labels are, or poses"
            )
        return make_pose(rotations, 0 * rotations[..., 0] if self._shifts is None else self._shifts)

    @property
    def centre(self) -> Tensor:
        """A point `(3,)` of the object that every symmetry leaves where it is."""
        mean = self.motions()[:, :3, 3].mean(0)
        axis, offset = mean.new_tensor(self.axis), mean.new_tensor(self.offset)
        return offset + (mean - offset) @ axis * axis if self.continuous else mean

    def _check_closure(self) -> None:
        # Turns about a continuous axis are free, so only what becomes of that axis counts.
        probe = identity_like(self.rotations)
        if self.continuous:
            probe = probe.new_tensor(self.axis).unsqueeze(-1)
        images = (self.rotations @ probe).flatten(1)
        if self.continuous and ((images @ probe).abs() < 1 - _CLOSURE_TOLERANCE**2 / 2).any():
            raise ValueError("with continuous=True, every rotation must keep or reverse the axis")
        for rotation in self.rotations:
            products = (rotation @ self.rotations @ probe).flatten(1)
            if torch.cdist(products, images).amin(1).max() > _CLOSURE_TOLERANCE:
                raise ValueError(
                    "the symmetry's rotations are not a group: a product of two of them is "
                    'missing. List every element, or name the group, as in Symmetry("C4")'
                )

    def __repr__(self) -> str:
        group = repr(self.group) if isinstance(self.group, str) else f"<{len(self.group)} matrices>"
        offset = f", offset={self.offset}" * any(self.offset)
        return f"Symmetry({group}, axis={self.axis}, continuous={self.continuous}{offset})"


def _named_group(name: str, axis: list[float]) -> Tensor:
    """The matrices `(K, 3, 3)` of a named group whose main axis is `axis`."""
    if not re.fullmatch(r"[CD][1-9]\d*|[TOI]", name):
        raise ValueError(f'unknown group {name!r}: use "Cn" or "Dn" (as in "C4"), "T", "O" or "I"')
    frame = Rotation.align_vectors([axis], [[0, 0, 1]])[0]
    return torch.from_numpy((frame * Rotation.create_group(name) * frame.inv()).as_matrix())


def _are_poses(matrices: Tensor) -> bool:
    return bool((matrices[:, -1] - identity_like(matrices)[-1]).abs().lt(1e-6).all())


def _listed_group(matrices: Any, continuous: bool) -> tuple[Tensor, Tensor | None]:
    """A user's rotations, checked, with the identity first and no repeats; and any shifts.

    Poses that do not shift are also rotations of one more dimension, and are left as such.
    """
    listed = torch.as_tensor(matrices, dtype=torch.float64, device="cpu").detach()
    if listed.dim() != 3:
        raise ValueError(
            f"a symmetry's matrices have shape (K, N, N), got {list(listed.shape)}. Stack the "
            "matrices of one object: a list means one symmetry for each of several objects"
        )
    shifts, size = None, listed.shape[-1]
    least = rounding_tolerance() if size == 3 else 1e-9  # less is a 3 x 3 rotation's rounding
    shifted = not listed[:, :-1, -1].abs().le(least).all() or (continuous and size == 4)
    if size > 2 and _are_poses(listed) and shifted:
        listed, shifts = listed[:, :-1, :-1], pad(listed[:, :-1, -1], (0, 0, 1, 0))
        check_finite(shifts[1:], 1, "symmetry")
    listed = SOFields(SO(listed.shape[-1])).checked(listed.as_subclass(Tensor), "symmetry")
    listed = torch.cat([identity_like(listed).unsqueeze(0), listed])
    same = torch.cdist(listed.flatten(1), listed.flatten(1)) < 1e-3
    # Not `tril`, which starts threads at any size, and so can hang a forked process.
    order = torch.arange(len(listed))
    repeated = (same & (order < order.unsqueeze(1))).any(1)
    return listed[~repeated], None if shifts is None else shifts[~repeated]
