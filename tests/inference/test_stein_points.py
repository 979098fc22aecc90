"""Thinning, weights and particles, against exact moments and the dense Stein kernel."""

import math

import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import rotations, turn
from torch_ksd.distributions import Landscape, find_basins, mode_masses

EYE = torch.eye(3).double()
FLIP = turn(math.pi, 0, 0)


def pose(scale, shift=0.0):
    variances = torch.tensor([25.0, 25, 400]).double() / scale
    translation = tk.Gaussian(EYE[2] * (500 + shift), variances.diag())
    return tk.RotationTranslation(tk.MatrixFisher(50 * scale * EYE), translation)


# Each gives a density of that concentration, and another one far from it.
FAMILIES = {
    "rotations": lambda s, far=False: tk.MatrixFisher(12 * s * (FLIP if far else EYE)),
    "poses": lambda s, far=False: pose(s, 400.0 * far),
    "sphere": lambda s, far=False: tk.VonMisesFisher(15 * s * EYE[0 if far else 2] * (1 - 2 * far)),
    "frames": lambda s, far=False: tk.MatrixFisher(
        20 * s * torch.eye(4, 2).double() * (1 - 2 * far)
    ),
    "angles": lambda s, far=False: tk.VonMises(torch.tensor([3.0 - 3 * far, 1]).double(), 10.0 * s),
    "plane": lambda s, far=False: tk.Gaussian(
        EYE[0, :2] * 3e3 * far, torch.tensor([1e4, 1e-2]).double().diag() / s
    ),
}
each_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)


def relative_error(p, x, weights):
    """Of the embedding's first two moments, over the error of as many independent draws."""
    many, own = p.fields.embed(p.sample(40_000)), p.fields.embed(x)
    many, own = many[:, many.std(0) > 0], own[:, many.std(0) > 0]
    centre = many.mean(0) * (many.abs().amax(0) > 2)
    many, own = (torch.cat([e - centre, (e - centre).square()], 1) for e in (many, own))
    return ((weights @ own - many.mean(0)) / many.std(0)).square().mean().sqrt() * len(x) ** 0.5


@each_family
@pytest.mark.sampled(2)
def test_chosen_weighted_and_moved_points_beat_independent_draws(family):
    p, pool = family(1), family(0.5).sample(3000)
    thinned = pool[tk.stein_thin(p, pool, 64)]
    points, weights, converged = tk.stein_points(p, 64, pool[:64])
    assert relative_error(p, thinned, torch.full_like(weights, 1 / 64)) < 1 / 2
    assert relative_error(p, thinned, tk.stein_weights(p, thinned)) < 1 / 3
    assert relative_error(p, points, weights) < 1 / 3
    assert converged
    assert weights.min() >= 0
    assert_close(weights.sum(), torch.tensor(1.0).double())


@each_family
@pytest.mark.sampled(3)
def test_far_modes_of_unlike_widths_get_their_masses_from_an_even_start(family):
    near, far = family(2), family(8, True)
    p = tk.Mixture([near, far], [0.8, 0.2])
    x = torch.cat([family(1).sample(200), family(4, True).sample(200)])

    def share(x, weights):
        return float(weights @ (near.log_prob(x) > far.log_prob(x)).double())

    few, even = x[168:232], torch.full((64,), 1 / 64).double()
    assert share(few, tk.stein_weights(p, few)) == pytest.approx(0.8, abs=0.02)
    assert share(x[tk.stein_thin(p, x, 64)], even) == pytest.approx(0.8, abs=0.02)
    assert share(*tk.stein_points(p, 64, few)[:2]) == pytest.approx(0.8, abs=0.02)


def test_a_ring_is_weighed_against_a_peak_and_each_density_of_a_batch_on_its_own():
    ring = tk.MatrixFisher(100 * EYE[2].diag().expand(2, 3, 3))
    shares = torch.tensor([[0.3, 0.7], [0.9, 0.1]]).double()
    p = tk.Mixture([ring, tk.MatrixFisher(100 * FLIP.expand(2, 3, 3))], shares)
    x = p.sample(100)
    basins = find_basins(Landscape(p, p.batch_shape, x), x)
    on_ring = (mode_masses(basins) * (basins.peaks[..., 2, 2] > 0)).sum(1)
    assert_close(on_ring, shares[:, 0], atol=0.02, rtol=0)


@pytest.mark.parametrize("name", ["rotations", "poses", "frames", "plane"])
def test_with_a_named_kernel_the_picks_are_greedy_and_the_weights_optimal(name):
    p, kernel = FAMILIES[name](1), tk.IMQKernel()
    x = FAMILIES[name](0.5).sample(40)
    gram, picks = tk.stein_gram(p, x, kernel), []
    for _ in range(10):
        picks.append(int((gram.diagonal() / 2 + gram[picks].sum(0)).argmin()))
    assert tk.stein_thin(p, x, 10, kernel, correct_modes=False).tolist() == picks
    weights = tk.stein_weights(p, x, kernel, correct_modes=False)
    slopes = gram @ weights  # which at the optimum are nowhere below their weighted mean
    assert slopes.min() > weights @ slopes - 1e-5 * gram.diagonal().mean()


def test_a_burn_in_and_a_saddle_are_left_out_but_a_heavy_tail_is_not():
    p = tk.MatrixFisher(20 * EYE)
    strays = torch.cat([rotations(300), FLIP.expand(20, 3, 3)])
    x = torch.cat(
        [strays[tk.metrics.angular_error(strays, EYE.expand_as(strays)) > 60], p.sample(500)]
    )
    assert tk.stein_thin(p, x, 32).min() >= len(x) - 500
    assert (tk.stein_weights(p, x[:-400])[:-100] == 0).all()
    student = tk.Density(geoopt.Euclidean(ndim=1), lambda x: -2 * (x[..., 0] ** 2 / 3).log1p())
    x = torch.tensor([0.0, 1, -8, 40]).double().view(1, 4, 1)  # 0.4% of the mass is beyond 8
    basins = find_basins(Landscape(student, torch.Size(), x), x)
    assert basins.typical(x, basins.of(x)).tolist() == [[True, True, True, False]]


def test_particles_leave_one_far_point_and_need_no_start():
    p = tk.MatrixFisher(300 * EYE)
    points, weights, _ = tk.stein_points(p, 32, FLIP.expand(32, 3, 3))
    assert relative_error(p, points, weights) < 1 / 3
    batch = tk.MatrixFisher(20 * rotations(2).float())
    found, again = (
        tk.stein_points(batch, 8, generator=torch.Generator().manual_seed(1)) for _ in "ab"
    )
    assert_close(found, again)
    assert (found.points.shape, found.weights.dtype) == ((2, 8, 3, 3), torch.float32)
    with pytest.warns(UserWarning, match="still move"):
        assert not tk.stein_points(p, 8, max_steps=3).converged
    assert tk.stein_points(p, 1).weights.tolist() == [1]


def test_bad_arguments_are_refused_before_any_work():
    p, x = tk.Density(tk.SO(3), lambda x: pytest.fail("evaluated")), EYE.expand(2049, 3, 3)
    for call, message in [
        (lambda: tk.stein_weights(p, x), "at most 2,048"),
        (lambda: tk.stein_points(p, 2049), "at most 2,048"),
        (lambda: tk.stein_thin(p, x, 0), "count must be"),
        (lambda: tk.stein_thin(p, 2 * x, 4), "x"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
