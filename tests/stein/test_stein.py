import math

import geoopt
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.profiler import profile
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import SIGMAS, diag, rotations, z_scores
from tests.spaces import quadratic_density


def test_an_adapter_needs_only_an_embedding_and_fields():
    class Plane(geoopt.Euclidean):
        pass

    class Translations(tk.KillingFields):
        def embed(self, x):
            return x

        def fields(self, x):
            return torch.eye(2).to(x).expand(*x.shape, 2)

    tk.register_killing_fields(Plane, Translations)
    p = tk.Density(Plane(ndim=1), lambda x: -x.square().sum(-1) / 2)
    x = torch.randn(5, 2, dtype=torch.float64)
    u = torch.cdist(x, x).square()
    assert_close(
        tk.stein_gram(p, x, tk.GaussianKernel()), (x @ x.T + 2 - 2 * u) * torch.exp(-u / 2)
    )
    with pytest.raises(TypeError, match="register_killing_fields"):
        tk.killing_fields(geoopt.PoincareBall())


def test_the_u_statistic_has_mean_zero_at_the_truth_only_and_may_be_negative():
    p = tk.MatrixFisher(diag(6, 3, 1))
    x = p.sample((400, 30))
    values = tk.ksd_squared(p, x, statistic="U")
    assert z_scores(values) < SIGMAS
    assert values.min() < 0
    assert z_scores(tk.ksd_squared(tk.MatrixFisher(2 * p.F), x, statistic="U")) > SIGMAS
    assert (tk.ksd_squared(p, x) > 0).all()


def test_weights_count_like_repeats_at_any_scale():
    p, x = tk.MatrixFisher(diag(3, 2, 1)), rotations(4)
    counts = torch.tensor([3, 1, 0, 2])
    expected = tk.ksd_squared(p, x.repeat_interleave(counts, 0))
    for scale in (1, 1e-200, 1e200):
        assert_close(tk.ksd_squared(p, x, counts.double() * scale), expected)
    assert_close(tk.ksd_squared(p, x, log_weights=counts.double().log() + 5000), expected)
    w, gram = counts.double() / 6, tk.stein_gram(p, x).fill_diagonal_(0)
    assert_close(tk.ksd_squared(p, x, counts, statistic="U"), w @ gram @ w / (1 - w @ w))


def test_batches_broadcast_as_loops_do():
    F, x, w = torch.randn(4, 3, 3).double(), rotations(2, 1, 4), torch.rand(3, 1, 1, 4).double()
    looped = [tk.ksd_squared(tk.MatrixFisher(f), s[0], v[0, 0]) for v in w for s in x for f in F]
    assert_close(tk.ksd_squared(tk.MatrixFisher(F), x, w), torch.stack(looped).view(3, 2, 4))


def test_points_shared_by_a_users_batched_density_get_separate_scores():
    F, x = torch.randn(4, 3, 3).double(), rotations(4)
    p = tk.Density(tk.SO(3), lambda x: (F[:, None] * x).sum((-2, -1)))
    assert_close(tk.ksd_squared(p, x), tk.ksd_squared(tk.MatrixFisher(F), x))


@pytest.mark.parametrize("statistic", ["V", "U"])
@pytest.mark.parametrize("make_kernel", [tk.GaussianKernel, tk.IMQKernel])
def test_derivatives_in_everything_are_right_at_coincident_points(statistic, make_kernel):
    def value(a, x, w, width):
        p = quadratic_density(tk.SO(3), a, a.flip(0))
        return tk.ksd_squared(p, x, w, make_kernel(width), statistic)

    inputs = [torch.randn(9), rotations(2)[[0, 0, 1]], torch.rand(3) + 0.1, torch.tensor(0.8)]
    inputs = [t.double().requires_grad_() for t in inputs]
    assert gradcheck(value, inputs)
    assert gradgradcheck(value, inputs, fast_mode=True)


def test_a_point_of_weight_zero_is_ignored_but_keeps_the_gradient_of_its_weight():
    F, x = diag(3, 2, 1).requires_grad_(), rotations(4)
    w = torch.tensor([1.0, 1, 1, 0], dtype=torch.float64, requires_grad=True)
    value = tk.ksd_squared(tk.MatrixFisher(F), x, w)
    nudged = tk.ksd_squared(tk.MatrixFisher(F), x, w + 1e-7 * (w == 0).double())
    assert_close(torch.autograd.grad(value, w)[0][3], (nudged - value) / 1e-7, atol=1e-4, rtol=0)
    x[3] = math.nan
    missing = tk.ksd_squared(tk.MatrixFisher(F), x, w)
    assert_close(missing, value)
    assert torch.autograd.grad(missing, F)[0].isfinite().all()


@pytest.mark.parametrize("kappa", [1, 1000])
def test_float32_and_autocast_agree_with_float64(kappa):
    F = kappa * rotations(dtype=torch.float32)
    x = tk.MatrixFisher(F).sample((100,))
    expected = tk.stein_gram(tk.MatrixFisher(F.double()), x.double())
    with torch.autocast("cpu", torch.bfloat16):
        gram = tk.stein_gram(tk.MatrixFisher(F), x)
    assert gram.dtype == torch.float32
    assert (gram - expected).abs().max() < 1e-4 * expected.abs().max()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_users_log_prob_gives_the_same_scores_in_every_grad_mode(mode):
    energy = nn.Sequential(
        nn.Flatten(-2), nn.Linear(9, 8), nn.Tanh(), nn.Linear(8, 1), nn.Flatten(-2)
    )
    x = rotations(6, dtype=torch.float32)
    expected = tk.Density(tk.SO(3), energy).score(x)
    with mode():
        scale = torch.ones(())  # made inside, as a network's output would be
        scores = tk.Density(tk.SO(3), lambda x: scale * energy(x)).score(x.clone())
    assert expected.abs().min() > 0
    assert expected.requires_grad
    assert_close(scores, expected)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_log_prob_that_autograd_cannot_see_is_refused_unless_constant(mode):
    with mode():
        x = rotations(5)
        assert not tk.Density(tk.SO(3), lambda x: torch.zeros(x.shape[:-2])).score(x).any()
        with pytest.raises(ValueError, match="autograd cannot see"):
            tk.Density(tk.SO(3), lambda x: x.detach()[..., 0, 0]).score(x)
        with pytest.raises(ValueError, match="one value a point"):
            tk.Density(tk.SO(3), lambda x: x.sum()).score(x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": diag(1, 1, 1)}, "one point, not a sample"),
        ({"x": torch.ones(3, 4)}, "Convert quaternions"),
        ({"x": torch.stack([diag(1, 1, 1), diag(1, 1, -1)])}, r"x\[1\].*reflection"),
        ({"x": torch.zeros(0, 3, 3)}, "at least 1 point"),
        ({"weights": torch.tensor([1.0, -1, 1])}, r"weights\[1\] is -1"),
        ({"weights": torch.ones(4)}, r"shape \(\.\.\., 3\)"),
        ({"weights": torch.zeros(3)}, "positive weight"),
        ({"weights": torch.ones(5, 3)}, "do not broadcast"),
        ({"weights": torch.eye(3)[0], "statistic": "U"}, "at least 2 point"),
        ({"log_weights": torch.full((3,), -math.inf)}, "positive weight"),
        ({"log_weights": torch.tensor([0, math.nan, 0])}, r"log_weights\[1\]"),
        ({"log_weights": torch.ones(3), "weights": torch.ones(3)}, "not both"),
        ({"statistic": "W"}, "statistic must be"),
        ({"method": "quick"}, "method must be"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        tk.ksd_squared(tk.MatrixFisher(torch.randn(2, 3, 3)), **{"x": rotations(3), **options})


@pytest.mark.parametrize("value", [0, -1.0, math.inf, math.nan, torch.ones(2)])
def test_kernel_parameters_must_be_positive(value):
    with pytest.raises(ValueError, match="tau must be one positive"):
        tk.GaussianKernel(value)


def test_the_median_heuristic_skips_ties():
    x = rotations(2)
    tau = tk.median_heuristic(tk.SO(3), x[[0] * 50_000 + [1]])
    assert tau == pytest.approx(1 / (x[0] - x[1]).square().sum().item())
    with pytest.raises(ValueError, match="two distinct points"):
        tk.median_heuristic(tk.SO(3), x[[0, 0]])


def test_a_bandwidth_from_a_million_points_takes_bounded_memory():
    x = rotations(1000, dtype=torch.float32).repeat(1000, 1, 1)
    with profile(profile_memory=True) as run:
        tau = tk.median_heuristic(tk.SO(3), x)
    assert max(event.cpu_memory_usage for event in run.events()) < x.nbytes
    assert tau == pytest.approx(1 / torch.pdist(x[:1000].flatten(1)).median().item() ** 2, rel=0.02)
