import math
from functools import partial

import geoopt
import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torch_ksd as tk
from tests.families import member
from tests.helpers import binomial_margin, diag, rotations
from tests.inference.test_mksde import Energy
from tests.spaces import SPACES
from torch_ksd.inference.gof.resampling import Signs, autocorrelation_time
from torch_ksd.stein.dense import SteinKernel
from torch_ksd.stein.operators import operator_gram
from torch_ksd.stein.sample import read_sample

FIVE = ["Fisher on SO3", "von Mises-Fisher", "von Mises", "Fisher on Stiefel", "pose"]
OPTIONS = [
    {"null": "spectral"},
    {"order": 0},
    {"order": 2},
    {"chart": True},
    {"width": "split"},
    {"width": "aggregate"},
]


def assert_uniform(pvalues):
    for level in (0.05, 0.5):
        assert abs((pvalues <= level).double().mean() - level) < binomial_margin(
            level, len(pvalues)
        )


def test_a_density_that_vanishes_on_a_boundary_needs_no_correction():
    """x_3⁴ on the upper hemisphere, where x_3⁵ is uniform."""
    height, around = torch.rand(2, 200, 100, 1, dtype=torch.float64) ** torch.tensor([0.2, 1]).view(
        2, 1, 1, 1
    )
    ring = torch.cat([(2 * math.pi * around).cos(), (2 * math.pi * around).sin()], -1)
    x = torch.cat([(1 - height**2).sqrt() * ring, height], -1)
    p = tk.Density(geoopt.Sphere(), lambda x: 4 * x[..., 2].log())
    assert_uniform(tk.gof_test(p, x, resamples=199).pvalue)


def autoregressive(trials, n, rho):
    x = torch.randn(trials, n, 2, dtype=torch.float64)
    for i in range(1, n):
        x[:, i] = rho * x[:, i - 1] + math.sqrt(1 - rho**2) * x[:, i]
    return x


NORMAL = tk.Gaussian(diag(0, 0)[0], diag(1, 1))


@pytest.mark.parametrize("concentration", [1.0, 100.0])
@pytest.mark.parametrize("name", FIVE)
@pytest.mark.sampled(5)
def test_the_default_tests_hold_their_level(name, concentration):
    p = member(name, concentration)
    x = p.sample((120, 100))
    assert_uniform(tk.gof_test(p, x, resamples=199).pvalue)
    assert_uniform(tk.composite_test(type(p), x, resamples=199).pvalue)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_each_option_holds_its_level_and_has_power(options):
    p = member("Fisher on SO3", 4.0)
    assert_uniform(tk.gof_test(p, p.sample((200, 50)), resamples=199, **options).pvalue)
    wrong = member("Fisher on SO3", 1.0).sample((5, 300))
    assert tk.gof_test(p, wrong, resamples=199, **options).pvalue.median() <= 0.02


@pytest.mark.parametrize("name", [name for name in SPACES if "tall" not in name])
def test_the_statistic_is_the_discrepancy_on_every_space(name):
    space, kernel, weights = SPACES[name], tk.IMQKernel(), 1 + torch.rand(20).double()
    p, x = space.density(), space.points(2, 20)
    for statistic, null in [("V", "wild"), ("U", "wild"), ("U", "spectral")]:
        result = tk.gof_test(p, x, weights=weights, kernel=kernel, statistic=statistic, null=null)
        assert_close(result.statistic, tk.ksd_squared(p, x, weights, kernel, statistic))
    assert 0 < tk.finite_set_test(p, x[0], 2, resamples=9).pvalue <= 1


def test_tiles_give_the_forms_and_the_power_criterion_of_the_whole_matrix():
    p, n = member("Fisher on SO3", 1.0), 700
    x, signs = rotations(1, n), torch.randn(n, 3).double()
    sample, stein = read_sample(p, x, torch.full((n,), 1 / n).double()), SteinKernel(p.fields, None)
    gram = operator_gram(stein, sample, x.new_ones(1, 1)).sharpened(x.new_tensor([[3.0]]))
    H = tk.stein_gram(p, x[0], tk.GaussianKernel(3.0)) / n**2
    assert_close(gram.forms(sample.weights, signs)[0][0, 0], (signs.T @ H @ signs).diagonal())
    H.fill_diagonal_(0)
    deviation = (4 * n * H.sum(1).var(correction=0) + 2 * H.square().sum()).sqrt()
    assert_close(gram.signal_to_noise(sample.weights)[0, 0], H.sum() / deviation)


@pytest.mark.parametrize("width", ["split", "aggregate"])
def test_a_chosen_width_sees_ripples_that_the_default_misses(width):
    p, x = tk.Uniform(tk.Torus()), tk.VonMises(0.0, 1.5).sample((9, 300))
    x = (x + 2 * math.pi * torch.randint(7, x.shape)) / 7
    result = tk.gof_test(p, x, width=width, resamples=199)
    assert result.pvalue.median() <= 0.02 < tk.gof_test(p, x).pvalue.median()
    assert result.tau.median() > 4


def test_the_default_width_sees_a_wrong_shape_about_the_right_centre():
    A = 1 + diag(1, 1, 1)
    assert tk.gof_test(tk.Bingham(A), tk.Bingham(A + 1).sample((9, 200))).pvalue.median() < 0.005


def test_importance_weights_hold_the_level_and_absent_points_are_ignored():
    p, flat = member("von Mises-Fisher", 3.0), member("von Mises-Fisher", 1.5)
    x = flat.sample((200, 100))
    logs = p.unnormalized_log_prob(x) - flat.unnormalized_log_prob(x)
    x[:, 0], logs[:, 0] = math.nan, -math.inf
    assert_uniform(tk.gof_test(p, x, log_weights=logs, resamples=199).pvalue)
    assert tk.gof_test(p, x[:, 1:], resamples=199).pvalue.median() < 0.05


def test_dependent_signs_hold_the_level_where_plain_ones_do_not():
    x = autoregressive(60, 400, 0.6)
    plain, markov = (tk.gof_test(NORMAL, x, dependent=d, resamples=199) for d in (False, True))
    assert (plain.pvalue <= 0.05).double().mean() > 0.05 + binomial_margin(0.05, 60)
    assert_uniform(markov.pvalue)
    assert tk.gof_test(NORMAL, x[0] + 1, dependent=True).pvalue < 0.05
    with pytest.warns(UserWarning, match="worth only about"):
        tk.gof_test(NORMAL, autoregressive(1, 100, 0.98)[0], dependent=True)


def test_dependence_too_faint_to_be_seen_is_still_allowed_for():
    assert "flip at rate 0.05" in tk.gof_test(NORMAL, NORMAL.sample(500), dependent=True).method


def test_dependence_is_seen_through_gaps_and_in_any_column():
    x, weights = autoregressive(1, 600, 0.8)[0], torch.arange(600) % 2
    gapped = tk.gof_test(
        NORMAL, x.masked_fill(weights[:, None] == 0, math.nan), weights=weights, dependent=True
    )
    assert_close(gapped.effective_size, tk.gof_test(NORMAL, x[1::2], dependent=True).effective_size)
    assert (
        autocorrelation_time(
            torch.cat([torch.randn(600, 1), x[:, :1], torch.randn(600, 40)], -1)[None]
        )
        > 4
    )


def test_a_users_float32_function_takes_float64_points():
    x, mixing = member("von Mises-Fisher", 4.0).sample(60), torch.eye(5)
    family = tk.ExponentialFamily(geoopt.Sphere(), lambda x: x @ mixing)
    exact = tk.mksde(tk.VonMisesFisher, x, kernel=tk.IMQKernel()).density
    assert_close(
        tk.mksde(family, x, kernel=tk.IMQKernel()).density.theta, exact.theta, atol=1e-4, rtol=0
    )
    p = tk.Density(geoopt.Sphere(), lambda x: x @ exact.theta.float())
    assert_close(tk.gof_test(p, x).statistic, tk.gof_test(exact, x).statistic, atol=1e-6, rtol=0)


def test_the_autocorrelation_time_and_the_signs_are_those_of_theory():
    assert autocorrelation_time(autoregressive(1, 20_000, 0.8)).item() == pytest.approx(9, rel=0.3)
    signs = Signs(200, 0.1, 1.0, None).matrix(4100, torch.device("cpu"))
    flips = (signs[1:] != signs[:-1]).double()[:, 1:]
    assert (signs[:, 0] == 1).all()
    assert abs(flips.mean() - 0.1) < binomial_margin(0.1, flips.numel())
    assert flips[4095].mean() < 0.1 + binomial_margin(0.1, 200)  # where two chunks meet


def test_the_two_sample_test_is_scipys_permutation_test():
    x, y = torch.randn(6, 2).double(), torch.randn(7, 2).double() + 0.7
    K = torch.exp(torch.cdist(*[torch.cat([x, y])] * 2).square() / -2).numpy()

    def mmd(a, b):
        return K[np.ix_(a, a)].mean() + K[np.ix_(b, b)].mean() - 2 * K[np.ix_(a, b)].mean()

    exact = stats.permutation_test((np.arange(6), np.arange(6, 13)), mmd, alternative="greater")
    test = partial(tk.two_sample_test, geoopt.Euclidean(ndim=1), kernel=tk.GaussianKernel())
    statistic, pvalue = test(x, y, resamples=4999)
    assert statistic.item() == pytest.approx(exact.statistic)
    assert abs(pvalue - exact.pvalue) < binomial_margin(exact.pvalue, 5000) + 1 / 5000
    assert test(x * 0, y * 0).pvalue == test(x * 0, y * 0, width="aggregate").pvalue == 1


def test_correcting_for_the_fit_gives_power_that_the_printed_test_lacks():
    x = tk.Cayley(diag(1, 1, 1), 1.0).sample((15, 500))
    test = partial(tk.composite_test, tk.MatrixFisher)
    corrected, printed = test(x), test(x, null="uncorrected", kernel=tk.GaussianKernel())
    assert corrected.pvalue.median() < 0.01 < printed.pvalue.median()
    assert_close(corrected.density.F, tk.mksde(tk.MatrixFisher, x).density.F)
    assert_close(
        printed.statistic, tk.mksde(tk.MatrixFisher, x, kernel=tk.GaussianKernel()).ksd_squared
    )


@pytest.mark.parametrize("name", ["Bingham", "Wishart", "sine model", "normal on a sphere"])
@pytest.mark.sampled(3)
def test_the_correction_holds_for_other_families(name):
    p = member(name, 4.0)
    assert_uniform(
        tk.composite_test(type(p), p.sample((80, 100)), manifold=p.manifold, resamples=99).pvalue
    )


def test_the_parametric_bootstrap_holds_its_level_and_takes_a_module():
    p = member("von Mises-Fisher", 4.0)
    result = tk.composite_test(type(p), p.sample((80, 30)), null="parametric", resamples=19)
    assert_uniform(result.pvalue)
    x = tk.MatrixFisher(diag(30, 1, 1)).sample(60)
    assert tk.composite_test(Energy(), x, manifold=tk.SO(3), resamples=3).pvalue == 0.25


@pytest.mark.slow
def test_a_mixture_passes_with_enough_components_and_fails_with_fewer():
    parts = [tk.VonMisesFisher(12 * mean) for mean in diag(1, 1, 1)]
    test = partial(tk.composite_test, tk.VonMisesFisher, components=2, resamples=99)
    samples = tk.Mixture(parts[:2], [0.3, 0.7]).sample((20, 150))
    assert_uniform(torch.stack([test(x).pvalue for x in samples]))
    assert test(tk.Mixture(parts).sample(300)).pvalue == 0.01


@pytest.mark.parametrize("mode", [torch.inference_mode, partial(torch.autocast, "cpu")])
def test_results_repeat_with_a_generator_in_any_mode(mode):
    p = tk.Density(tk.SO(3), lambda x: 3 * x[..., 0, 0])
    x, state = p.sample(40), torch.get_rng_state()
    tests = [
        partial(tk.gof_test, p, x, order=2, width="split"),
        partial(tk.composite_test, tk.MatrixFisher, x),
        partial(tk.finite_set_test, p, x),
    ]
    for test in tests:
        expected = test(generator=torch.Generator().manual_seed(1))
        with mode():
            result = test(generator=torch.Generator().manual_seed(1))
        assert result.pvalue.dtype == torch.float32
        assert_close(result.null_distribution, expected.null_distribution, rtol=0.05, atol=0)
    assert torch.equal(state, torch.get_rng_state())


def test_a_result_unpacks_prints_and_is_never_zero():
    result = tk.gof_test(tk.MatrixFisher(diag(50, 50, 50)), rotations(100), resamples=99)
    assert list(result) == [result.statistic, 0.01]
    assert "pvalue=0.01, effective_size=100, method='first-order KSD" in repr(result)


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        (0, {}, "at least 6 points"),
        (5, {}, "at least 6 points"),
        (9, {"weights": torch.tensor([99.0] + [1] * 8)}, "worth, only 1.17"),
        (9, {"flip_probability": 0.7}, "flip_probability"),
        (9, {"resamples": 0}, "resamples"),
        (9, {"null": "exact"}, "null must be"),
    ],
)
@pytest.mark.parametrize("composite", [False, True])
def test_bad_calls_are_named(n, options, message, composite):
    test, p = (
        (tk.composite_test, tk.MatrixFisher) if composite else (tk.gof_test, tk.Uniform(tk.SO(3)))
    )
    with pytest.raises(ValueError, match=message):
        test(p, rotations(9)[:n], **options)
