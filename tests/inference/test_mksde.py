import json
import math

import geoopt
import numpy as np
import pytest
import torch
from scipy import optimize
from torch import nn
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_ksd as tk
from tests.families import FAMILIES, member, turned, vector
from tests.helpers import SIGMAS, binomial_margin, diag, rotations, z_scores
from tests.spaces import SPACES
from torch_ksd.data.files.sources import read_columns

FITTED = sorted(FAMILIES.keys() - {"product", "mixture", "Student-Fisher"})


def fit(p, x, **options):
    return tk.mksde(getattr(p, "family", type(p)), x, manifold=p.manifold, **options)


def test_the_authors_fit_to_the_drill_data_is_matched(shared):
    expected = json.loads((shared / "reference/drill_mksde.json").read_text())["wrist"]
    rows = np.genfromtxt(shared / "data/drill/drill.csv", delimiter=",", names=True, dtype=None)
    q = torch.tensor(np.stack([rows[f"Q{i}"] for i in range(1, 5)], -1))[rows["Joint"] == "Wrist"]
    x, kernel = tk.quaternion_to_matrix(q[q.isfinite().all(-1)], "wxyz"), tk.GaussianKernel(1.0)
    result = tk.mksde(tk.MatrixFisher, x, kernel=kernel)
    eigenvalues = torch.linalg.eigvalsh(tk.stein_gram(result.density, x, kernel) / len(x))
    found = {
        "F": result.density.F,
        "v_statistic_at_identity": math.e**3 * tk.ksd_squared(tk.MatrixFisher(diag(1, 1, 1)), x),
        "v_statistic_at_fit": math.e**3 * result.ksd_squared,
        "top_eigenvalues_of_gram_over_n": math.e**3 * eigenvalues.flip(0)[:3],
    }
    assert len(x) == expected["n"]
    for name, value in found.items():
        assert_close(value, torch.tensor(expected[name], dtype=torch.float64), atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", FITTED)
@pytest.mark.sampled(5)
def test_the_truth_is_in_the_confidence_region_and_a_wrong_density_is_not(name):
    p = member(name, 4.0)
    result = fit(p, p.sample(600))
    assert result.converged
    assert result.confidence_level(p) < 1 - 1e-5 < result.confidence_level(member(name, 12.0))
    assert all(error.isfinite().all() for error in result.standard_errors.values())


@pytest.mark.parametrize("kernel", [tk.GaussianKernel(0.7), tk.IMQKernel()], ids=repr)
@pytest.mark.parametrize("name", [name for name in SPACES if "tall" not in name])
def test_the_closed_form_makes_the_statistic_stationary_on_every_space(name, kernel):
    space = SPACES[name]
    x, weights = space.points(2, 30), torch.rand(2, 30).double()
    mixing = torch.randn(space.fields.embed(x).shape[-1], 3).double()
    family = tk.ExponentialFamily(
        space.manifold,
        lambda x: (space.fields.embed(x) @ mixing / 2).sin(),
        space.density().unnormalized_log_prob,
    )
    result = tk.mksde(family, x, weights, kernel=kernel)
    theta = result.density.theta.requires_grad_()
    value = tk.ksd_squared(family(theta), x, weights, kernel)
    assert_close(result.ksd_squared, value)
    assert torch.autograd.grad(value.sum(), theta)[0].abs().max() < 1e-9


@pytest.mark.parametrize(
    "name", ["normal on SO3", "normal on SPD", "Cayley on SO3", "sine model", "Student-Fisher"]
)
@pytest.mark.sampled(2)
def test_no_nearby_member_beats_the_iterative_fit(name):
    p, kernel = member(name, 4.0), tk.GaussianKernel(1e5 if "SPD" in name else 0.5)
    x = p.sample(300)
    result = fit(p, x, kernel=kernel)
    assert_close(result.ksd_squared, tk.ksd_squared(result.density, x, kernel=kernel))
    for _ in range(5):
        nearby = fit(p, x, weights=1 + 0.3 * torch.rand(300), kernel=kernel).density
        assert tk.ksd_squared(nearby, x, kernel=kernel) > result.ksd_squared


@pytest.mark.parametrize("name", [name for name in FITTED if "Bingham on S" in name])
@pytest.mark.sampled(2)
def test_a_bilinear_family_fits_its_sample_better_than_the_truth_does(name):
    p, kernel = member(name, 2.0), tk.GaussianKernel()
    x = p.sample(400)
    assert fit(p, x, kernel=kernel).ksd_squared < tk.ksd_squared(p, x, kernel=kernel)


def test_the_fit_is_differentiable_in_points_weights_and_width():
    def value(x, weights, tau):
        return tk.mksde(tk.VonMisesFisher, x, weights, kernel=tk.GaussianKernel(tau)).density.theta

    x = tk.VonMisesFisher(vector(3, 0, 0)).sample(8)
    inputs = [t.double().requires_grad_() for t in (x, torch.rand(8) + 0.5, torch.tensor(0.5))]
    assert gradcheck(value, inputs, fast_mode=True)
    assert gradcheck(lambda x: tk.mksde(tk.Bingham, x).density.A, inputs[0], fast_mode=True)


@pytest.mark.parametrize("name", ["Fisher on SO3", "pose", "Wishart", "normal on a sphere"])
def test_batches_agree_with_loops_and_keep_the_dtype(name):
    p = member(name, 4.0)
    x = p.sample((2, 1, 80)).float()
    batched, single = fit(p, x), fit(p, x[1, 0])
    assert batched.density.batch_shape == batched.effective_size.shape == (2, 1)
    assert batched.density.dtype == batched.covariance.dtype == torch.float32
    assert_close(
        batched.density.score(x)[1, 0], single.density.score(x[1, 0]), atol=1e-2, rtol=1e-3
    )
    assert_close(
        batched.covariance[1, 0], single.covariance, rtol=0, atol=0.01 * single.covariance.max()
    )


@pytest.mark.parametrize("name", ["Fisher on SO3", "Gaussian", "Cayley on SO3"])
@pytest.mark.sampled(2)
def test_standard_errors_are_the_spread_of_repeated_fits(name):
    p, trials = member(name, 4.0), 80
    result = fit(p, p.sample((trials, 300)))
    for key, errors in result.standard_errors.items():
        ratio = getattr(result.density, key).std(0) / errors.square().mean(0).sqrt()
        assert (ratio - 1).abs().max() < SIGMAS / math.sqrt(2 * trials)
    covered = (result.confidence_level(p) <= 0.95).double().mean()
    assert abs(covered - 0.95) < binomial_margin(0.95, trials)


def test_standard_errors_hold_for_a_wrong_family_and_importance_weights():
    x = tk.Uniform(tk.Torus(), (1,), dtype=torch.float64).sample((300, 500))
    result = tk.mksde(
        tk.VonMises, x, log_weights=(x.cos() + (2 * x).sin())[..., 0], kernel=tk.GaussianKernel()
    )
    ratio = result.density.kappa.std() / result.standard_errors["kappa"].square().mean().sqrt()
    assert abs(ratio - 1) < SIGMAS / math.sqrt(600)
    assert (result.effective_size < 350).all()


def test_linear_time_gives_the_exact_fit_to_a_fraction_of_its_standard_error():
    x = tk.MatrixFisher(turned(25, 5, 1)).sample(5000)
    exact, quick = (tk.mksde(tk.MatrixFisher, x, method=m) for m in ("tiled", "linear"))
    assert ((exact.density.F - quick.density.F).abs() < 0.05 * exact.standard_errors["F"]).all()
    assert_close(quick.standard_errors, exact.standard_errors, rtol=0.02, atol=0)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("name", ["Wishart", "normal on SPD", "Gaussian"])
def test_the_fit_follows_the_unit(name, unit):
    p = member(name, 4.0)
    x = p.sample(100)
    assert_close(fit(p, unit * x).density.mode / unit, fit(p, x).density.mode, rtol=1e-4, atol=1e-9)


def test_what_no_sample_can_identify_has_least_norm():
    x = member("Bingham", 4.0).sample(200)
    assert tk.mksde(tk.Bingham, x).density.A.trace().abs() < 1e-9
    twice = tk.ExponentialFamily(
        geoopt.Sphere(), lambda x: x[..., [0, 0, 1]] ** 2 * vector(1, 2, 0)
    )
    theta = tk.mksde(twice, x).density.theta
    assert_close(theta, theta[0] * vector(1, 2, 0))


@pytest.mark.parametrize(
    "name", ["Fisher on SO3", "Bingham", "Gaussian", "Wishart", "normal on SO3"]
)
@pytest.mark.parametrize("rows", [[0], [0] * 50])
def test_too_few_or_identical_points_are_refused(name, rows):
    p = member(name, 4.0)
    with pytest.raises(tk.IdentificationError):
        fit(p, p.sample(1)[rows])


def test_standard_errors_need_more_points_than_parameters():
    p = member("Fisher on SO3", 4.0)
    x = p.sample(10)
    assert fit(p, x).standard_errors["F"].min() > 0
    for result in fit(p, x[:9]), tk.mksde(type(p), x, torch.arange(10.0)):
        with pytest.raises(tk.IdentificationError, match=r"9 parameters .* got 9"):
            _ = result.standard_errors
        with pytest.raises(tk.IdentificationError, match=r"9 parameters .* got 9"):
            result.confidence_level(p)


class Energy(nn.Module):
    def __init__(self):
        super().__init__()
        self.mode = geoopt.ManifoldParameter(tk.SO(3).origin(3, 3, dtype=torch.float64))
        self.kappa = nn.Parameter(torch.ones((), dtype=torch.float64))

    def forward(self, x):
        return self.kappa * (self.mode * x).sum((-2, -1))


def test_a_module_with_a_manifold_parameter_reaches_the_minimum():
    p = tk.MatrixFisher(6 * tk.SO(3).expmap(diag(1, 1, 1), torch.randn(3, 3).double()))
    module = Energy()
    kernel = tk.GaussianKernel(0.5)
    x = p.sample(300)
    result = tk.mksde(module, x, manifold=tk.SO(3), kernel=kernel)

    def value(v):
        mode = tk.killing_fields(tk.SO(3)).flow(p.mode, torch.tensor(v[:3]))
        return tk.ksd_squared(tk.MatrixFisher(v[3] * mode), x, kernel=kernel).item()

    assert result.converged
    assert result.ksd_squared.item() == pytest.approx(
        optimize.minimize(value, [0, 0, 0, 6.0]).fun, rel=1e-3
    )
    tk.SO(3).assert_check_point_on_manifold(result.density.module.mode)
    assert module.kappa == 1


@pytest.mark.parametrize("scale", [1.0, 300.0])
def test_projecting_a_product_of_fisher_densities_adds_their_parameters(scale):
    F = scale * torch.stack([turned(2, 1, 1), turned(1, 1, 0.5)])
    q = tk.Density(tk.SO(3), lambda x: (F.sum(0) * x).sum((-2, -1)), mode=diag(1, 1, 1))
    result = tk.project(q, tk.MatrixFisher, 2000)
    assert result.effective_size > 100
    assert result.confidence_level(tk.MatrixFisher(F.sum(0))) < 1 - 1e-5


@pytest.mark.parametrize(
    ("group", "declination", "inclination", "k"),
    [("normal", 16.3, -80.8, 26.0), ("reversed", 186.8, 77.7, 27.2)],
)
def test_palaeomagnetic_means_agree_with_the_published_ones(
    shared, group, declination, inclination, k
):
    def directions(dec, inc):
        dec, inc = torch.deg2rad(dec), torch.deg2rad(inc)
        return torch.stack([inc.cos() * dec.cos(), inc.cos() * dec.sin(), inc.sin()], -1)

    path = shared / "data/palaeomagnetism/mcmurdo_sites.csv"
    chosen = np.genfromtxt(path, delimiter=",", names=True, dtype=None)["group"] == group
    result = tk.mksde(
        tk.VonMisesFisher, directions(*read_columns(path, ["dec", "inc"])[0][chosen].T)
    )
    published = tk.VonMisesFisher(k * directions(*vector(declination, inclination)))
    assert result.confidence_level(published) < 0.95


def test_fits_are_nearly_unbiased():
    F = turned(25, 5, 1)
    assert (
        z_scores(
            tk.mksde(tk.MatrixFisher, tk.MatrixFisher(F).sample((30, 1000))).density.F, F
        ).max()
        < SIGMAS
    )


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.slow
def test_debiasing_removes_the_pull_towards_flat_densities(debias):
    A, kernel = diag(4, 2, 0, -2, -4), tk.GaussianKernel(4.0)
    x = tk.Bingham(A).sample((60, 250))
    result = tk.mksde(tk.Bingham, x, kernel=kernel, debias=debias)
    assert (z_scores(result.density.A, A).max() < SIGMAS) == debias
    covered = (result.confidence_level(tk.Bingham(A)) <= 0.95).double().mean()
    assert abs(covered - 0.95) < binomial_margin(0.95, 60)


def test_poses_with_scattered_rotations_are_fitted_about_as_well_as_by_moments():
    p = member("pose", 0.5)
    x = p.sample((20, 300))
    moments = torch.stack([t.T.cov().inverse() for t in x[..., :3, 3]])
    fitted = fit(p, x).density.translation.precision
    assert (fitted - p.translation.precision).norm() < 1.25 * (
        moments - p.translation.precision
    ).norm()


def test_bad_calls_are_named():
    with pytest.raises(ValueError, match="needs manifold="):
        tk.mksde(tk.RiemannianNormal, rotations(9))
    with pytest.raises(TypeError, match="family must be"):
        tk.mksde("fisher", rotations(9))
    with pytest.raises(ValueError, match="is on the"):
        tk.mksde(tk.MatrixFisher, rotations(9), manifold=tk.Grassmann())


def test_projecting_through_a_proposal_divides_it_out():
    q, proposal = tk.VonMisesFisher(vector(4, 0, 0)), tk.VonMisesFisher(vector(2, 1, 0))
    assert tk.project(q, tk.VonMisesFisher, 1000, proposal).confidence_level(q) < 1 - 1e-5


@pytest.mark.parametrize("family", [tk.VonMisesFisher, tk.Bingham, Energy()])
def test_a_fit_states_the_width_at_which_its_statistic_is_taken(family):
    manifold = tk.SO(3) if isinstance(family, Energy) else geoopt.Sphere()
    p = tk.MatrixFisher(diag(3, 2, 1)) if isinstance(family, Energy) else tk.Bingham(diag(3, 1, 0))
    x = p.sample(60)
    fit = tk.mksde(family, x, manifold=manifold)
    again = tk.ksd_squared(
        fit.density, x.to(fit.density.dtype), kernel=tk.GaussianKernel(fit.tau.item())
    )
    assert fit.ksd_squared.item() == pytest.approx(again.item(), rel=1e-3)
