"""What a score cannot see: the height of the density, in the loss's value and in fits."""

import math
import warnings

import geoopt
import mpmath
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torch_ksd as tk
from tests.families import FAMILIES, member, vector
from tests.helpers import SIGMAS, diag, fisher_family, rotations, z_scores
from tests.nn.test_heads import HEADS, batch, make


def confident_outputs(name, size):
    """Outputs whose densities are about 2° wide, or as tight as the head's outputs go."""
    return batch(name, size, 3.0 if name in ("vector", "SE2", "SE3") else 500.0)[0]


@pytest.mark.parametrize("name", sorted(HEADS.keys() - {"frame"}))
def test_the_value_follows_the_likelihood_however_far_off_the_label(name):
    loss, output = make(name, reduction="none"), confident_outputs(name, 200)
    p = loss.density(output)
    labels = torch.cat([p.sample()[:100], p.sample()[:100]])  # the second half are of other items
    value, nll = loss(output, labels), -p.log_prob(labels)
    assert stats.spearmanr(value[100:], nll[100:]).statistic > 0.99
    assert value[:100].mean() < value[100:].mean()
    assert ((value - nll) - (value - nll).median()).abs().median() < 0.5


@pytest.mark.parametrize("family", [tk.MatrixFisher, fisher_family])
def test_a_prediction_that_is_half_a_turn_off_has_the_worst_value(family):
    loss, labels = tk.KSDLoss(family, tk.SO(3)), rotations(50)
    turns = [tk.SO(3).expmap(diag(1, 1, 1), a * diag(-1, 1, 0)[:, [1, 0, 2]]) for a in range(4)]
    values = torch.stack([loss(1600 * labels @ turn, labels) for turn in turns])
    nll = [-tk.MatrixFisher(1600 * labels @ turn).log_prob(labels).mean() for turn in turns]
    assert_close(values - values[0], torch.stack(nll) - nll[0], atol=0.1, rtol=1e-3)


@pytest.mark.parametrize(("kappa", "n"), [(50, 50), (200, 300), (1000, 2000)])
def test_fisher_bingham_fits_of_tight_clusters_have_their_mode_among_the_data(kappa, n):
    x = tk.VonMisesFisher(vector(0, 0, kappa)).sample((40, n))
    fit = tk.mksde(tk.FisherBingham, x)
    assert (fit.density.mode[:, 2] > x[..., 2].median(-1).values).all()
    assert 0 < fit.restricted.sum() < 40
    assert (fit.density.sample(200)[..., 2] > 0).double().mean() > 0.999
    overfit = 2 * 8 / n  # twice the parameters, for each point
    assert (fit.density.kappa / kappa).log().mean().abs() < overfit + SIGMAS / (40 * n) ** 0.5


def test_matrix_fisher_bingham_fits_of_tight_clusters_have_their_mode_among_the_data():
    x = tk.MatrixFisher(100 * diag(1, 1, 1)).sample((4, 100))
    with warnings.catch_warnings(action="ignore"):  # that so flat a valley takes many steps
        fit = tk.mksde(tk.MatrixFisherBingham, x, manifold=tk.SO(3))
    assert fit.restricted.any()
    elsewhere = fit.density.unnormalized_log_prob(rotations(4, 2000)).amax(-1)
    assert (elsewhere < fit.density.unnormalized_log_prob(x).amax(-1) + 1).all()


def test_kents_parameters_are_those_of_his_density():
    frame = rotations()
    kent = tk.FisherBingham(30 * frame @ diag(0, 1, -1) @ frame.T, 100 * frame[:, 0])
    assert_close(torch.stack([kent.kappa, kent.beta]), vector(100, 30))
    fit = tk.mksde(tk.FisherBingham, kent.sample((60, 1000))).density
    assert z_scores(fit.beta / fit.kappa, 0.3) < SIGMAS


@pytest.mark.parametrize("family", [tk.VonMisesFisher, tk.RiemannianNormal, tk.FisherBingham])
@pytest.mark.parametrize("degrees", [90, 150, 180])
def test_a_fit_to_two_clusters_has_mass_at_them_or_says_that_it_has_none(family, degrees):
    other = vector(math.sin(math.radians(degrees)), 0, math.cos(math.radians(degrees)))
    x = tk.VonMisesFisher(200 * torch.stack([vector(0, 0, 1), other])).sample(100).flatten(0, 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        p = tk.mksde(family, x, manifold=geoopt.Sphere()).density
    heights, drawn = p.unnormalized_log_prob(x), p.unnormalized_log_prob(p.sample(5000))
    warned = any("almost no mass" in str(each.message) for each in caught)
    assert warned == bool(heights.quantile(0.34) < drawn.min())


def test_a_fit_that_leaves_half_of_the_data_without_mass_warns():
    x = tk.VonMisesFisher(vector(0, 0, 200)).sample(200)
    x[:80] *= -1
    with pytest.warns(UserWarning, match="almost no mass.*ksd_em"):
        tk.mksde(tk.VonMisesFisher, x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [2, 3, 10, 512])
@pytest.mark.parametrize("kappa", [0, 1e-8, 1, 300, 1e6, 2e9, 1e12])
def test_the_von_mises_fisher_normaliser_at_every_concentration(kappa, size, dtype):
    mode, order = torch.eye(size, dtype=dtype)[0], mpmath.mpf(size) / 2 - 1
    expected = 0.0
    if kappa > 0:
        with mpmath.workdps(40):
            mean = mpmath.gamma(order + 1) * (2 / mpmath.mpf(kappa)) ** order
            expected = float(kappa - mpmath.log(mean * mpmath.besseli(order, kappa)))
    found = tk.VonMisesFisher(kappa * mode).log_prob(mode)
    assert found.dtype == dtype
    assert found.item() == pytest.approx(expected, rel=1e-5, abs=1e-3)


EXACT = [name for name in FAMILIES if member(name, 1.0).exactly_normalised]


@pytest.mark.parametrize("name", sorted(set(EXACT) - {"Student-Fisher"}))
def test_a_tight_density_gains_half_a_nat_a_dimension_with_each_e_fold(name):
    """That is the Gaussian limit, so any error that grows with the concentration shows."""
    heights = []
    for k in (1e6, 1e9, 1e12):
        p = member(name, k)
        parts = p.components if isinstance(p, tk.Mixture) else [p]
        heights.append(p.log_prob(parts[0].mode).item())
    steps = [2 * (heights[i + 1] - heights[i]) / math.log(1000) for i in (0, 1)]
    assert steps == pytest.approx([round(steps[0])] * 2, abs=0.01)
    assert steps[0] > 0.5


@pytest.mark.parametrize("name", ["Bingham", "Fisher on SO4", "Fisher on Stiefel", "sine model"])
def test_densities_integrate_to_one_over_uniform_points(name):
    p = member(name, 1.5)
    x = tk.Uniform(p.manifold, p.point_shape, dtype=torch.float64).sample(100_000)
    values = p.log_prob(x).exp()
    assert abs(values.mean() - 1) < SIGMAS * values.std() / len(x) ** 0.5 + 0.01
