"""`inverse`, `compose` and `adjoint` of SO(N) and SE(N), against NumPy and SciPy."""

from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import rotations

GROUPS = {f"SO{n}": tk.SO(n) for n in (2, 3, 4)}
GROUPS |= {f"SE{n}": tk.SE(n, length_scale=2.5) for n in (2, 3, 4)}


@pytest.fixture(params=GROUPS.values(), ids=GROUPS)
def group(request):
    return request.param


def elements(group, *batch):
    R = rotations(*batch, n=group.n)
    return R if isinstance(group, tk.SO) else tk.make_pose(R, 3 * torch.randn_like(R[..., 0]))


def generators(group):
    """The matrices of the entries of ξ: turns of one radian, then shifts of one unit."""
    n = group.n
    size = n + isinstance(group, tk.SE)
    axes = np.eye(size)
    planes = [(1, 2), (2, 0), (0, 1)] if n == 3 else combinations(range(n), 2)
    turns = [np.outer(axes[j], axes[i]) - np.outer(axes[i], axes[j]) for i, j in planes]
    return np.stack(turns + [np.outer(axes[i], axes[n]) for i in range(n) if size > n])


def test_inverse_and_compose_are_those_of_matrices_in_batches_that_broadcast(group):
    x, y = elements(group, 2, 1), elements(group, 3)
    assert_close(group.inverse(x).numpy(), np.linalg.inv(x.numpy()))
    assert_close(group.compose(x, y).numpy(), x.numpy() @ y.numpy())
    assert_close(group.compose(x[0, 0], y.float()), x[0, 0] @ y, atol=1e-5, rtol=0)


def test_adjoint_moves_an_exponential_to_the_other_side(group):
    x, basis = elements(group, 2, 3), generators(group)
    xi = torch.randn(len(basis), dtype=torch.float64)
    moved = group.adjoint(x) @ xi
    before, after = (expm(np.tensordot(each.numpy(), basis, 1)) for each in (xi, moved))
    assert_close(after @ x.numpy(), x.numpy() @ before)


def test_rotations_in_three_dimensions_agree_with_scipy():
    x, y = rotations(2, 5)
    first, second = Rotation.from_matrix(x.numpy()), Rotation.from_matrix(y.numpy())
    assert_close(tk.SO(3).inverse(x).numpy(), first.inv().as_matrix())
    assert_close(tk.SO(3).compose(x, y).numpy(), (first * second).as_matrix())
    moved = np.einsum("nij,nj->ni", tk.SO(3).adjoint(x).numpy(), second.as_rotvec())
    assert_close(moved, (first * second * first.inv()).as_rotvec())


@pytest.mark.parametrize("length_scale", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_adjoint_of_a_pose_has_the_block_form_at_any_length_scale(length_scale, dtype):
    R, t = rotations().numpy(), np.array([1.0, -2.0, 3.0])
    expected = np.block([[R, 0 * R], [np.cross(t, R, axis=0), R]])
    x = tk.make_pose(torch.tensor(R, dtype=dtype), torch.tensor(t, dtype=dtype))
    assert_close(tk.SE(3, length_scale).adjoint(x), torch.tensor(expected, dtype=dtype))


def test_gradients_along_the_group_are_right(group):
    x, y, basis = elements(group, 2, 1), elements(group, 3), torch.tensor(generators(group))

    def results(xi):
        a, b = torch.linalg.matrix_exp(torch.tensordot(xi, basis, 1))
        return group.inverse(x @ a), group.compose(x @ a, y @ b), group.adjoint(x @ a)

    xi = torch.zeros(2, len(basis), dtype=torch.float64, requires_grad=True)
    assert all(result.requires_grad for result in results(xi))
    assert gradcheck(results, xi, fast_mode=True)


def test_empty_batches_autocast_and_geoopt_tensors_change_nothing(group):
    x = elements(group, 2).float()
    for operation in (group.inverse, group.adjoint, lambda x: group.compose(x, x)):
        expected = operation(x)
        assert_close(operation(x[:0]), expected[:0])
        assert operation(group.random(*x.shape)).shape == expected.shape
        with torch.autocast("cpu"):
            assert_close(operation(x), expected)


def test_what_is_not_in_the_group_is_refused_by_name(group):
    x = elements(group, 2)
    with pytest.raises(ValueError, match=r"y\[1\] is not on"):
        group.compose(x, torch.stack([x[0], 2 * x[1]]))
    for operation in (group.inverse, group.adjoint):
        with pytest.raises(ValueError, match="x has shape"):
            operation(x[..., 1:])
        with pytest.raises(TypeError, match="x must be a tensor"):
            operation(x.numpy())
