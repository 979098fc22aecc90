import geoopt
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.families import member
from tests.helpers import diag, rotations, value_and_gradient
from tests.spaces import SPACES
from tests.stein.test_tiled import scaled
from torch_ksd.stein import landmarks, linear


@pytest.fixture
def small(monkeypatch):
    """The approximation itself on a few hundred points, which would otherwise be summed exactly."""
    monkeypatch.setattr(linear, "MOST_LANDMARKS", 0)
    for name, value in [("MOST_LANDMARKS", 1000), ("_CANDIDATES", 1500), ("_PROBES", 500)]:
        monkeypatch.setattr(landmarks, name, value)


def clustered(space, n):
    """Points close enough together for a kernel of width one to have low rank on any space."""
    start = space.points()
    count = space.fields.differentiate(start, start).shape[-1]
    return space.fields.flow(start, 0.1 / count**0.5 * torch.randn(n, count).double())


@pytest.mark.usefixtures("small")
@pytest.mark.parametrize(
    "kernel", [tk.GaussianKernel(0.1), tk.IMQKernel(10.0), tk.MaternKernel(2.5, 5.0)], ids=repr
)
@pytest.mark.parametrize("name", [name for name in SPACES if "tall" not in name])
@pytest.mark.sampled(2)
def test_every_space_is_within_the_tolerance(name, kernel):
    space = SPACES[name]
    p, x, weights = space.density(), clustered(space, 300), torch.rand(300).double()

    def value(scale, method, statistic):
        return tk.ksd_squared(
            scaled(p, scale), x, weights, kernel, statistic, method, tolerance=1e-2
        )

    size = value(1, "dense", "V")
    for statistic in "VU":
        results = [
            value_and_gradient(value, x.new_ones(()), m, statistic) for m in ("linear", "dense")
        ]
        assert_close(*results, atol=2e-2 * size, rtol=0)
        assert abs(results[0][0] - results[1][0]) < 1e-2 * size


@pytest.mark.usefixtures("small")
@pytest.mark.parametrize("name", ["torus", "SE2"])
def test_derivatives_in_everything_follow_the_exact_ones(name):
    space = SPACES[name]
    p, start = space.density(), clustered(space, 400).view(2, 200, *space.shape)
    scales = torch.rand(space.fields.factor_count(start)) + 1
    inputs = [torch.ones(()), start, torch.rand(2, 200) + 0.1, torch.ones(()), scales]
    inputs = [t.double().requires_grad_() for t in inputs]
    results = []
    for method in ("linear", "dense"):
        scale, x, weights, tau, scales = inputs
        kernel = tk.GaussianKernel(tau, scales)
        total = tk.ksd_squared(scaled(p, scale), x, weights, kernel, "V", method, tolerance=1e-6)
        first = torch.autograd.grad(total.sum(), inputs, create_graph=True)
        results.append([*first, *torch.autograd.grad(first[0] + first[3], inputs)])
    for approximate, exact in zip(*results, strict=True):
        assert (approximate - exact).norm() < 1e-3 * exact.norm()


def tied(p):
    return p.sample(50).repeat(120, 1, 1)


def with_outliers(p):
    return torch.cat([p.sample(5990), rotations(10, dtype=torch.float32)])


@pytest.mark.parametrize(
    ("kappa", "draw"),
    [
        (0, lambda p: p.sample(6000)),
        (1000, lambda p: p.sample(6000)),
        (5, lambda p: tk.MatrixFisher(1.2 * p.F).sample(6000)),
        (5, tied),
        (5, lambda p: p.mode.expand(6000, 3, 3)),
        (1000, with_outliers),
    ],
)
def test_rotations_in_float32_meet_the_default_tolerance(kappa, draw):
    p = tk.MatrixFisher(kappa * rotations(dtype=torch.float32))
    x, state = draw(p), torch.get_rng_state()
    value = tk.ksd_squared(p, x, method="linear")
    assert torch.equal(torch.get_rng_state(), state)
    assert_close(value.double(), tk.ksd_squared(p, x.double()), rtol=1e-3, atol=0)


@pytest.mark.parametrize("name", ["bimodal sine model", "Gaussian"])
def test_a_tighter_tolerance_is_met_too(name):
    p = member(name, 1.0)
    x = p.sample(5000)
    value = tk.ksd_squared(p, x, method="linear", tolerance=1e-6)
    assert_close(value, tk.ksd_squared(p, x), rtol=1e-6, atol=0)


@pytest.mark.usefixtures("small")
def test_a_tolerance_out_of_reach_is_reported_with_the_alternative():
    with pytest.raises(tk.ToleranceError, match=r'relative error of .* method="tiled"'):
        tk.ksd_squared(
            tk.MatrixFisher(diag(0, 0, 0)),
            rotations(3000),
            kernel=tk.GaussianKernel(30.0),
            method="linear",
        )
    p = tk.Uniform(geoopt.Sphere(), (512,))
    with pytest.raises(tk.ToleranceError, match="too many dimensions"):
        tk.ksd_squared(p, p.sample(10), method="linear")


@pytest.mark.slow
def test_both_methods_agree_on_the_nickel_orientations(shared):
    table = np.genfromtxt(shared / "data/nickel/nickel.csv", delimiter=",", names=True)
    x = torch.tensor(np.stack([table[f"V{i}"] for i in range(1, 10)], -1)).view(-1, 3, 3).mT
    x = x[(x.mT @ x - torch.eye(3)).abs().amax((1, 2)) < 1e-6].float()
    assert len(x) == 40_762
    p = tk.MatrixFisher(3 * x.mean(0))
    assert_close(*(tk.ksd_squared(p, x, method=m) for m in ("linear", "tiled")), rtol=1e-3, atol=0)
