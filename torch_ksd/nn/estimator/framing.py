"""What the network takes and gives, and how that relates to a photograph and a mesh.

It sees a `Crop`, and predicts the pose of the mesh's centre as `Crop.to_crop` gives it, in units
of the mesh's radius and less 1 in depth. So every object's labels lie within about 0.3 of zero.
All of this is part of a stored estimator's format.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, grid_sample, pad

from torch_ksd._utils import constant, holds, identity_like
from torch_ksd.data.renders.scenes import PADDING
from torch_ksd.data.vision.crops import cameras_around, crop_grid
from torch_ksd.geometry import make_pose, moved_pose_covariance, split_pose


def network_inputs(pictures: Tensor, objects: Tensor, count: int) -> Tensor:
    """Each picture at mean 0 and spread 1. Of several objects, each also has a channel."""
    x = pictures - pictures.mean([1, 2, 3], keepdim=True)
    x = x * (x.square().mean([1, 2, 3], keepdim=True) + 1e-3).rsqrt()  # a blank one stays blank
    if count == 1:
        return x
    flags = (objects.unsqueeze(1) == torch.arange(count, device=x.device)).to(x.dtype)
    return torch.cat([x, flags[:, :, None, None].expand(-1, -1, x.shape[2], x.shape[3])], 1)


def network_labels(poses: Tensor) -> Tensor:
    """From poses of the centre in radii, as `Crop.to_crop` gives them."""
    R, t = split_pose(poses)
    return make_pose(R, t - identity_like(t)[2])


class Framing(nn.Module):
    """For crops of this `size`, of meshes with these `centres` `(M, 3)` and `radii` `(M,)`."""

    def __init__(self, size: int, centres: Tensor, radii: Tensor) -> None:
        super().__init__()
        self.size, self.padding, self.centres, self.radii = size, PADDING, centres, radii

    def objects(self, boxes: Tensor, object_id: Tensor | None) -> Tensor:
        if object_id is None:
            if self.radii.shape[0] > 1:
                raise ValueError("the network knows several meshes, so object_id must say which")
            return torch.zeros_like(boxes[:, 0], dtype=torch.long)
        problem = "object_id must hold, for each box, the number of one of the meshes, from 0"
        known = (object_id >= 0) & (object_id < self.radii.shape[0])
        if (
            object_id.is_floating_point()
            or object_id.shape != boxes.shape[:1]
            or not holds(known, problem)
        ):
            raise ValueError(problem)
        return object_id.long()

    def cameras(self, boxes: Tensor, K: Tensor) -> tuple[Tensor, Tensor]:
        return cameras_around(boxes, K, self.padding)

    def inputs(
        self, image: Tensor, K: Tensor, cameras: tuple[Tensor, Tensor], objects: Tensor
    ) -> Tensor:
        """The network's, from one `image` `(3, H, W)`. Each pixel is the mean of 4 × 4 samples."""
        x, y = crop_grid(K, cameras[0], cameras[1], 4 * self.size).unbind(3)
        grid = torch.stack([(2 * x + 1) / image.shape[2], (2 * y + 1) / image.shape[1]], 3) - 1
        strip = grid_sample(
            image.unsqueeze(0), grid.flatten(0, 1).unsqueeze(0), align_corners=False
        )
        crops = avg_pool2d(strip, 4)[0].unflatten(1, [objects.shape[0], self.size]).transpose(0, 1)
        return network_inputs(crops, objects, self.radii.shape[0])

    def way_back(
        self, cameras: tuple[Tensor, Tensor], objects: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The scales of the translation plus 1 in depth, and then the motions on each side."""
        turn, focal = cameras
        scales = (
            pad(focal.unsqueeze(1), [2, 0], value=1.0) * constant(self.radii, focal)[objects, None]
        )
        right = make_pose(identity_like(turn), -constant(self.centres, focal)[objects])
        return scales, make_pose(turn, torch.zeros_like(scales)), right

    def to_camera(
        self, poses: Tensor, covariances: Tensor, cameras: tuple[Tensor, Tensor], objects: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The network's poses `(n, k, 4, 4)` and covariances, as the mesh's in the camera."""
        scales, left, right = self.way_back(cameras, objects)
        scales, left, right = scales.unsqueeze(1), left.unsqueeze(1), right.unsqueeze(1)
        R, t = split_pose(poses)
        poses, both = (
            make_pose(R, (t + identity_like(t)[2]) * scales),
            pad(scales, [3, 0], value=1.0),
        )
        covariances = covariances * both.unsqueeze(-1) * both.unsqueeze(-2)
        return left @ poses @ right, moved_pose_covariance(poses, covariances, left, right)

    def to_network(self, poses: Tensor, cameras: tuple[Tensor, Tensor], objects: Tensor) -> Tensor:
        """The labels for poses `(n, 4, 4)` of the mesh in the camera."""
        scales, left, right = self.way_back(cameras, objects)
        R, t = split_pose(left.mT @ poses @ (2 * identity_like(right) - right))
        return network_labels(make_pose(R, t / scales))
