"""The default kernels on samples that are thin, or have modes far apart."""

import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.families import turned, vector
from tests.helpers import diag, rotations
from tests.inference.test_gof import assert_uniform
from tests.inference.test_mksde import fit
from tests.spaces import SPD


def ground():
    return tk.Gaussian(vector(5e6, 0, 0), turned(1e6, 1e4, 1))


THIN = {
    "heading": lambda: tk.MatrixFisher(rotations() @ diag(1e4, 1, 0)),
    "quaternions": lambda: tk.Bingham(-diag(0, 1e3, 1e3, 1e3)),
    "girdle": lambda: tk.Bingham(-turned(0, 1, 1e3)),
    "ground": ground,
    "vehicle": lambda: tk.RotationTranslation(tk.MatrixFisher(diag(0, 1, 1e3)), ground()),
    "wishart": lambda: tk.Wishart(5.0, turned(1e-4, 1, 1e4)),
}
ALSO_FITTED = {
    "normal on SPD": lambda: tk.RiemannianNormal(SPD, turned(0.01, 1, 100), 0.3),
    "two sharp modes": lambda: tk.BivariateVonMises(vector(0, 0), vector(200, 200), 600.0),
    "four sharp modes": lambda: tk.MatrixBingham(diag(20, 10, 0), diag(20, 10)),
}


def assert_as_good_as_a_likelihood(q, p, x):
    """For the MLE, n times the variance of the error in log p is χ², here of at most 18 degrees."""
    assert len(x) * (q.unnormalized_log_prob(x) - p.unnormalized_log_prob(x)).var() < 60


@pytest.mark.parametrize("name", THIN | ALSO_FITTED)
def test_the_default_fit_finds_the_narrow_directions(name):
    p = (THIN | ALSO_FITTED)[name]()
    x = p.sample(500)
    result = fit(p, x)
    assert_as_good_as_a_likelihood(result.density, p, x)
    assert result.confidence_level(p) < 1 - 1e-5


@pytest.mark.parametrize(("method", "n"), [("auto", 1000), ("linear", 5000)])
def test_so_does_that_of_a_users_family(method, n):
    p = THIN["heading"]()
    x, family = p.sample(n), tk.ExponentialFamily(tk.SO(3), lambda x: x.flatten(-2))
    ratio = tk.mksde(family, x, method=method).density.theta.norm() / p.F.norm()
    assert abs(ratio - 1) < 5 / n**0.5


def test_the_default_fit_of_a_gaussian_is_the_samples_moments():
    x = ground().sample(4)
    q = tk.mksde(tk.Gaussian, x).density
    assert_close(q.mean, x.mean(0), atol=1e-3, rtol=0)
    assert_close(q.covariance, x.T.cov(correction=0), atol=1e-2, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_neither_the_fit_nor_the_test_of_poses_depends_on_the_unit(unit):
    x = THIN["vehicle"]().sample(200)
    y = tk.make_pose(x[:, :3, :3], unit * x[:, :3, 3])
    a, b = (
        tk.composite_test(tk.RotationTranslation, each, torch.manual_seed(0)) for each in (x, y)
    )
    assert_close(
        b.density.translation.covariance / unit**2,
        a.density.translation.covariance,
        rtol=1e-4,
        atol=0,
    )
    assert_close(b.pvalue, a.pvalue, atol=0.01, rtol=0)


def test_the_default_fit_of_a_direction_is_score_matchings_closed_form():
    """Mardia, Kent and Laha's θ = (N − 1) (I − E xxᵀ)⁻¹ E x."""
    x = tk.VonMisesFisher(vector(3, 1, 0, 0)).sample(50)
    expected = 3 * torch.linalg.solve(torch.eye(4) - x.T @ x / 50, x.mean(0))
    assert_close(tk.mksde(tk.VonMisesFisher, x).density.theta, expected)


@pytest.mark.parametrize("name", THIN)
@pytest.mark.sampled(3)
def test_the_default_tests_keep_their_level_and_see_a_wrong_width(name):
    p = THIN[name]()
    x = p.sample((60, 150))
    sharper = tk.Density(p.manifold, lambda x: 3 * p.unnormalized_log_prob(x))
    assert_uniform(tk.gof_test(p, x, resamples=99).pvalue)
    assert_uniform(tk.composite_test(type(p), x, resamples=99).pvalue)
    assert (tk.gof_test(sharper, x[:10], resamples=99).pvalue <= 0.05).sum() >= 8


def test_the_composite_test_sees_a_wrong_shape_in_either_direction():
    x = torch.randn(2, 400, 2, dtype=torch.float64)
    x[0, :, 0], x[1, :, 1] = torch.empty(2, 400, dtype=torch.float64).exponential_()
    assert (tk.composite_test(tk.Gaussian, x * vector(1, 1000)).pvalue < 0.01).all()


def test_a_thin_sample_leaves_the_others_of_its_batch_as_they_were():
    p = tk.Density(geoopt.Euclidean(ndim=1), lambda x: x.square().sum(-1) / -2)
    x = torch.randn(2, 100, 2, dtype=torch.float64) * torch.tensor([[[1, 1]], [[1, 1e-3]]])
    alone = torch.stack([tk.gof_test(p, each).statistic for each in x])
    assert_close(tk.gof_test(p, x).statistic, alone)
