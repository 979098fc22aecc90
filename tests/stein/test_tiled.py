import math

import pytest
import torch
from torch.profiler import profile
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_ksd as tk
from tests.helpers import diag, rotations, value_and_gradient
from tests.spaces import KERNELS, SPACES
from torch_ksd.stein import tiled, tiles


@pytest.fixture
def small_tiles(monkeypatch):
    """Several ragged tiles, and several groups of items, from a few dozen points."""
    monkeypatch.setattr(tiles, "_CPU_PAIRS", 100)
    monkeypatch.setattr(tiled, "_FEWEST_PAIRS", 100)


def scaled(p, scale):
    return tk.Density(p.manifold, lambda x: scale * p.unnormalized_log_prob(x))


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("kernel", [*KERNELS, "default"])
@pytest.mark.parametrize("name", SPACES)
@pytest.mark.sampled(2)
def test_value_and_gradient_in_the_density_match_dense(name, kernel):
    space, kernel = SPACES[name], KERNELS.get(kernel, [None])[0]
    p, x, weights = space.density(), space.points(2, 23), torch.rand(2, 23).double()
    x[0, 5], weights[0, 5], x[1, 20] = math.nan, 0, x[1, 0]
    for statistic in "VU":

        def value(scale, method, statistic=statistic):
            return tk.ksd_squared(
                scaled(p, scale), x, weights, kernel, statistic, method
            ) * x.new_tensor([1, -3])

        results = [
            value_and_gradient(value, torch.ones(2, 1).double(), m) for m in ("tiled", "dense")
        ]
        assert_close(*results, atol=1e-6, rtol=1e-6)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("name", SPACES)
def test_derivatives_in_everything_match_dense_to_third_order(name):
    space = SPACES[name]
    p, start = space.density(), space.points(2, 13)
    count = space.fields.factor_count(start)
    inputs = [
        torch.ones(()),
        start,
        torch.rand(2, 13) + 0.1,
        torch.zeros(()),
        torch.rand(count) + 1,
    ]
    inputs = [t.double().requires_grad_() for t in inputs]
    directions, results = [torch.randn_like(t) for t in inputs], []
    for method in ("tiled", "dense"):
        scale, x, weights, log_tau, scales = inputs
        kernel = tk.GaussianKernel(log_tau.exp(), scales)
        total = tk.ksd_squared(scaled(p, scale), x, weights, kernel, "U", method).square().sum()
        results.append([])
        for _ in range(3 if name == "SO3" else 2):
            gradients = torch.autograd.grad(total, inputs, create_graph=True)
            total = sum((g * d).sum() for g, d in zip(gradients, directions, strict=True))
            results[-1].append(gradients)
    assert_close(*results)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("name", ["SO3", "spd"])
def test_the_second_derivative_in_the_density_alone_is_not_lost(name):
    p, x = SPACES[name].density(), SPACES[name].points(15)
    hessians = [
        torch.autograd.functional.hessian(
            lambda s, m=m: tk.ksd_squared(scaled(p, s), x, method=m), x.new_ones(())
        )
        for m in ("tiled", "dense")
    ]
    assert hessians[0] > 0
    assert_close(*hessians)


@pytest.mark.parametrize("name", ["SO3", "spd"])
def test_backward_makes_no_second_pass_for_the_density(name):
    p, scale = SPACES[name].density(), torch.ones((), requires_grad=True)
    value = tk.ksd_squared(scaled(p, scale), SPACES[name].points(600), method="tiled")
    with profile() as run:
        value.backward()
    assert "aten::exp" not in {event.name for event in run.events()}


@pytest.mark.parametrize("tau", [1.0, 1e4])
@pytest.mark.parametrize("kappa", [0.0, 5.0, 1000.0])
def test_float32_agrees_with_float64_at_the_null(kappa, tau):
    F = kappa * rotations(dtype=torch.float32)
    x, kernel = tk.MatrixFisher(F).sample(6000), tk.GaussianKernel(tau)
    single, double = (
        value_and_gradient(lambda F, x=x: tk.ksd_squared(tk.MatrixFisher(F), x, kernel=kernel), G)
        for G, x in [(F, x), (F.double(), x.double())]
    )
    assert single[0].dtype == torch.float32
    assert_close(single[0].double(), double[0], rtol=1e-4, atol=0)
    assert (single[1] - double[1]).norm() < 1e-3 * double[1].norm()


class Largest(TorchDispatchMode):
    """Notes the bytes of the largest tensor that any operation makes."""

    nbytes = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.nbytes = max(self.nbytes, result.untyped_storage().nbytes())
        return result


@pytest.mark.parametrize("name", ["SO3", "spd"])
@pytest.mark.slow
def test_no_tensor_grows_with_the_square_of_n_forward_or_backward(name):
    n, scale = 3000, torch.ones((), requires_grad=True)
    p, x = SPACES[name].density(torch.float32), SPACES[name].points(n).float().requires_grad_()
    saved = []
    with (
        Largest() as largest,
        torch.autograd.graph.saved_tensors_hooks(
            lambda t: saved.append(t.nbytes) or t, lambda t: t
        ),
    ):
        value = tk.ksd_squared(scaled(p, scale), x)
        kept = sum(saved)
        value.backward()
    assert kept < n * n
    assert n < largest.nbytes < n * n


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
@pytest.mark.parametrize("name", ["SO3", "grassmann", "stiefel"])
def test_tiles_work_in_every_mode(name, mode):
    p, x = SPACES[name].density(torch.float32), SPACES[name].points(40).float()
    expected = tk.ksd_squared(p, x, method="dense")
    with mode():
        assert_close(tk.ksd_squared(p, x, method="tiled"), expected, rtol=1e-4, atol=0)


def test_the_loss_on_large_sets_is_tiled_and_its_scripted_form_agrees():
    loss, F = tk.KSDLoss(smoothing=None), torch.randn(2, 9).double()
    sets, weights = rotations(2, 600), torch.rand(2, 600).double()
    with profile() as run:
        eager = value_and_gradient(loss, F, sets, weights)
    assert "_Recomputed" in {event.name for event in run.events()}
    assert_close(value_and_gradient(torch.jit.script(loss), F, sets, weights), eager)


def test_a_gram_matrix_that_cannot_fit_is_refused_before_any_work():
    def never(x):
        raise AssertionError("the density was evaluated")

    p, x = tk.Density(tk.SO(3), never), torch.eye(3).expand(1_000_000, 3, 3)
    for call in (lambda: tk.stein_gram(p, x), lambda: tk.ksd_squared(p, x, method="dense")):
        with pytest.raises(MemoryError, match='method="tiled"'):
            call()


def test_progress_is_shown_on_request_only(capsys):
    p, x = tk.MatrixFisher(diag(1, 1, 1)), rotations(1200)
    tk.ksd_squared(p, x)
    assert capsys.readouterr().err == ""
    tk.ksd_squared(p, x, progress=True)
    assert "KSD" in capsys.readouterr().err


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_tiling_counts_every_pair_once(symmetric):
    tiling = tiles.Tiling.upper(5, 70, 2048) if symmetric else tiles.Tiling((5, 70, 9), (2, 16, 4))
    counts = torch.zeros(tiling.shape)
    for tile in tiling:
        counts[tile] += tile.copies if symmetric else 1
    assert len(tiling) == len(list(tiling)) > 5
    assert ((counts + counts.mT) / 2 if symmetric else counts).eq(1).all()
