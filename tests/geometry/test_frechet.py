from functools import partial

import geoopt
import numpy as np
import pytest
import torch
from scipy import linalg
from torch.testing import assert_close

import torch_ksd as tk
from tests.families import frame, turned
from tests.helpers import diag, rotations
from tests.spaces import SPACES, SPD, Space

PAIR = geoopt.ProductManifold((tk.Grassmann(), (4, 2)), (geoopt.Stiefel(), (3, 2)), (SPD, (2, 2)))
METRIC = {
    name: SPACES[name]
    for name in ("SO3", "SO5", "SE3", "sphere", "torus", "stiefel", "grassmann", "spd", "euclidean")
}
METRIC["product"] = Space(PAIR, (18,), None, None)


@pytest.fixture(params=METRIC.values(), ids=METRIC)
def space(request):
    return request.param


def around(space, centre, n, spread):
    count = space.fields.differentiate(centre, centre).shape[-1]
    return space.fields.flow(centre, spread * torch.randn(n, count).double())


def test_the_logarithm_inverts_the_exponential_and_has_the_distances_length(space):
    fields, x = space.fields, space.points()
    y = around(space, x, 5, 0.3)
    logs = fields.logarithm(x, y)
    assert_close(fields.embed(fields.exponential(x, logs)), fields.embed(y))
    assert_close(fields.orthonormal(x, logs).square().sum(-1), fields.squared_distance(y, x))


def test_no_nearby_point_has_less_variance_than_the_mean(space):
    x, weights = around(space, space.points(), 40, 0.15), torch.rand(40).double()
    result = tk.frechet_mean(space.manifold, x, weights)
    others = torch.cat([result.mean[None], around(space, result.mean, 30, 0.02)])
    variances = space.fields.squared_distance(x, others[:, None]) @ weights / weights.sum()
    assert variances.argmin() == 0
    assert_close(result.variance, variances[0])
    single = tk.frechet_mean(space.manifold, torch.stack([x, x]).float(), weights).mean[1]
    assert_close(
        space.fields.embed(single), space.fields.embed(result.mean).float(), atol=1e-4, rtol=0
    )


def test_known_means():
    ties = torch.eye(3).double() * torch.tensor([1, 1, 8.0]).view(3, 1, 1)
    assert_close(tk.frechet_mean(SPD, 1e-9 * ties).mean / 1e-9, diag(2, 2, 2))
    poles = tk.frechet_mean(geoopt.Sphere(), torch.tensor([[0.0, 0, 1], [0, 0, 1], [0, 0, -1]]))
    assert (poles.mean[2], poles.variance) == pytest.approx((0.5, 2 * torch.pi**2 / 9), rel=1e-4)
    assert_close(
        tk.frechet_mean(tk.Torus(), torch.tensor([[3.0], [-3.0]])).mean.abs(),
        torch.tensor([torch.pi]),
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 1e-2)])
def test_the_mean_of_matrices_far_apart_solves_karchers_equation(dtype, tolerance):
    """Full steps diverge here, where the curvature is negative and the distances long."""
    x = torch.stack([turned(1e3, 1, 1e-3) for _ in range(80)]).view(4, 20, 3, 3).to(dtype)
    result = tk.frechet_mean(SPD, x)
    assert result.converged.all()
    assert result.mean.dtype == dtype
    for mean, sample in zip(result.mean.double(), x.double(), strict=True):
        pairs = [linalg.eigh(point, mean) for point in sample]
        roots = [linalg.cholesky(mean) @ vectors for _, vectors in pairs]
        logs = [
            root * np.log(values) @ root.T for (values, _), root in zip(pairs, roots, strict=True)
        ]
        assert abs(sum(logs)).max() / len(logs) < tolerance


@pytest.mark.sampled(2)
def test_the_one_pass_mean_follows_the_batch_mean_however_the_stream_is_cut(space):
    x, weights = around(space, space.points(), 200, 0.1), torch.rand(200).double()
    x[0], weights[0] = torch.nan, 0
    running = tk.InductiveMean(space.manifold)
    for part in zip(x.split(37), weights.split(37), strict=True):
        running.update(*part)
    assert_close(running.mean, tk.InductiveMean(space.manifold).update(x, weights).mean)
    batch = tk.frechet_mean(space.manifold, x, weights)
    assert space.fields.squared_distance(running.mean, batch.mean) < 0.01 * batch.variance / 200
    with pytest.raises(ValueError, match="at least one point"):
        _ = tk.InductiveMean(space.manifold).mean


def test_stifme_is_as_accurate_as_the_batch_mean_on_a_large_stiefel_manifold():
    stiefel, truth = geoopt.Stiefel(), frame(50, 10)
    fields = tk.killing_fields(stiefel)
    x = fields.exponential(
        truth, fields.tangent_part(truth, 0.05 * torch.randn(300, 50, 10).double())
    )
    means = torch.stack(
        [tk.InductiveMean(stiefel).update(x).mean, tk.frechet_mean(stiefel, x).mean]
    )
    errors = fields.squared_distance(means, truth).sqrt()
    assert errors[0] < 1.1 * errors[1]


def test_points_on_a_geodesic_have_one_principal_direction(space):
    fields, centre = space.fields, space.points()
    direction = fields.logarithm(centre, around(space, centre, 1, 0.2)[0])
    times = torch.linspace(-1, 1, 21).double()
    x = fields.exponential(centre, torch.tensordot(times[:, None], direction[None], 1))
    result = tk.principal_geodesics(space.manifold, x, 1)
    length = fields.orthonormal(centre, direction).norm()
    assert_close(result.coordinates[:, 0].abs(), length * times.abs(), atol=1e-6, rtol=0)
    assert_close(result.variances[0], (length * times).square().mean())
    assert_close(fields.embed(result.reconstruction), fields.embed(x), atol=1e-6, rtol=0)
    with pytest.raises(ValueError, match="from 1 to 1"):
        tk.principal_geodesics(space.manifold, x, 2)


def test_k_means_separates_clusters(space):
    centres = around(space, space.points(), 3, 0.7)
    x = torch.cat([around(space, centre, 20, 0.03) for centre in centres])
    labels = tk.k_means(space.manifold, x, 3, restarts=2).labels.view(3, 20)
    assert (labels == labels[:, :1]).all()
    assert len(labels.unique()) == 3


def test_k_means_needs_enough_distinct_points():
    with pytest.raises(ValueError, match="fewer than 3 distinct"):
        tk.k_means(tk.SO(3), rotations(2).repeat(5, 1, 1), 3)


def test_steps_are_shortened_only_where_they_overshoot():
    """Around a ring of radius r a full step leaves r^2 / 6 of the error; a half step, half."""
    ring = torch.linspace(0, 2 * torch.pi, 9, dtype=torch.float64)[:-1]
    x = torch.stack([0.3 * ring.cos(), 0.3 * ring.sin(), (0 * ring + 1 - 0.3**2).sqrt()], -1)
    result = tk.frechet_mean(geoopt.Sphere(), x)
    assert result.steps <= 8
    assert result.mean[:2].norm() < 1e-9


def test_square_frames_of_both_orientations_have_clusters_but_no_mean():
    space = geoopt.Stiefel()
    x = tk.MatrixFisher(diag(9, 9, 9)).sample(20)
    x[10:, :, 0] *= -1
    for mean in (partial(tk.frechet_mean, space), tk.InductiveMean(space).update):
        with pytest.raises(ValueError, match="determinants of both signs"):
            mean(x)
    with pytest.raises(ValueError, match="determinants of both signs"):
        tk.k_means(space, x, 1)
    labels = tk.k_means(space, x, 2).labels
    assert (labels == labels[0]).tolist() == [True] * 10 + [False] * 10
    first = tk.frechet_mean(space, x, (torch.arange(20) < 10).double()).mean
    assert_close(first, tk.frechet_mean(space, x[:10]).mean)
