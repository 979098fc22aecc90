"""Where do points and pictures come from? `files/` reads them, and the others make them."""

from torch_ksd._utils import quiet  # first, so that geoopt is imported silently

# isort: split
from torch_ksd.data.files.imu import read_imu
from torch_ksd.data.renders.pictures import render_mesh
from torch_ksd.data.renders.scenes import Randomization
from torch_ksd.data.tasks.depth import depth_images
from torch_ksd.data.tasks.keypoints import keypoints, pose_keypoints
from torch_ksd.data.tasks.shapes import mesh_points, shape_points
from torch_ksd.data.tasks.solids import solid_images, solid_symmetry
from torch_ksd.data.tasks.symsol import symsol_images
from torch_ksd.data.vision.augmentation import Augmentation
from torch_ksd.data.vision.crops import Crop

__all__ = [
    "Augmentation",
    "Crop",
    "Randomization",
    "depth_images",
    "keypoints",
    "mesh_points",
    "pose_keypoints",
    "read_imu",
    "render_mesh",
    "shape_points",
    "solid_images",
    "solid_symmetry",
    "symsol_images",
]  # fmt: skip
