"""Conversion between rotation matrices and quaternions (Hamilton's, acting on column vectors).

Written out, not taken from a rotation library, because these must script and compile.
"""

import torch
from torch import Tensor

from torch_ksd._utils import first_failure, holds, require_tensors, rounding_tolerance, widen
from torch_ksd.geometry.rotations.algebra import inspect_rotations, unit_quaternion


def _scalar_is_last(order: str | None) -> bool:
    if order is None or order not in ["wxyz", "xyzw"]:
        raise ValueError(
            'state the quaternion order: order="wxyz" (scalar first: PyTorch3D, EuRoC) or '
            'order="xyzw" (scalar last: SciPy, ROS, TUM)'
        )
    return order == "xyzw"


def quaternion_to_matrix(quaternion: Tensor, order: str | None = None) -> Tensor:
    """Rotations `(..., 3, 3)` from quaternions `(..., 4)` of any non-zero length and either sign.

    `order` is `"wxyz"` or `"xyzw"` and must be given. NaN rows (missing labels) stay NaN.

    >>> tk.quaternion_to_matrix(torch.tensor([0.0, 0.0, 1.0, 0.0]), "xyzw").diag()  # half a turn
    tensor([-1., -1.,  1.])

    Args:
        quaternion: Quaternions, which need not have length one.
        order: Where w stands in them.
    """
    scalar_last = _scalar_is_last(order)
    if not torch.jit.is_scripting():
        require_tensors(quaternion=quaternion)
    if quaternion.dim() == 0 or quaternion.shape[-1] != 4:
        raise ValueError(f"quaternions have shape (..., 4), got {list(quaternion.shape)}")
    q = widen(quaternion.roll(1, -1) if scalar_last else quaternion)
    missing = ~q.isfinite().all(-1, keepdim=True)
    q = q.masked_fill(missing, 1.0)  # or the gradient of a missing row would be NaN
    norm = torch.linalg.vector_norm(q, dim=-1, keepdim=True)
    ok = norm.squeeze(-1) != 0
    if not holds(ok, "a quaternion is zero"):
        raise ValueError(first_failure(ok, "quaternion")[1] + " is zero, which is no rotation")
    w, x, y, z = (q / norm).unbind(-1)
    entries = [
        0.5 - y * y - z * z, x * y - w * z, x * z + w * y,
        x * y + w * z, 0.5 - x * x - z * z, y * z - w * x,
        x * z - w * y, y * z + w * x, 0.5 - x * x - y * y,
    ]  # fmt: skip
    return 2 * torch.stack(entries, -1).masked_fill(missing, float("nan")).unflatten(-1, [3, 3])


def matrix_to_quaternion(matrix: Tensor, order: str | None = None) -> Tensor:
    """Unit quaternions `(..., 4)` with w ≥ 0 from rotations `(..., 3, 3)`.

    `order` is `"wxyz"` or `"xyzw"` and must be given. NaN matrices stay NaN.

    >>> tk.matrix_to_quaternion(torch.eye(3), "wxyz")
    tensor([1., 0., 0., 0.])

    Args:
        matrix: Rotation matrices.
        order: Where w stands in the result.
    """
    scalar_last = _scalar_is_last(order)
    if not torch.jit.is_scripting():
        require_tensors(matrix=matrix)
    if list(matrix.shape[-2:]) != [3, 3]:
        raise ValueError(f"rotations have shape (..., 3, 3), got {list(matrix.shape)}")
    matrix, defect = inspect_rotations(widen(matrix))
    ok = ~(defect > rounding_tolerance())
    if not holds(ok, "a matrix is not a rotation"):
        raise ValueError(first_failure(ok, "matrix")[1] + " is scaled, sheared or a reflection")
    q = unit_quaternion(matrix)
    return q.roll(-1, -1) if scalar_last else q


def rotation_forms() -> Tensor:
    """The traceless Q `(16, 9)` with R(q) = qᵀQq. They are orthogonal, of squared norm 4."""
    eye = torch.eye(4, dtype=torch.float64, device="cpu")
    sums = quaternion_to_matrix(eye.unsqueeze(1) + eye, "wxyz")
    own = quaternion_to_matrix(eye, "wxyz")
    forms = sums - (own.unsqueeze(1) + own) / 2 + eye[..., None, None] * own
    return forms.view(16, 9)
