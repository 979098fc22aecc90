"""The second-order and chart operators, against their definitions."""

import json
from functools import partial
from itertools import combinations

import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.geometry.test_contract import REFERENCE_SPACES
from tests.helpers import rotations
from tests.spaces import KERNELS, SPACES, quadratic_density
from torch_ksd.geometry.rotations.algebra import hat

SMALL = [name for name in SPACES if "tall" not in name and name != "SO5"]


def slope(total, variable):
    return torch.autograd.grad(total.sum(), variable, create_graph=True)[0]


@pytest.mark.parametrize("name", ["SO3", "sphere", "torus"])
def test_second_order_matches_the_reference(shared, name):
    entry = json.loads((shared / "reference/stein_kernels.json").read_text())[name]
    keys = ("x", "a", "b", "gaussian_second_order")
    x, a, b, expected = (torch.tensor(entry[key], dtype=torch.float64) for key in keys)
    p = quadratic_density(REFERENCE_SPACES[name], a, b)
    assert_close(tk.stein_gram(p, x, KERNELS["gaussian"][0], 2), expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("name", "kernel"),
    [*((name, "imq") for name in SMALL), ("SO3", "gaussian"), ("SO3", "matern52")],
)
def test_second_order_matches_the_definition_along_the_flows(name, kernel):
    space, (kernel, profile) = SPACES[name], KERNELS[kernel]
    fields, p, (x, y) = space.fields, space.density(), space.points(2)
    eye = torch.eye(p.score(x).shape[-1], dtype=torch.float64)
    s, t = (torch.zeros(*eye.shape, 1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    left, right = fields.flow(x, s * eye[:, None]), fields.flow(y, t * eye)
    value = profile((fields.embed(left) - fields.embed(right)).square().sum(-1))
    for time, score in [(s, p.score(x)[:, None, None]), (t, p.score(y)[:, None])]:
        first = slope(value, time)
        value = slope(first, time) + score * first
    with torch.inference_mode():
        gram = tk.stein_gram(p, torch.stack([x, y]), kernel, order=2)
    assert_close(gram[0, 1], value.sum())


def spherical(angles):
    sines = torch.cat([torch.ones(1), angles.sin().cumprod(0)])
    powers = torch.arange(len(angles) - 1, 0, -1)
    return sines * torch.cat([angles.cos(), torch.ones(1)]), (angles[:-1].sin() ** powers).prod()


def euler(angles):
    a, b, c = torch.linalg.matrix_exp(hat(angles[:, None] * torch.eye(3)[[2, 1, 2]]))
    return a @ b @ c, angles[1].sin()


def givens(rank, angles):
    """Frames in R⁴, with the volume element from the metric and not from its formula."""

    def frame(angles):
        x = eye = torch.eye(4, dtype=torch.float64)
        for angle, (i, j) in zip(angles - 1.5, combinations(range(4), 2), strict=False):
            x = x @ torch.linalg.matrix_exp(angle * (eye[j].outer(eye[i]) - eye[i].outer(eye[j])))
        return x[:, :rank]

    slopes = torch.autograd.functional.jacobian(frame, angles, create_graph=True).flatten(0, 1)
    return frame(angles), (slopes.T @ slopes).det().sqrt()


@pytest.mark.parametrize(
    ("manifold", "chart", "count"),
    [(geoopt.Sphere(), spherical, d) for d in (1, 2, 4)]
    + [
        (tk.SO(3), euler, 3),
        (tk.SO(4), partial(givens, 4), 6),
        (geoopt.Stiefel(), partial(givens, 2), 5),
    ],
)
def test_the_chart_operator_matches_the_papers_formula(manifold, chart, count):
    s, t = (3 * torch.rand(count, dtype=torch.float64).requires_grad_() for _ in range(2))
    (x, jx), (y, jy) = chart(s), chart(t)
    p = quadratic_density(manifold, *torch.randn(2, x.numel(), dtype=torch.float64))
    kernel, profile = KERNELS["imq"]
    scale = jx * jy * (p.unnormalized_log_prob(x) + p.unnormalized_log_prob(y)).exp()
    first = slope(scale * profile((x - y).square().sum()), s)
    expected = sum(slope(first[i], t)[i] for i in range(count)) / scale
    assert_close(tk.stein_gram(p, torch.stack([x, y]), kernel, chart=True)[0, 1], expected)


@pytest.mark.parametrize("options", [{"order": 2}, {"chart": True}])
def test_batches_and_tiles_agree_and_gradients_flow(options):
    F, x = torch.randn(2, 3, 3, dtype=torch.float64, requires_grad=True), rotations(2, 300)
    gram = tk.stein_gram(tk.MatrixFisher(F), x, **options)
    assert_close(gram[1, ::60, ::60], tk.stein_gram(tk.MatrixFisher(F[1]), x[1, ::60], **options))
    assert torch.autograd.gradcheck(
        lambda F: tk.stein_gram(tk.MatrixFisher(F), x[:, :3], **options), F, fast_mode=True
    )


def test_scales_reach_the_second_order_kernel():
    p, x = SPACES["euclidean"].density(), SPACES["euclidean"].points(4)
    kernels = tk.GaussianKernel(1.0, scales=[0.5]), tk.GaussianKernel(4.0)
    assert_close(*(tk.stein_gram(p, x, kernel, 2) for kernel in kernels))


def test_what_an_operator_cannot_do_is_named():
    p, x = tk.MatrixFisher(torch.eye(3)), rotations(4).float()
    with pytest.raises(ValueError, match="four derivatives"):
        tk.stein_gram(p, x, tk.MaternKernel(1.5), 2)
    with pytest.raises(ValueError, match=r"x\[4\] is at a pole"):
        tk.stein_gram(p, torch.cat([x, p.F[None]]), chart=True)
    with pytest.raises(ValueError, match="not Grassmann"):
        tk.stein_gram(tk.GrassmannBingham(p.F, 2), x[..., :2], chart=True)
