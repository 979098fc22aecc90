"""A pose component holds a full 6 × 6 precision, which couples its rotation and translation."""

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torch_ksd as tk
from tests.distributions.test_modes import offsets
from tests.helpers import SIGMAS, rotations
from tests.mixtures import quadrature
from torch_ksd.distributions.mixtures.poses import Poses


def component(covariance, df=7.0):
    """One component about a random pose, whose scale matrix is `covariance`."""
    centre = tk.make_pose(rotations(), torch.tensor([30.0, -10, 400]).double())
    one = torch.ones(1, 1, dtype=torch.float64)
    parts = (
        0 * one,
        Poses(1.0).vectors(centre)[None, None],
        Poses(1.0).roots_of(covariance.inverse(), torch.zeros(7))[None, None],
    )
    return tk.StudentMixture(tk.SE(3), [*parts, df * one], torch.Size()), centre


def coupled(angle):
    """Independent errors at the far end of a lever of 200 units, as seen from its near end."""
    lever = tk.make_pose(rotations(), torch.tensor([0.0, 120, 160]).double())
    A = tk.SE(3).adjoint(lever)
    return A @ torch.tensor([angle, angle / 2, angle / 3, 1, 2, 1]).double().square().diag() @ A.T


@pytest.mark.parametrize("df", [3.0, 7.0])
def test_a_narrow_component_is_students_t_in_six_dimensions(df):
    covariance = coupled(0.01)
    p, centre = component(covariance, df)
    x = p.sample(300)
    own = offsets(centre, x)
    expected = stats.multivariate_t(shape=covariance, df=df).logpdf(own)
    haar = torch.tensor(8 * torch.pi**2).log()  # the rotations have volume 1
    near = own[:, :3].norm(dim=1) < 0.03
    assert_close(p.log_prob(x)[near], (torch.tensor(expected) + haar)[near], atol=0.02, rtol=0)


def test_its_draws_and_its_modes_have_the_coupled_covariance():
    covariance = coupled(0.02)
    p, centre = component(covariance)
    whitener = torch.linalg.cholesky((7 / 5 * covariance).inverse())
    drawn, eye = offsets(centre, p.sample(20_000)) @ whitener, torch.eye(6).double()
    assert_close(drawn.T @ drawn / 20_000, eye, atol=SIGMAS * 2 / 20_000**0.5, rtol=0)
    assert_close(whitener.T @ p.modes(1).covariances[0] @ whitener, eye, atol=0.01, rtol=0)


def test_a_wide_component_keeps_its_rotations_marginal_and_is_drawn_as_it_is_normalised():
    p, _ = component(coupled(0.8))
    points, weights = quadrature("rotations")
    assert p.rotation.log_prob(points).exp() @ weights == pytest.approx(1)
    x = p.sample(20_000)
    ratios = (p.tempered(0.7).log_prob(x) - p.log_prob(x)).exp()
    assert abs(ratios.mean() - 1) < SIGMAS * ratios.std() / 20_000**0.5
    scores = p.score(x)  # which have mean zero only under the density's own draws
    assert (scores.mean(0) / scores.std(0)).abs().max() < SIGMAS / 20_000**0.5
