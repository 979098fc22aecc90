"""Labels as a batch of densities takes them: their orientations, and their symmetric copies."""

from torch import Tensor

from torch_ksd.distributions.density import Density
from torch_ksd.geometry import SE, SO, SymmetryTable


def symmetric_copies(
    p: Density, labels: Tensor, symmetries: SymmetryTable, object_id: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The copies `(B, m, K, *point)` of labels `(B, m, *point)`, and their log shares `(B, m, K)`.

    About a continuous axis, each label is first turned to face the mode.
    """
    rows = symmetries.rows(labels, object_id)
    if symmetries.trivial:
        return labels.unsqueeze(2), labels.new_zeros(*labels.shape[:2], 1)
    if symmetries.has_axis:
        labels = symmetries.nearest(labels, p.mode.to(labels), rows)
    each = rows.expand(len(labels)).repeat_interleave(labels.shape[1])
    copies, log_shares = symmetries.copies(labels.flatten(0, 1), each)
    return copies.unflatten(0, labels.shape[:2]), log_shares.unflatten(0, labels.shape[:2])


def orientation_labels(p: Density, target: Tensor, symmetric: bool) -> Tensor:
    """The labels for an `orientation_part`: a pose's rotation. Only those take a symmetry."""
    if symmetric and not isinstance(p.manifold, SO | SE):
        raise ValueError(f"symmetry needs rotations or poses, not {p.fields.space}")
    poses = isinstance(p.manifold, SO) and target.shape[-2:] == (p.manifold.n + 1,) * 2
    return target[..., :-1, :-1] if poses else target
