"""A prediction's covariance in the frames and the orders of other libraries.

Ours has the angles first, about the body's axes, and then the translation, in the outer frame.
"""

import math

from torch import Tensor

from torch_ksd._utils import block_diagonal, full_precision, identity_like, require_tensors
from torch_ksd.distributions.density import Density
from torch_ksd.geometry import SE, SO, killing_fields


def ros_covariance(prediction: Density | tuple[Tensor, Tensor], scale: float = 1.0) -> Tensor:
    """The covariance `(..., 6, 6)` of ROS's `PoseWithCovariance`, about the prediction's `mode`.

    >>> p = tk.KSDLoss(tk.RotationTranslation).density(torch.randn(18))
    >>> len(tk.ros_covariance(p, scale=0.001).flatten().tolist())  # the message's field
    36

    It has the translation first, and then the angles about the fixed axes of the outer frame, which
    is the message's `frame_id`. For rotations it is `(..., 3, 3)`, as in the message `Imu`.

    Args:
        prediction: A prediction, whose covariance takes in all its modes. Or a pair of poses and
            covariances, as `Predictor` gives, or as `modes` does for each mode by itself.
        scale: The labels' unit of length in metres. Scale the pose's translation likewise.
    """
    R, covariance = _read(prediction, scale)
    if covariance.shape[-1] == 3:
        return _mapped(R, covariance)
    return _mapped(block_diagonal(R, scale * identity_like(R)).roll(3, -2), covariance)


def gtsam_covariance(prediction: Density | tuple[Tensor, Tensor], scale: float = 1.0) -> Tensor:
    """The covariance `(..., 6, 6)` for a noise model of GTSAM's `Pose3`, about the `mode`.

    >>> p = tk.KSDLoss(tk.RotationTranslation).density(torch.randn(18))
    >>> tk.gtsam_covariance(p).shape  # for gtsam.noiseModel.Gaussian.Covariance
    torch.Size([6, 6])

    It has the angles first and then the translation, both in the body's frame. For rotations it is
    the `(..., 3, 3)` of `Rot3`, which is the same as ours.

    Args:
        prediction: As for `ros_covariance`.
        scale: The labels' unit of length, in the graph's unit.
    """
    R, covariance = _read(prediction, scale)
    if covariance.shape[-1] == 3:
        return covariance
    return _mapped(block_diagonal(identity_like(R), scale * R.mT), covariance)


def _read(prediction: Density | tuple[Tensor, Tensor], scale: float) -> tuple[Tensor, Tensor]:
    """The rotations and their covariances."""
    if not 0 < scale < math.inf:
        raise ValueError(f"scale must be positive and finite, got {scale}")
    if isinstance(prediction, Density):
        if not isinstance(prediction.manifold, SO | SE) or prediction.manifold.n != 3:
            raise ValueError(f"expected a prediction on SO(3) or SE(3), got {prediction!r}")
        prediction = prediction.mode.detach(), prediction.whole_covariance()
    if not isinstance(prediction, tuple | list) or len(prediction) != 2:
        raise TypeError("expected a prediction, or a pair (poses, covariances)")
    pose, covariance = prediction
    require_tensors(poses=pose, covariances=covariance)
    size = 6 if pose.shape[-1:] == (4,) else 3
    pose = killing_fields(SE(3) if size == 6 else SO(3)).checked(pose, "poses")
    if covariance.shape != (*pose.shape[:-2], size, size):
        raise ValueError(
            f"poses of shape {list(pose.shape)} need covariances {[*pose.shape[:-2], size, size]}, "
            f"got {list(covariance.shape)}"
        )
    return pose[..., :3, :3].to(covariance), covariance


def _mapped(A: Tensor, covariance: Tensor) -> Tensor:
    with full_precision(A):
        mapped = A @ covariance @ A.mT
    return (mapped + mapped.mT) / 2
