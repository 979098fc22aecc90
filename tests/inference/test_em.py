import math

import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.families import turned, vector
from tests.helpers import diag, turn
from tests.spaces import SPD
from torch_ksd.data.files.sources import read_columns
from torch_ksd.inference.estimation.em import _Normalisers


def test_an_overlapping_mixture_of_rotations_is_recovered_from_a_poor_start():
    modes = [diag(1, 1, 1), turn(0, 0, 0.9)]
    truth = tk.Mixture([tk.MatrixFisher(5 * modes[0]), tk.MatrixFisher(10 * modes[1])], [0.3, 0.7])
    poor = tk.Mixture([tk.MatrixFisher(turn(*v)) for v in [(1, 0, -0.5), (0, -1, 1)]], [0.8, 0.2])
    fit = tk.ksd_em(tk.MatrixFisher, truth.sample(2000), initial=poor)
    order = fit.weights.argsort()
    assert fit.converged
    assert_close(fit.weights[order], vector(0.3, 0.7), atol=0.05, rtol=0)
    for k, mode in zip(order, modes, strict=True):
        assert tk.metrics.angular_error(fit.components[k], mode) < 5
    assert_close(fit.weights, fit.responsibilities.mean(0), atol=1e-3, rtol=0)


MIXTURES = {
    "axes": lambda: [tk.Bingham(diag(8, 0, 0)), tk.Bingham(diag(0, 20, 0))],
    "tensors": lambda: [
        tk.RiemannianNormal(SPD, 1e-3 * diag(1, 1), 0.2),
        tk.RiemannianNormal(SPD, 1e-3 * turned(3, 1), 0.4),
    ],
    "angles": lambda: [tk.VonMises(vector(3, 0), 3.0), tk.VonMises(vector(-2, 2), 8.0)],
}


@pytest.mark.parametrize("name", MIXTURES)
@pytest.mark.slow
def test_mixtures_are_recovered_with_or_without_a_closed_form_normaliser(name):
    parts = MIXTURES[name]()
    x = torch.cat([parts[0].sample(200), parts[1].sample(400)]).float()
    fit = tk.ksd_em(type(parts[0]), x, manifold=parts[0].manifold, restarts=2, tolerance=1e-3)
    order = fit.weights.argsort()
    assert fit.responsibilities.dtype == fit.density.dtype == torch.float32
    assert_close(fit.weights[order], torch.tensor([1, 2]) / 3, atol=0.06, rtol=0)
    assert (
        fit.responsibilities[:, order].argmax(-1) == (torch.arange(600) >= 200)
    ).float().mean() > 0.9


def test_a_component_that_collapses_is_dropped_with_a_warning():
    x = torch.cat([tk.VonMisesFisher(vector(0, 0, 200)).sample(100), vector(0, 0, -1).expand(3, 3)])
    with pytest.warns(UserWarning, match="collapsed from every start; fitting 1"):
        fit = tk.ksd_em(tk.VonMisesFisher, x)
    assert len(fit.components) == 1


def test_helices_and_sheets_are_found_in_a_protein(shared):
    x = read_columns(shared / "data/protein_tim8/tim8.csv", ["phi", "psi"])[0]
    fit = tk.ksd_em(tk.VonMises, x, components=4)
    modes = torch.stack(
        [p.mode for p, w in zip(fit.components, fit.weights, strict=True) if w > 0.15]
    )
    for textbook, within in [((-63, -43), 10), ((-105, 135), 25)]:
        distances = tk.Torus().dist(modes, vector(*textbook).deg2rad())
        assert math.degrees(distances.min()) < within


@pytest.mark.slow
def test_a_principal_geodesic_is_recovered_from_a_rough_start():
    sphere, north = geoopt.Sphere(), vector(0, 0, 1)
    centres = sphere.expmap(north, torch.randn(400, 1).double() * vector(0.5, 0, 0))
    x = tk.RiemannianNormal(sphere, centres, 0.15).sample()
    mean = sphere.projx(vector(0.1, 0.2, 1))
    start = tk.ProbabilisticPGA(
        sphere, mean, sphere.proju(mean, vector(0.2, 0.15, 0))[None], 0.3, nodes=25
    )
    fit = tk.latent_ksd_em(start, x)
    assert fit.converged
    # The standard errors are 0.026 for the mean, 0.019 for the length and 0.005 for σ.
    assert_close(fit.model.mean, north, atol=0.1, rtol=0)
    assert_close(fit.model.directions[0], vector(0.5, 0, 0), atol=0.08, rtol=0)
    assert fit.model.sigma.item() == pytest.approx(0.15, abs=0.025)
    assert start.sigma.item() == pytest.approx(0.3)


def test_bridge_sampling_gives_the_ratio_of_known_normalisers():
    broad = tk.VonMisesFisher(vector(1, 0, 0))
    estimates = _Normalisers(broad)
    for theta in [(0, 20, 0), (0, 22, 1)]:  # the second reuses the first's draws
        p = tk.VonMisesFisher(vector(*theta))
        # The standard error with 4,096 draws a side is about 0.04.
        assert abs(estimates(0, p) - (p.log_normalizer - broad.log_normalizer)) < 0.18


class UnknownPrior(tk.LatentModel):
    def __init__(self):
        super().__init__()
        self.logits = torch.nn.Parameter(vector(0, 0))

    def conditionals(self):
        return tk.VonMisesFisher(20 * diag(1, 1))

    def log_prior(self):
        return self.logits


def test_a_latent_prior_is_learnt():
    first, second = UnknownPrior().conditionals().sample(80)
    fit = tk.latent_ksd_em(UnknownPrior(), torch.cat([first[:20], second]))
    assert_close(fit.model.logits.softmax(0), vector(0.2, 0.8), atol=0.02, rtol=0)


def test_a_mixture_is_fitted_where_no_single_member_suits_all_the_points():
    parts = [tk.Wishart(10.0, diag(1, 1, 1)), tk.Wishart(20.0, diag(30, 30, 30))]
    fit = tk.ksd_em(tk.Wishart, torch.cat([p.sample(200) for p in parts]))
    assert sorted(p.df.item() for p in fit.components) == pytest.approx([10, 20], rel=0.3)


@pytest.mark.slow
def test_the_latent_fit_depends_on_neither_the_unit_nor_the_starting_spread():
    space, x = geoopt.Euclidean(ndim=1), torch.randn(100, 2).double() * torch.tensor([4, 1])
    sigmas = []
    for unit, sigma in [(1.0, 0.03), (1000.0, 2.0)]:
        start = tk.ProbabilisticPGA(space, unit * x.mean(0), unit * diag(4, 0)[:1], unit * sigma)
        sigmas.append(tk.latent_ksd_em(start, unit * x).model.sigma.item() / unit)
    assert sigmas[0] == pytest.approx(sigmas[1], rel=0.02)
    assert 0.7 < sigmas[0] < 1.6
