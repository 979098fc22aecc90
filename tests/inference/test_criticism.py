"""The witness, the finite-set test and the calibration test."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.families import member, vector
from tests.helpers import diag, rotations, turn
from tests.inference.test_gof import assert_uniform
from tests.lightning.test_lightning import loader, trainer
from tests.spaces import SPACES
from torch_ksd.inference.gof.witness import Moments
from torch_ksd.lightning import CalibrationCheck, PoseModule

MODEL, TOP = tk.VonMisesFisher(vector(2, 0, 0)), vector(0.6, 0.8, 0)


def bumped(n):
    return tk.Mixture([MODEL, tk.VonMisesFisher(100 * TOP)], [0.85, 0.15]).sample(n)


@pytest.mark.parametrize("name", ["SE3", "grassmann", "affine"])
def test_the_witness_and_the_statistic_are_the_definitions(name):
    space, kernel = SPACES[name], tk.GaussianKernel(0.7)
    fields, p, x, v = space.fields, space.density(), space.points(12), space.points(1)
    moving = x.clone().requires_grad_()
    k = kernel((fields.embed(moving) - fields.embed(v)).square().sum(-1))
    slopes = fields.differentiate(x, torch.autograd.grad(k.sum(), moving)[0])
    expected = (p.score(x) * k[:, None] + slopes).mean(0).detach()
    assert_close(tk.stein_witness(p, x, kernel=kernel).field(v[0]), expected)
    assert_close(tk.finite_set_test(p, x, v, kernel=kernel).statistic, expected.square().mean())


def test_the_finite_set_statistic_in_a_chart_is_the_papers():
    x, v, kernel = MODEL.sample(12), MODEL.sample(1), tk.GaussianKernel(0.7)
    angles = torch.stack([x[:, 0].acos(), x[:, 2].atan2(x[:, 1])]).requires_grad_()
    polar, around = angles
    y = torch.stack([polar.cos(), polar.sin() * around.cos(), polar.sin() * around.sin()], -1)
    scale = polar.sin() * MODEL.unnormalized_log_prob(y).exp()
    slopes = torch.autograd.grad((scale * kernel((y - v).square().sum(-1))).sum(), angles)[0]
    result = tk.finite_set_test(MODEL, x, v, kernel=kernel, chart=True)
    assert_close(result.statistic, (slopes / scale.detach()).mean(1).square().mean())
    assert tk.finite_set_test(MODEL, bumped(1000), 2, chart=True).witness.excess(TOP) > 3


def test_the_excess_is_greatest_on_a_bump_and_only_noise_under_the_model():
    grid = tk.Uniform(MODEL.manifold, (3,), dtype=torch.float64).sample((20, 40))
    excess = tk.stein_witness(MODEL, bumped(2000)).excess(grid)
    assert excess.max() > 6
    assert grid.view(-1, 3)[excess.argmax()] @ TOP > math.cos(0.25)
    assert tk.stein_witness(MODEL, MODEL.sample(2000)).excess(grid).abs().max() < 4.5


@pytest.mark.parametrize(("order", "radians"), [(1, 0.4), (2, 0.12)])
def test_locations_land_on_a_planted_bump(order, radians):
    result = tk.finite_set_test(MODEL, bumped(5000), 2, order=order)
    assert result.pvalue == 0.001
    assert (result.locations @ TOP).max() > math.cos(radians)
    assert result.witness.power(result.locations).max() > result.witness.power(-TOP) + 1


@pytest.mark.slow
def test_the_finite_set_test_holds_its_level():
    p = member("von Mises", 4.0)
    samples = p.sample((60, 80))
    assert_uniform(torch.stack([tk.finite_set_test(p, x, resamples=99).pvalue for x in samples]))


def predictions(n, pose=False):
    k = 30 * (0.6 * torch.randn(n, 1, 1).double()).exp()
    F, mean = k * rotations(n) @ diag(1, 0.5, 0.1), 1000 * torch.randn(n, 3).double()

    def scaled(factor, shift_factor=1):
        p = tk.MatrixFisher(factor * F)
        shift = tk.Gaussian(mean, diag(9e3, 1, 4) / k * shift_factor)
        return tk.RotationTranslation(p, shift) if pose else p

    return scaled


@pytest.mark.parametrize("pose", [False, True])
@pytest.mark.sampled(2)
def test_calibration_holds_its_level_and_sees_a_factor_of_two(pose):
    p = predictions(60, pose)(1)
    assert_uniform(
        torch.stack([tk.calibration_test(p, p.sample(), resamples=99).pvalue for _ in range(80)])
    )
    scaled = predictions(500, pose)
    labels = scaled(1).sample()
    for wrong in [scaled(2), scaled(0.5), *[scaled(1, 2)] * pose]:
        assert tk.calibration_test(wrong, labels, resamples=199).pvalue <= 0.01


@pytest.mark.parametrize("symmetry", [tk.Symmetry("C4"), tk.Symmetry(continuous=True)], ids=repr)
def test_calibration_takes_any_symmetric_copy_and_missing_labels(symmetry):
    p = tk.MatrixFisher(
        rotations(300) @ (diag(0, 0, 60) if symmetry.continuous else diag(60, 60, 60))
    )
    labels, weights = p.sample(), torch.ones(300)
    copies = labels @ turn(0, 0, math.pi / 2)
    if symmetry.continuous:  # a convention that fixes the turn, as labels often have
        copies = tk.nearest_rotation(labels @ diag(0, 0, 1e6) + p.mode)
    copies[:5], weights[:5] = math.nan, 0
    assert tk.calibration_test(p, copies, weights=weights, symmetry=symmetry).pvalue > 0.001
    assert tk.calibration_test(p, copies, weights=weights, guards=False).pvalue == 0.001


def test_calibration_names_what_it_lacks():
    with pytest.raises(ValueError, match="one label each"):
        tk.calibration_test(tk.MatrixFisher(diag(1, 1, 1)), rotations(9))
    with pytest.raises(ValueError, match="at least 6 points, and target"):
        tk.calibration_test(predictions(3)(1), rotations(3))


def test_the_callback_logs_whether_a_network_is_calibrated():
    module = PoseModule(torch.nn.Linear(9, 9))
    torch.nn.init.eye_(module.backbone.weight), torch.nn.init.zeros_(module.backbone.bias)
    inputs = 20 * rotations(300).float().flatten(1)
    labels = module.loss.density(inputs).sample()
    runner = trainer(callbacks=[CalibrationCheck(250)])
    (right,) = runner.validate(module, loader(inputs, labels, batch_size=64), verbose=False)
    (wrong,) = runner.test(module, loader(3 * inputs, labels, batch_size=64), verbose=False)
    assert right["val_calibration_pvalue"] > 0.002 > wrong["test_calibration_pvalue"]


@pytest.mark.parametrize(("features", "chunk"), [(4, 20), (50, 30)])
def test_the_power_criterion_is_a_u_statistic_over_its_deviation(features, chunk):
    f, w = torch.randn(30, 1, features).double() + 0.5, torch.rand(30).double().softmax(0)
    moments = Moments.of(zip(w.split(chunk), f.split(chunk), strict=True))
    mean, shares = w @ f[:, 0], w[:, None] * f[:, 0]
    spread = shares - w[:, None] * mean
    assert_close(moments.variance[0], spread.square().sum())
    variance = 4 * (spread @ mean).square().sum() + 2 * (spread @ spread.T).square().sum()
    pairs = (shares @ shares.T).fill_diagonal_(0).sum()
    assert_close(moments.power(w.new_zeros(()))[0], pairs / variance.sqrt())
