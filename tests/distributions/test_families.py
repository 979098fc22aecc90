"""What every family must satisfy, and each sampler against something independent."""

import math
from functools import cache

import geoopt
import numpy as np
import pytest
import torch
from scipy import integrate, linalg, special, stats
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_ksd as tk
from tests.families import FAMILIES, frame, member, turned, vector
from tests.helpers import SIGMAS, binomial_margin, diag, rotations, z_scores
from tests.spaces import AFFINE, SPACES, SPD
from torch_ksd.distributions.parametric import rebuilt

COMPACT = [name for name in FAMILIES if member(name, 1.0).fields.compact]
LIMIT = 5.0  # of the largest of some hundred skewed z-scores


@cache
def draws(name, concentration):
    return member(name, concentration).sample(4000, torch.Generator().manual_seed(0))


def stein_z(p, x, sharp=False):
    """The largest z-score of K_l f + f s_l, over f = 1, the coordinates of e, and their squares.

    `sharp` adds f = s_l, which sees the width of separated modes but must have light tails.
    """
    embedded, scores = p.fields.embed(x).unsqueeze(-2), p.score(x).unsqueeze(-1)
    tangents, squares = p.fields.embedded_fields(x), embedded.square()
    values = [
        scores,
        tangents + scores * (embedded - embedded.mean(0)),
        2 * embedded * tangents + scores * (squares - squares.mean(0)),
    ]
    if sharp:
        ahead, behind = p.score(p.fields.neighbours(x, 1e-6)).chunk(2, 1)
        values.append((ahead - behind).diagonal(0, 1, 2)[..., None] / 2e-6 + scores.square())
    return z_scores(torch.cat(values, -1)).max()


def scipy_uniform(p, count):
    shape = p.point_shape
    if isinstance(p.manifold, tk.Torus):
        return torch.tensor(stats.uniform.rvs(0, 2 * math.pi, (count, *shape), random_state=0))
    if isinstance(p.manifold, geoopt.ProductManifold):
        parts = [scipy_uniform(part, count)[torch.randperm(count)] for part in p.parts]
        return torch.cat(parts, -1)
    q = torch.tensor(stats.special_ortho_group.rvs(shape[0], count, random_state=0))
    return q[..., 0] if len(shape) == 1 else q[..., : shape[1]]


@pytest.mark.parametrize("concentration", [1.0, 1e4])
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.sampled(3)
def test_steins_identity_holds_on_own_draws_and_fails_for_a_wrong_parameter(name, concentration):
    p, x = member(name, concentration), draws(name, concentration)
    assert stein_z(p, x, concentration > 1) < LIMIT
    assert stein_z(member(name, 2 * concentration), x, concentration > 1) > LIMIT


@pytest.mark.parametrize("concentration", [0.0, 1.0])
@pytest.mark.parametrize("name", COMPACT)
@pytest.mark.sampled(5)
def test_diffuse_draws_match_importance_sampling(name, concentration):
    p, x = member(name, concentration), draws(name, concentration)
    uniform = scipy_uniform(p, 30_000)
    weights = p.unnormalized_log_prob(uniform).softmax(0)[:, None]

    def features(x):
        embedded = p.fields.embed(x)
        return torch.cat([embedded, embedded * embedded.roll(1, -1), embedded.square()], -1)

    mean = (weights * features(uniform)).sum(0)
    variance = (weights * (features(uniform) - mean)).square().sum(0) + features(x).var(0) / len(x)
    assert ((features(x).mean(0) - mean).abs() / variance.sqrt()).max() < SIGMAS


@pytest.mark.parametrize(
    "name", sorted(FAMILIES.keys() - {"mixture", "exponential", "Student-Fisher"})
)
@pytest.mark.sampled(5)
def test_concentrated_draws_lie_below_the_mode_by_half_a_chi_square(name):
    p, x = member(name, 1e4), draws(name, 1e4)
    drop = 2 * (p.unnormalized_log_prob(p.mode) - p.unnormalized_log_prob(x))
    dimension = torch.linalg.matrix_rank(p.fields.embedded_fields(x[0]), rtol=1e-8).item()
    assert drop.min() > 0
    assert stats.kstest(drop, stats.chi2(dimension).cdf).pvalue > 1e-4


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.sampled(3)
def test_closed_form_scores_match_autograd_in_any_dtype_and_mode(name):
    p, x = member(name, 1.0), draws(name, 1.0)[:20]
    expected = tk.Density(p.manifold, p.unnormalized_log_prob).score(x)
    assert_close(p.score(x), expected)
    with torch.inference_mode():
        assert_close(p.score(x.float()), expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", sorted(FAMILIES.keys() - {"exponential"}))
def test_the_mode_has_zero_score_and_beats_the_draws(name):
    p = member(name, 1.0)
    mode = p.mode
    assert p.score(mode).abs().max() < 1e-5
    assert p.unnormalized_log_prob(mode) >= p.unnormalized_log_prob(draws(name, 1.0)).max()


@pytest.mark.parametrize(
    "name",
    [
        "von Mises-Fisher",
        "Bingham",
        "Fisher on SO2",
        "Fisher on SO3",
        "Cayley on SO3",
        "Cayley on SO4",
        "von Mises",
        "bimodal sine model",
        "product",
        "Student-Fisher",
        "mixture",
        "Fisher-Bingham",
        "Fisher on Stiefel",
    ],
)
def test_normalised_densities_integrate_to_one(name):
    p = member(name, 1.0)
    assert z_scores(p.log_prob(scipy_uniform(p, 20_000)).exp(), 1) < SIGMAS


@pytest.mark.parametrize(("d", "kappa"), [(2, 0.01), (3, 5.0), (3, 1e4), (512, 3.0), (512, 1e4)])
def test_von_mises_fisher_matches_scipy(d, kappa):
    mean = rotations(n=d)[0]
    p = tk.VonMisesFisher(kappa * mean)
    theirs = stats.vonmises_fisher(mean, kappa).rvs(3000, random_state=0) @ mean.numpy()
    assert stats.ks_2samp(p.sample(3000) @ mean, theirs).pvalue > 1e-4
    angle = np.linspace(0, math.pi, 200_001)[1:-1]
    base = (d - 2) * np.log(np.sin(angle))
    expected = special.logsumexp(base + kappa * np.cos(angle)) - special.logsumexp(base)
    assert p.log_normalizer.item() == pytest.approx(expected, abs=1e-6)
    assert gradcheck(
        lambda k: tk.VonMisesFisher(k * mean).log_normalizer,
        vector(kappa).requires_grad_(),
        eps=1e-4,
    )


@pytest.mark.parametrize("df", [2.5, 10.0, 1e4])
def test_wishart_and_gaussian_match_scipy(df):
    scale = turned(3, 1, 0.2) / df
    p, theirs = tk.Wishart(df, scale), stats.wishart(df, scale)
    x, y = p.sample(3000), torch.tensor(theirs.rvs(3000, random_state=0))
    for statistic in (torch.logdet, lambda x: x[:, 0, 1]):
        assert stats.ks_2samp(statistic(x), statistic(y)).pvalue > 1e-4
    x = x[x.logdet() > -10][:5]
    assert_close(p.log_prob(x), torch.tensor(theirs.logpdf(x.permute(1, 2, 0))) + 2 * x.logdet())
    p = tk.Gaussian(vector(1, 2, 3), scale)
    x = p.sample(3000)
    assert_close(p.log_prob(x), torch.tensor(stats.multivariate_normal([1, 2, 3], scale).logpdf(x)))
    assert z_scores((x - p.mean)[:, None] * (x - p.mean)[..., None], scale).max() < SIGMAS


@pytest.mark.parametrize("kappa", [0.0, 0.2, 1e4])
def test_the_cayley_angle_has_its_beta_distribution(kappa):
    mean = rotations()
    trace = (tk.Cayley(mean, kappa).sample(4000) * mean).sum((1, 2))
    assert stats.kstest((trace + 1) / 4, stats.beta(kappa + 0.5, 1.5).cdf).pvalue > 1e-4


@pytest.mark.parametrize("df", [2.5, 4.0, 300.0])
def test_a_concentrated_student_fisher_is_students_t(df):
    p = tk.StudentFisher(5e7 * diag(1, 1, 1), df)
    assert stats.kstest(1e4 * p.sample(3000)[:, 0, 1], stats.t(df).cdf).pvalue > 1e-4
    peak = stats.multivariate_t(np.zeros(3), 1e-8, df).logpdf(np.zeros(3)) + math.log(
        8 * math.pi**2
    )
    assert p.log_prob(p.mode).item() == pytest.approx(peak, abs=1e-4)


@pytest.mark.parametrize("sigma", [0.01, 1.5])
def test_the_normal_on_spd_matches_quadrature(sigma):
    mean = turned(1e-3, 5e-3)
    x = tk.RiemannianNormal(SPD, mean, sigma).sample(3000)
    logs = np.log([linalg.eigvalsh(point, mean) for point in x])

    def moment(power):  # of the gap between the log-eigenvalues, whose volume is sinh(gap/2)
        return integrate.quad(
            lambda g: g**power * math.exp(-(g**2) / (4 * sigma**2)) * math.sinh(g / 2),
            0,
            30 * sigma,
        )[0]

    assert z_scores(torch.tensor(np.diff(logs)), moment(1) / moment(0)) < SIGMAS
    assert stats.kstest(logs.sum(1), stats.norm(0, sigma * 2**0.5).cdf).pvalue > 1e-4


@pytest.mark.parametrize("name", ["SO3", "sphere", "stiefel", "grassmann", "spd", "torus", "SE3"])
def test_the_normals_statistic_has_right_derivatives_at_the_mean(name):
    space = SPACES[name]
    start = torch.eye(3).double() if name == "spd" else space.points()
    x = torch.stack([start, start, 2 * start if name == "spd" else space.points()])

    def value(move, sigma):
        p = tk.RiemannianNormal(space.manifold, space.fields.flow(start, move), sigma)
        return tk.ksd_squared(p, x)

    move = torch.zeros_like(space.fields.differentiate(start, start), requires_grad=True)
    inputs = (move, vector(0.7)[0].requires_grad_())
    assert gradcheck(value, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(value, inputs, fast_mode=True)


def test_the_normal_on_a_sphere_is_finite_at_the_antipode():
    mean = vector(0, 0, 1).requires_grad_()
    value = tk.ksd_squared(tk.RiemannianNormal(geoopt.Sphere(), mean, 1.0), vector(0, 0, -1)[None])
    assert torch.autograd.grad(value, mean)[0].isfinite().all()


@pytest.mark.parametrize("canonical", [True, False])
def test_the_stiefel_distance_agrees_with_the_metric_nearby(canonical):
    manifold, x = geoopt.Stiefel(canonical=canonical), frame(5, 3)
    u = 1e-4 * tk.killing_fields(manifold).tangent_part(x, torch.randn_like(x))
    squared = tk.killing_fields(manifold).squared_distance(x + u, x)
    assert_close(squared, manifold.inner(x, u, u), rtol=1e-3, atol=0)


@pytest.mark.slow
def test_horizontal_draws_keep_the_subspace_and_never_turn_within_it():
    mean, generator = frame(5, 2), torch.Generator()
    x = tk.sample_horizontal_stiefel(mean, 0.3, 50, generator.manual_seed(0))
    subspaces = tk.RiemannianNormal(tk.Grassmann(), mean, 0.3).sample(50, generator.manual_seed(0))
    assert_close(x, tk.Grassmann().expmap(mean, tk.Grassmann().logmap(mean, subspaces)))
    assert_close(mean.T @ x, x.mT @ mean)


def test_mixture_weights_are_the_shares_of_the_draws_and_of_the_mass():
    modes = [vector(0, 0, 1), vector(0, 0, -1)]
    p = tk.Mixture([tk.VonMisesFisher(1e4 * modes[0]), tk.VonMisesFisher(20 * modes[1])], [3, 7])
    x = p.sample(4000)
    assert abs((x[:, 2] > 0).double().mean() - 0.3) < binomial_margin(0.3, 4000)
    assert_close(p.responsibilities(x)[:, 0], (x[:, 2] > 0).double())
    assert_close(p.mode, modes[0], atol=1e-6, rtol=0)
    with pytest.raises(ValueError, match="pass log_normalizers"):
        tk.Mixture([member("normal on SPD", 1.0)] * 2)


BATCHED = {
    "von Mises-Fisher": lambda k: tk.VonMisesFisher(k[..., None] * vector(1, 0, 0)),
    "Bingham": lambda k: tk.Bingham(k[..., None, None] * diag(1, 0, 0)),
    "Fisher-Bingham": lambda k: tk.FisherBingham(diag(1, 0, 0), k[..., None] * vector(0, 1, 0)),
    "Fisher": lambda k: tk.MatrixFisher(k[..., None, None] * diag(1, 1, 1)[:, :2]),
    "matrix Bingham": lambda k: tk.MatrixBingham(k[..., None, None] * diag(1, 0, -1), diag(2, 1)),
    "Cayley": lambda k: tk.Cayley(diag(1, 1, 1), k),
    "normal": lambda k: tk.RiemannianNormal(SPD, diag(1, 2), k.rsqrt()),
    "sine model": lambda k: tk.BivariateVonMises(vector(0, 1), k[..., None] * vector(1, 1), 0.5),
    "Wishart": lambda k: tk.Wishart(k, diag(1, 2)),
    "pose": lambda k: tk.RotationTranslation(
        tk.Cayley(diag(1, 1), k), tk.Gaussian(vector(0, 0), diag(1, 1))
    ),
    "mixture": lambda k: tk.Mixture([tk.Cayley(diag(1, 1), k), tk.Cayley(-diag(1, 1), 9.0)]),
}


@pytest.mark.parametrize("name", BATCHED)
def test_a_batch_of_densities_acts_as_a_loop_and_keeps_to_its_generator(name):
    concentrations = vector(5, 500).view(2, 1)
    p, state = BATCHED[name](concentrations), torch.get_rng_state()
    x = p.sample(1000, torch.Generator().manual_seed(0))
    assert torch.equal(torch.get_rng_state(), state)
    assert x.shape == (2, 1, 1000, *p.point_shape)
    for i, k in enumerate(concentrations[:, 0]):
        single = BATCHED[name](k)
        assert stein_z(single, x[i, 0]) < LIMIT
        assert_close(tk.ksd_squared(p, x[:, :, :9])[i, 0], tk.ksd_squared(single, x[i, 0, :9]))
        assert_close(
            p.unnormalized_log_prob(p.mode)[i, 0], single.unnormalized_log_prob(single.mode)
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [0.0, 1.0, 1e6])
def test_modes_have_finite_gradients_at_singular_parameters(dtype, scale):
    for make in [
        lambda A: tk.VonMisesFisher(A[0]),
        tk.Bingham,
        lambda A: tk.MatrixFisher(A[:, :2]),
        lambda A: tk.MatrixBingham(A, A),
        lambda A: tk.GrassmannBingham(A, 2),
    ]:
        for A in (diag(1, 1, 1), diag(1, 0, 0)):
            A = (scale * A).to(dtype).requires_grad_()
            p = make(A)
            p.score(p.mode)
            assert torch.autograd.grad(p.mode.sum(), A)[0].isfinite().all()


@pytest.mark.parametrize(
    "make", [tk.Bingham, lambda A: tk.MatrixFisher(A[:, :2]), lambda A: tk.GrassmannBingham(A, 2)]
)
def test_modes_have_right_derivatives_when_irrelevant_eigenvalues_repeat(make):
    def value(A):
        mode = make(A).mode.view(4, -1)
        return mode @ mode.T

    A = diag(3, 1, 1, 1) if make is tk.Bingham else diag(3, 3, 1, 1)
    assert gradcheck(value, A.requires_grad_())
    assert torch.autograd.gradgradcheck(value, A, fast_mode=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tk.Uniform(SPD), "not compact"),
        (lambda: tk.Uniform(geoopt.Sphere()).sample(), "point_shape"),
        (lambda: tk.VonMisesFisher(vector(1, math.nan)), "theta holds NaN"),
        (
            lambda: tk.VonMisesFisher(vector(1, 0)).score(vector(0, 0, 1)),
            r"points have shape \[2\]",
        ),
        (
            lambda: tk.FisherBingham(diag(1, 1), vector(1, 0, 0)),
            r"A must have shape \(\.\.\., 3, 3\)",
        ),
        (lambda: tk.MatrixFisher(torch.ones(2, 3)), "N >= r"),
        (lambda: tk.GrassmannBingham(diag(1, 1), 2), "rank must be"),
        (lambda: tk.Cayley(diag(1, 1, -1), 1.0), "mean is not on SO"),
        (lambda: tk.Cayley(rotations(2), vector(1, -1)), r"kappa\[1\] must be at least 0"),
        (lambda: tk.Cayley(rotations(2), vector(1, 1, 1)), "do not broadcast"),
        (lambda: tk.RiemannianNormal(SPD, diag(1, -1), 1.0), "not positive definite"),
        (lambda: tk.RiemannianNormal(SPD, diag(1, 1), 0.0), "sigma must be positive"),
        (lambda: tk.Wishart(1.0, diag(1, 1, 1)), "df must be above"),
        (lambda: tk.Gaussian(vector(0, 0)), "exactly one of"),
        (lambda: tk.Mixture([member("Bingham", 1.0), member("von Mises", 1.0)]), "one space"),
        (lambda: tk.Mixture([member("Bingham", 1.0)] * 2, [1, -1]), r"weights\[1\]"),
        (
            lambda: tk.ExponentialFamily(AFFINE, lambda x: x)(vector(1)).score(diag(1, 1)),
            "zeta must",
        ),
    ],
)
def test_bad_parameters_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "name", [name for name, space in SPACES.items() if space.fields.compact and "tall" not in name]
)
def test_uniform_draws_satisfy_steins_identity(name):
    space = SPACES[name]
    p = tk.Uniform(space.manifold, space.shape, dtype=torch.float64)
    x = p.sample(3000)
    assert stein_z(p, x) < LIMIT
    assert stein_z(space.density(), x) > LIMIT


@pytest.mark.parametrize("name", ["Bingham", "Gaussian", "mixture", "Cayley on SO3"])
def test_autocast_and_inference_mode_change_nothing(name):
    x, expected = draws(name, 1.0)[:9].float(), member(name, 1.0)
    with torch.inference_mode(), torch.autocast("cpu"):
        p = member(name, 1.0)
        p = p if name == "mixture" else rebuilt(p, (), torch.float32)
        values = p.unnormalized_log_prob(x), p.unnormalized_log_prob(p.mode)
    wanted = expected.unnormalized_log_prob(x), expected.unnormalized_log_prob(expected.mode)
    assert_close(values, wanted, atol=1e-4, rtol=1e-4, check_dtype=False)


def test_an_estimated_normaliser_has_the_gradient_of_the_exact_one():
    b = vector(0, 0, 3).requires_grad_()
    slopes = [
        torch.autograd.grad(p.log_normalizer, b)[0]
        for p in (tk.FisherBingham(diag(0, 0, 0), b), tk.VonMisesFisher(b))
    ]
    assert_close(*slopes, atol=SIGMAS * 0.5 / math.sqrt(4096), rtol=0)


def test_python_lists_keep_their_digits_and_float32_wishart_draws_are_usable():
    assert tk.Gaussian([5123456.789], [[1e-4]]).mean.item() == 5123456.789
    p = tk.Wishart(2.1, torch.eye(3))
    assert p.log_prob(p.sample(5000)).isfinite().all()
