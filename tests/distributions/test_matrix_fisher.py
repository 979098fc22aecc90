import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import DTYPES, SIGMAS, awkward_parameters, diag, rotations, turn, z_scores

SPECTRA = [
    (1e-9, 0, 0), (1, 1, 1), (25, 5, 1), (3, 2, -1.5), (1e4, 1e4, 1e4), (1e4, 0, 0), (1e4, 3, -1),
    (300, 300, -300), (1e3, 1e3, -990),
]  # fmt: skip


def turned(*sigma):
    n = len(sigma)
    return rotations(n=n) @ diag(*sigma) @ rotations(n=n)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_mode_beats_every_other_rotation_and_has_zero_score(n):
    p = tk.MatrixFisher(torch.randn(6, n, n, dtype=torch.float64))
    others = p.unnormalized_log_prob(rotations(1, 2000, n=n))
    assert (p.unnormalized_log_prob(p.mode) >= others.amax(-1)).all()
    assert p.score(p.mode).abs().max() < 1e-12


@pytest.mark.parametrize("dtype", DTYPES)
def test_mode_is_a_rotation_with_finite_gradient_at_singular_parameters(dtype):
    F = awkward_parameters(dtype).requires_grad_()
    mode = tk.MatrixFisher(F).mode
    tk.SO(3).assert_check_point_on_manifold(mode)
    assert torch.autograd.grad((mode * torch.randn_like(mode)).sum(), F)[0].isfinite().all()


@pytest.mark.parametrize("sigma", [(1, 1, 1), (3, 3, 0), (3, 2, -1), (2, 2, 2, 2)])
def test_mode_has_right_derivatives_where_singular_values_repeat(sigma):
    F = turned(*sigma).requires_grad_()
    assert gradcheck(lambda F: tk.MatrixFisher(F).mode, F)
    assert gradgradcheck(lambda F: tk.MatrixFisher(F).mode, F)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_precision_is_minus_the_hessian_at_the_mode(n):
    p = tk.MatrixFisher(torch.randn(n, n, dtype=torch.float64))
    basis = p.fields.basis(p.F)

    def log_prob(t):
        return p.unnormalized_log_prob(p.mode @ torch.matrix_exp((t[:, None, None] * basis).sum(0)))

    hessian = torch.autograd.functional.hessian(log_prob, basis.new_zeros(len(basis)))
    assert_close(p.precision, -hessian)


@pytest.mark.parametrize("kappa", [0.0, 0.5, 10.0, 300.0, 1e3, 1e6])
def test_isotropic_normaliser_matches_its_closed_form(kappa):
    eye = diag(1, 1, 1)
    expected = -math.log(special.ive(0, 2 * kappa) - special.ive(1, 2 * kappa))
    assert tk.MatrixFisher(kappa * eye).log_prob(eye).item() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("sigma", SPECTRA)
def test_normaliser_matches_adaptive_quadrature(sigma):
    a, b, c = sigma

    def integrand(u):  # the Euler-angle integral, about another axis than the library's
        scale = math.exp((a + c) * (u - 1))
        return special.i0e((b - c) * (1 - u) / 2) * special.i0e((b + c) * (1 + u) / 2) * scale / 2

    ends = np.logspace(-7, 0, 15)
    total = integrate.quad(integrand, -1, 1, points=[*(ends - 1), *(1 - ends)], limit=500)[0]
    p = tk.MatrixFisher(turned(*sigma))
    assert p.log_prob(p.mode).item() == pytest.approx(-math.log(total), abs=1e-6)


def test_log_prob_has_the_right_gradient():
    F = torch.stack([diag(2, 2, 2), turned(40, 3, -1)]).requires_grad_()
    x = rotations(2)
    assert gradcheck(lambda F: tk.MatrixFisher(F).log_prob(x), F)


@pytest.mark.parametrize("sigma", SPECTRA)
def test_draws_have_the_normalisers_mean_and_uniform_credible_levels(sigma):
    F = turned(*sigma).requires_grad_()
    p = tk.MatrixFisher(F)
    x = p.sample((8000,))
    # The mean log-likelihood has gradient zero at the truth, so E X is the normaliser's gradient.
    mean = x[0] - torch.autograd.grad(p.log_prob(x[0]), F)[0]
    assert z_scores(x, mean).max() < SIGMAS
    assert stats.kstest(p.credible_level(x), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("kappa", [0.0, 2.0, 1e3])
def test_isotropic_credible_level_matches_the_distribution_of_the_angle(kappa):
    def mass(angle):
        return integrate.quad(
            lambda t: (1 - math.cos(t)) * math.exp((2 * kappa + 2e-9) * (math.cos(t) - 1)), 0, angle
        )[0]

    reach = min(math.pi, 12 / math.sqrt(2 * kappa + 1))
    p = tk.MatrixFisher((kappa + 1e-9) * diag(1, 1, 1))
    for angle in reach * np.array([0.05, 0.2, 0.6]):
        x = turn(angle, 0, 0)
        assert p.credible_level(x).item() == pytest.approx(mass(angle) / mass(reach), abs=2e-3)


@pytest.mark.parametrize(
    "sigma", [(1.5, -0.5), (0, 0, 0, 0), (2, 1, 0.5, 0.3), (1.5, 1, 1, -1), (1, 1, 1, 0.5, -0.2)]
)
@pytest.mark.sampled(2)
def test_draws_in_other_dimensions_match_importance_sampling(sigma):
    p = tk.MatrixFisher(turned(*sigma))
    x = p.sample((20_000,))
    p.manifold.assert_check_point_on_manifold(x)
    uniform = torch.tensor(stats.special_ortho_group.rvs(len(sigma), 200_000, random_state=0))
    weights = p.unnormalized_log_prob(uniform).softmax(0)[:, None, None]
    mean = (weights * uniform).sum(0)
    variance = (weights * (uniform - mean)).square().sum(0) + x.var(0) / len(x)
    assert ((x.mean(0) - mean).abs() / variance.sqrt()).max() < SIGMAS


@pytest.mark.parametrize(
    "sigma", [(1e4, 1e4), (1e4, 1e4, 1e4, 1e4), (900, 500, 200, -100), (50, 0, 0, 0, 0)]
)
def test_concentrated_draws_satisfy_steins_identity(sigma):
    p = tk.MatrixFisher(turned(*sigma))
    x = p.sample((4000,))
    # E[K_l f + f K_l log p] = 0 for f = K_l log p, whose derivative is tr(Fᵀ X E_l²).
    basis = p.fields.basis(x)
    second = torch.einsum("ij,nik,lkj->nl", p.F, x, basis @ basis)
    assert z_scores(p.score(x).square() + second).max() < SIGMAS
    assert z_scores(1.3 * p.score(x).square() + second).max() > SIGMAS


def test_draws_are_batched_seeded_and_typed():
    p = tk.MatrixFisher(1e3 * rotations(2, 5, dtype=torch.float32))
    state = torch.get_rng_state()
    x, again = (p.sample((7, 4), torch.Generator().manual_seed(1)) for _ in range(2))
    assert torch.equal(torch.get_rng_state(), state)
    assert x.shape == (7, 2, 5, 4, 3, 3)
    assert x.dtype == torch.float32
    assert torch.equal(x, again)
    assert (x - p.mode[:, :, None]).abs().max() < 0.2
    assert p.sample().shape == (2, 5, 3, 3)
    assert p.sample((0,)).shape == (2, 5, 0, 3, 3)
    assert p.log_prob(x).shape == p.credible_level(x).shape == (7, 2, 5, 4)
    assert tk.ksd_squared(p, x).max() < 1e4  # each sample meets its own density


def test_bad_parameters_are_refused():
    with pytest.raises(ValueError, match="F must have at least 2 axes"):
        tk.MatrixFisher(torch.zeros(9))
    with pytest.raises(ValueError, match=r"F\[1\] holds NaN"):
        tk.MatrixFisher(torch.stack([diag(1, 1, 1), diag(1, math.nan, 1)]))
