import math

import geoopt
import pytest
import torch
from scipy import stats

import torch_ksd as tk
from tests.families import frame, member, vector
from tests.helpers import SIGMAS, diag, z_scores
from tests.spaces import AFFINE
from torch_ksd.distributions.sampling.rejection import NoExactSampler


def opaque(p):
    """`p` as a user would give it: a function, with no sampler of its own."""
    return tk.Density(p.manifold, p.unnormalized_log_prob, mode=p.mode)


@pytest.mark.parametrize("name", ["Fisher on SO3", "Wishart", "pose", "product", "Gaussian"])
@pytest.mark.parametrize("concentration", [0.0, 1e4])
@pytest.mark.sampled(3)
def test_chains_agree_with_exact_draws_and_say_so(name, concentration):
    p = member(name, concentration)
    result = tk.mcmc(opaque(p), 2000)
    exact = p.sample(2000)
    for statistic in (p.unnormalized_log_prob, lambda x: p.fields.embed(x)[:, 1]):
        assert stats.ks_2samp(statistic(result.points), statistic(exact)).pvalue > 1e-4
    assert result.acceptance > 0.6
    assert result.r_hat < 1.2
    assert result.effective_size > 1200


def test_a_stiff_and_a_flat_direction_mix_together():
    p = tk.MatrixFisher(diag(1e4, 1, 0.5))
    x = opaque(p).sample(2000)
    assert stats.ks_2samp(x[:, 1, 1], p.sample(2000)[:, 1, 1]).pvalue > 1e-4


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_length_need_not_be_known(unit):
    x = opaque(tk.Gaussian(vector(0, 0), diag(unit**2, 1))).sample(2000)
    assert stats.kstest(x[:, 0] / unit, "norm").pvalue > 1e-4
    assert stats.kstest(x[:, 1], "norm").pvalue > 1e-4


def test_tempering_weighs_separated_modes_and_the_diagnostics_see_them():
    parts = [tk.VonMisesFisher(vector(0, 0, 1000)), tk.VonMisesFisher(vector(0, 0, -100))]
    p = tk.Mixture(parts, [0.3, 0.7])
    result = tk.mcmc(opaque(p), 4096, chains=2048, warmup=5)
    # Each of some 15 resamplings adds a quarter of the binomial variance, or twice that in logs.
    assert abs((result.points[:, 2] > 0).double().mean() - 0.3) < SIGMAS * math.sqrt(
        5 * 0.21 / 2048
    )
    assert abs(result.log_normalizer) < SIGMAS * math.sqrt(15 * 0.25 / 2048)
    assert result.r_hat > 2
    assert result.effective_size < 2200
    with pytest.warns(UserWarning, match="stay in different places"):
        opaque(p).sample(10)


@pytest.mark.slow
def test_the_modular_term_makes_draws_and_scores_right_on_ax_plus_b():
    # With respect to the left Haar measure da db/a², log a and b are standard normal.
    def log_prob(x):
        log_a = x[..., 0, 0].log()
        return log_a - (log_a.square() + x[..., 0, 1].square()) / 2

    p = tk.Density(AFFINE, log_prob, mode=diag(math.e, 1))
    x = p.sample(2000)
    assert stats.kstest(x[:, 0, 0].log(), "norm").pvalue > 1e-4
    assert stats.kstest(x[:, 0, 1], "norm").pvalue > 1e-4
    exact = torch.zeros(300, 40, 2, 2).double() + diag(0, 1)
    exact[..., 0, :] = torch.randn(300, 40, 2).double()
    exact[..., 0, 0].exp_()
    p = tk.Density(AFFINE, log_prob)
    assert z_scores(tk.ksd_squared(p, exact, kernel=tk.IMQKernel(), statistic="U")) < SIGMAS
    assert z_scores(p.score(exact).flatten(0, 1)).max() < SIGMAS


@pytest.mark.slow
def test_large_spheres_and_frames_are_sampled_along_geodesics():
    p = tk.VonMisesFisher(300 * frame(512, 1)[:, 0])
    x = tk.mcmc(p, 256, p.mode, chains=128).points
    assert stats.ks_2samp(x @ p.mode, p.sample(2000) @ p.mode).pvalue > 1e-4
    p = tk.MatrixFisher(1e4 * frame(50, 10))  # where rejection is hopeless
    with pytest.raises(NoExactSampler):
        p.draw(100, None)
    x = tk.mcmc(p, 128, p.mode, chains=64, warmup=25).points
    drop = 2 * (p.unnormalized_log_prob(p.mode) - p.unnormalized_log_prob(x))
    assert z_scores(drop, 445) < SIGMAS


def test_a_sampler_that_cannot_start_says_why():
    with pytest.raises(ValueError, match="pass initial"):
        tk.Density(geoopt.Euclidean(ndim=1), lambda x: -x.square().sum(-1)).sample(5)
    with pytest.raises(ValueError, match="point_shape"):
        tk.Density(geoopt.Sphere(), lambda x: x[..., 0]).sample(5)
    with pytest.raises(ValueError, match="not finite"):
        tk.mcmc(tk.Density(tk.Torus(), lambda x: x[..., 0].log()), 5, vector(-1))
