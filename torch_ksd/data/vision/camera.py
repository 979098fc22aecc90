"""The pinhole camera, and the library's one convention for its axes and pixels."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils import (
    check_finite,
    first_failure,
    full_precision,
    require_tensors,
    small_inverse,
    widen,
)


def pixels_of(points: Tensor, K: Tensor) -> Tensor:
    """`Camera.project`, unchecked."""
    scaled = points @ K.mT
    behind = scaled[..., 2:] <= 0
    depth = scaled[..., 2:].masked_fill(behind, 1)  # or a depth of 0 would make the gradient NaN
    return (scaled[..., :2] / depth).masked_fill(behind, torch.nan)


def rays_through(pixels: Tensor, K: Tensor) -> Tensor:
    """`Camera.rays`, unchecked: `Crop` takes any invertible K, such as a mirrored camera's."""
    return pad(pixels, [0, 1], value=1.0) @ small_inverse(K).mT


class Camera:
    """A batch of pinhole cameras with OpenCV's axes: x right, y down and z forward.

    A pixel is (column, row), and whole numbers are the pixels' centres. So an image of width w
    spans −0.5 to w − 0.5, and its middle is at (w − 1) / 2. There is no lens distortion.

    >>> camera = tk.Camera(torch.tensor([[512.0, 0, 320], [0, 512, 240], [0, 0, 1]]))
    >>> pixels = camera.project(torch.tensor([[1.0, -0.5, 4.0]]))
    >>> pixels
    tensor([[448., 176.]])
    >>> 4 * camera.rays(pixels)
    tensor([[ 1.0000, -0.5000,  4.0000]])

    Args:
        K: The intrinsics `(..., 3, 3)` in pixels, as [[fx, skew, cx], [0, fy, cy], [0, 0, 1]].

    Attributes:
        K: The intrinsics, in float32 unless they were given in float64.
    """

    def __init__(self, K: Tensor) -> None:
        require_tensors(K=K)
        if K.shape[-2:] != (3, 3):
            raise ValueError(f"K must have shape (..., 3, 3), got {list(K.shape)}")
        self.K = K = widen(K)
        check_finite(K, 2, "K")
        lower, upper = (part.flatten(-2).any(-1) for part in (K.tril(-1), K.triu(1)))
        focal = K.diagonal(0, -2, -1)[..., :2]
        for bad, cause in [
            (lower & ~upper, "is transposed: cx and cy belong in its last column"),
            (lower | (K[..., 2, 2] != 1), "must be [[fx, skew, cx], [0, fy, cy], [0, 0, 1]]"),
            ((focal <= 0).any(-1), "has a focal length that is not positive"),
        ]:
            if bad.any():
                position, name = first_failure(~bad, "K")
                raise ValueError(f"{name} {cause}; got {K.reshape(-1, 3, 3)[position].tolist()}")

    def project(self, points: Tensor) -> Tensor:
        """The pixels `(..., n, 2)` at which points are seen; NaN for those with z ≤ 0.

        Args:
            points: `(..., n, 3)` in the camera's frame. Leading axes broadcast against those of K.
        """
        points = _checked(points, 3, "points")
        with full_precision(points):
            return pixels_of(points, self.K.to(points))

    def rays(self, pixels: Tensor) -> Tensor:
        """The points `(..., n, 3)` with z = 1 that are seen at pixels. Multiply by a depth along z.

        Args:
            pixels: `(..., n, 2)`, as column and row. Leading axes broadcast against those of K.
        """
        pixels = _checked(pixels, 2, "pixels")
        with full_precision(pixels):
            return rays_through(pixels, self.K.to(pixels))

    @staticmethod
    def convert_opengl(vectors: Tensor) -> Tensor:
        """Vectors from OpenGL's camera axes (x right, y up, z backward) to OpenCV's, or back.

        A rotation R from camera to world becomes `convert_opengl(R)`, and one from object to camera
        `convert_opengl(R.mT).mT`.

        Args:
            vectors: `(..., 3)`.
        """
        vectors = _checked(vectors, 3, "vectors")
        return vectors * vectors.new_tensor([1, -1, -1])


def _checked(x: Tensor, width: int, name: str) -> Tensor:
    require_tensors(**{name: x})
    if x.shape[-1:] != (width,):
        raise ValueError(f"{name} must have shape (..., {width}), got {list(x.shape)}")
    return widen(x)
