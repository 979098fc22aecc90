"""A batch of densities at every symmetric copy of its labels."""

from torch import Tensor

from torch_ksd.densities.base import Density
from torch_ksd.manifolds.symmetry import SymmetryTable


def symmetric_copies(
    p: Density, labels: Tensor, symmetries: SymmetryTable, object_id: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The copies `(B, m, K, *point)` of labels `(B, m, *point)`, and their log shares `(B, m, K)`.

    About a continuous axis, each label is first turned to face the mode.
    """
    rows = symmetries.rows(labels, object_id)
    if symmetries.trivial:
        return labels.unsqueeze(2), labels.new_zeros(*labels.shape[:2], 1)
    n = symmetries.rotations.shape[-1]  # a pose's translation is left as it is
    turns = labels[..., :n, :n]
    if symmetries.has_axis:
        turns = symmetries.nearest(turns, p.mode[..., :n, :n].to(turns), rows)
    each = rows.expand(len(labels)).repeat_interleave(labels.shape[1])
    turns, log_shares = symmetries.copies(turns.flatten(0, 1), each)
    copies = labels.unsqueeze(2).repeat(1, 1, turns.shape[1], 1, 1)
    copies[..., :n, :n] = turns.unflatten(0, labels.shape[:2])
    return copies, log_shares.unflatten(0, labels.shape[:2])


def log_prob_of_copies(p: Density, copies: Tensor) -> Tensor:
    """The unnormalised log-density, `(B, m, K)`."""
    return p.unnormalized_log_prob(copies.flatten(1, 2)).unflatten(1, copies.shape[1:3])
