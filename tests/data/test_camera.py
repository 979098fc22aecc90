"""`Camera` follows the pinhole equations, and names what is wrong with its input."""

import math

import pytest
import torch

import torch_ksd as tk

K = torch.tensor([[572.0, 3, 325], [0, 574, 242], [0, 0, 1]], dtype=torch.float64)


def test_each_camera_of_a_batch_follows_the_pinhole_equations():
    intrinsics = [(572.0, 574.0, 0.0, 325.0, 242.0), (90.0, 120.0, 2.5, -4.0, 31.5)]
    matrices = [[[fx, s, cx], [0, fy, cy], [0, 0, 1]] for fx, fy, s, cx, cy in intrinsics]
    places = [(0.0, 0.0, 1.0), (0.3, -0.2, 2.0), (-5.0, 7.0, 0.5)]
    expected = [
        [(fx * x / z + s * y / z + cx, fy * y / z + cy) for x, y, z in places]
        for fx, fy, s, cx, cy in intrinsics
    ]
    camera, points, pixels = (
        tk.Camera(K.new_tensor(matrices)),
        *map(K.new_tensor, (places, expected)),
    )
    torch.testing.assert_close(camera.project(points), pixels)
    torch.testing.assert_close(camera.rays(pixels) * points[:, 2:], points.expand(2, 3, 3))
    assert tk.Camera(K.expand(0, 3, 3)).project(points).shape == (0, 3, 2)


def test_a_crop_shares_the_cameras_pixel_centres():
    crop = tk.data.Crop.around(K.new_tensor([400, 100, 3, 5]), K)  # columns 400 to 402
    middle = tk.Camera(K).project(crop.rotation[:, 2])
    torch.testing.assert_close(middle, K.new_tensor([401, 102]))


def test_a_crop_still_takes_a_mirrored_camera():
    mirrored = K * K.new_tensor([1, -1, 1])
    crops = [tk.data.Crop.around(K.new_tensor([400, 100, 3, 5]), each) for each in (K, mirrored)]
    torch.testing.assert_close(crops[0].focal, crops[1].focal)


def test_a_point_that_is_not_in_front_has_no_pixel_and_spoils_no_gradient():
    points = K.new_tensor([[1, 2, 4], [1, 2, 0], [1, 2, -4]]).requires_grad_()
    pixels = tk.Camera(K).project(points)
    assert pixels.isnan().all(-1).tolist() == [False, True, True]
    assert torch.autograd.grad(pixels.nansum(), points)[0].isfinite().all()


def test_whole_numbers_and_autocast_lose_no_precision():
    camera, pixels = tk.Camera(K.long()), torch.tensor([[639, 479]])
    with torch.autocast("cpu"):
        back = camera.project(camera.rays(pixels))
    torch.testing.assert_close(back, pixels.float())


def test_what_an_opengl_camera_has_ahead_and_above_is_seen_in_an_upper_row():
    point = tk.Camera.convert_opengl(K.new_tensor([0, 1, -2]))
    assert point.tolist() == [0, -1, 2]
    assert tk.Camera(K).project(point)[1] == 242 - 574 / 2


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (K[:2], r"shape \(\.\.\., 3, 3\), got \[2, 3\]"),
        (K.flatten(), r"got \[9\]"),
        (K.T, "K is transposed"),
        (torch.stack([K, K.T]), r"K\[1\] is transposed"),
        (2 * K, r"K must be \[\[fx"),
        (K + 1, r"K must be \[\[fx"),
        (K * K.new_tensor([1, -1, 1]), "focal length that is not positive"),
        (K * K.new_tensor([0, 1, 1]), "focal length that is not positive"),
        (torch.stack([K, K * math.nan]), r"K\[1\] holds NaN"),
    ],
)
def test_wrong_intrinsics_are_refused_by_their_cause(matrix, cause):
    with pytest.raises(ValueError, match=cause):
        tk.Camera(matrix)


def test_other_wrong_arguments_are_refused_by_name():
    with pytest.raises(TypeError, match="K must be a tensor"):
        tk.Camera(K.numpy())
    with pytest.raises(ValueError, match=r"points must have shape \(\.\.\., 3\)"):
        tk.Camera(K).project(torch.zeros(5, 2))
    with pytest.raises(ValueError, match=r"pixels must have shape \(\.\.\., 2\)"):
        tk.Camera(K).rays(torch.zeros(5, 3))
