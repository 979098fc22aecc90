"""Points and pose tasks as tensors, generated or read from files."""

from torch_ksd.data.depth import depth_images
from torch_ksd.data.imu import read_imu
from torch_ksd.data.keypoints import keypoints, pose_keypoints
from torch_ksd.data.shapes import mesh_points, shape_points
from torch_ksd.data.solids import solid_images, solid_symmetry

__all__ = [
    "depth_images",
    "keypoints",
    "mesh_points",
    "pose_keypoints",
    "read_imu",
    "shape_points",
    "solid_images",
    "solid_symmetry",
]
