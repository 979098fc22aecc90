import math

import geoopt
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.spatial.transform import Rotation
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import DTYPES, SIGMAS, diag, rotations, z_scores

SIZES = [2, 3, 4, 5]


def planar(n, *angles):
    """The logarithm of a rotation by `angles` in orthogonal planes."""
    log = torch.zeros(n, n, dtype=torch.float64)
    for k, angle in enumerate(angles[: n // 2]):
        log[2 * k + 1, 2 * k] = angle
    return log - log.T


@pytest.mark.parametrize("n", SIZES)
def test_random_is_uniform(n):
    x = tk.SO(n).random(20_000, n, n, dtype=torch.float64)
    tk.SO(n).assert_check_point_on_manifold(x)
    assert z_scores(x).max() < SIGMAS
    reference = stats.special_ortho_group.rvs(n, 20_000, random_state=0).trace(0, 1, 2)
    assert stats.ks_2samp(x.diagonal(0, 1, 2).sum(-1), reference).pvalue > 1e-4


@pytest.mark.parametrize("n", SIZES)
def test_exp_log_and_distance_match_scipy(n):
    space, x, y = tk.SO(n), rotations(8, n=n), rotations(8, n=n)
    logs = torch.stack([torch.tensor(linalg.logm(m.numpy()).real) for m in x.mT @ y])
    assert_close(space.logmap(x, y), x @ logs)
    assert_close(space.expmap(x, x @ logs), y)
    assert_close(space.dist(x, y), logs.norm(dim=(1, 2)))
    assert_close(space.dist2(x, y, keepdim=True), logs.square().sum((1, 2), keepdim=True))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("gap", [0, 1e-12, 1e-9, 1e-7, 1e-3])
@pytest.mark.parametrize("other", [0, 2, math.pi])
def test_log_inverts_exp_at_and_near_the_cut_locus(dtype, n, gap, other):
    space, log = tk.SO(n), planar(n, math.pi - gap, other)
    frames = torch.cat([torch.eye(n).double()[None], rotations(10, n=n)])
    y = (frames @ torch.matrix_exp(log) @ frames.mT).to(dtype).requires_grad_()
    eye = torch.eye(n, dtype=dtype)
    tolerance = {"atol": 1e-5 if dtype == torch.float32 else 1e-6, "rtol": 0}
    assert_close(space.expmap(eye, space.logmap(eye, y)), y, **tolerance)
    distance = space.dist(eye, y)
    assert_close(distance, log.norm().to(dtype).expand(11), **tolerance)
    assert torch.autograd.grad(distance.sum(), y)[0].isfinite().all()


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("angle", [0, 0.0199, 0.0201, 3.0])
def test_exp_and_log_have_right_derivatives_at_the_identity_and_beyond(n, angle):
    space, x = tk.SO(n), rotations(n=n)
    y = x @ torch.matrix_exp(planar(n, angle, angle))
    step = torch.zeros(n, n, dtype=torch.float64, requires_grad=True)

    def log_of_exp(u):
        return space.logmap(x, space.expmap(y, u))

    assert gradcheck(log_of_exp, step)
    assert gradgradcheck(log_of_exp, step, fast_mode=True)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", SIZES)
def test_coincident_points_have_distance_zero_and_finite_gradient(dtype, n):
    x = torch.cat(
        [torch.eye(n, dtype=dtype)[None], rotations(5, n=n, dtype=dtype)]
    ).requires_grad_()
    distance = tk.SO(n).dist(x, x.detach())
    assert distance.max() < 1e-6
    assert torch.autograd.grad(distance.sum(), x)[0].isfinite().all()


def test_half_precision_exponentials_are_computed_in_float32():
    eye, u = torch.eye(3), planar(3, 1.0).float()
    assert_close(tk.SO(3).expmap(eye.bfloat16(), u.bfloat16()), torch.matrix_exp(u))


@pytest.mark.parametrize("n", [3, 4])
def test_riemannian_adam_finds_a_rotation(n):
    space, goal = tk.SO(n), rotations(4, n=n, dtype=torch.float32)
    x = geoopt.ManifoldParameter(space.origin(4, n, n))
    optimizer = geoopt.optim.RiemannianAdam([x], lr=0.1, stabilize=10)
    for _ in range(250):
        optimizer.zero_grad()
        space.dist2(x, goal).sum().backward()
        optimizer.step()
    space.assert_check_point_on_manifold(x)
    assert space.dist(x, goal).max() < 1e-2


def test_transport_keeps_vectors_tangent_and_their_length():
    space, x, y = tk.SO(4), rotations(n=4), rotations(n=4)
    u = space.proju(x, torch.randn_like(x))
    moved = space.transp(x, y, u)
    assert space.check_vector_on_tangent(y, moved)
    assert not space.check_vector_on_tangent(y, u)
    assert_close(space.norm(y, moved), space.norm(x, u))


def test_reflections_wrong_shapes_and_wrong_sizes_are_refused():
    assert not tk.SO(3).check_point_on_manifold(diag(1, 1, -1))
    with pytest.raises(ValueError, match=r"expected \(\.\.\., 3, 3\)"):
        tk.SO(3).random(10)
    with pytest.raises(ValueError, match="at least 2"):
        tk.SO(1)


@given(st.lists(st.sampled_from([0.0, 1.0, -1.0, 1e-8]) | st.floats(-2, 2), min_size=4, max_size=4))
def test_quaternions_match_scipy_in_both_orders(entries):
    q = torch.tensor(entries, dtype=torch.float64)
    if q.norm() < 1e-9:
        return
    for order in ("wxyz", "xyzw"):
        expected = Rotation.from_quat(entries, scalar_first=order == "wxyz")
        matrix = tk.quaternion_to_matrix(q, order=order)
        assert_close(matrix, torch.tensor(expected.as_matrix()))
        back = tk.matrix_to_quaternion(matrix, order=order)
        assert abs(back @ q / q.norm()) == pytest.approx(1)
        assert back[order.index("w")] >= 0


def test_quaternion_helpers_refuse_doubtful_input_and_keep_missing_rows():
    for convert, value in [
        (tk.quaternion_to_matrix, torch.ones(4)),
        (tk.matrix_to_quaternion, torch.eye(3)),
    ]:
        with pytest.raises(ValueError, match="state the quaternion order"):
            convert(value)
        with pytest.raises(ValueError, match=r"have shape \(\.\.\., "):
            convert(torch.ones(5), "wxyz")
        assert convert(value * math.nan, "xyzw").isnan().all()
    with pytest.raises(ValueError, match=r"quaternion\[1\] is zero"):
        tk.quaternion_to_matrix(torch.tensor([[1.0, 0, 0, 0], [0, 0, 0, 0]]), "wxyz")
    with pytest.raises(ValueError, match="reflection"):
        tk.matrix_to_quaternion(diag(1, 1, -1), "wxyz")
