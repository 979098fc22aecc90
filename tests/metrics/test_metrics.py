import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.testing import assert_close
from torchmetrics import MetricCollection

import torch_ksd as tk
from tests.helpers import (
    ROTATION_METRICS,
    SIGMAS,
    binomial_margin,
    diag,
    fisher_family,
    rotations,
    turn,
    z_scores,
)
from tests.nn.test_heads import HEADS, batch, make
from torch_ksd import metrics


def collection():
    return MetricCollection([getattr(metrics, name)() for name in ROTATION_METRICS])


def test_angular_metrics_match_scipy_across_uneven_batches():
    predicted, target = rotations(100), rotations(100)
    errors = np.degrees(Rotation.from_matrix(predicted.mT @ target).magnitude())
    for metric, expected in [
        (metrics.MeanAngularError(), errors.mean()),
        (metrics.MedianAngularError(), np.median(errors)),
        (metrics.AngularAccuracy(90), (errors < 90).mean()),
        (metrics.AngularAccuracy([60, 150]), [(errors < 60).mean(), (errors < 150).mean()]),
    ]:
        for part in zip(predicted.split([1, 70, 29]), target.split([1, 70, 29]), strict=True):
            metric.update(*part)
        assert metric.compute().tolist() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("degrees", [0, 0.01, 179.99, 180])
def test_small_and_large_angles_keep_their_digits_in_float32(degrees):
    R = rotations(20)
    target = R @ turn(0, math.radians(degrees), 0)
    assert (metrics.angular_error(R.float(), target.float()) - degrees).abs().max() < 1e-4


def test_weights_count_like_repeats_and_zero_hides_a_missing_label():
    F, R, counts = 3 * torch.randn(9, 9).double(), rotations(9), torch.tensor([0, 1, 2] * 3)
    expected = collection()(F.repeat_interleave(counts, 0), R.repeat_interleave(counts, 0))
    R[counts == 0] = math.nan
    assert_close(collection()(F, R, counts), expected)
    assert all(value.isnan().all() for value in collection()(F, R, torch.zeros(9)).values())
    with pytest.raises(ValueError, match=r"target\[0\] holds NaN"):
        collection()(F, R)


def test_coverage_is_nominal_for_the_true_density_and_low_for_an_overconfident_one():
    p = tk.MatrixFisher(torch.randn(6000, 3, 3) * torch.logspace(-1, 3, 6000)[:, None, None])
    labels = p.sample()
    for level, share in zip((0.5, 0.9), metrics.Coverage((0.5, 0.9))(p, labels), strict=True):
        assert abs(share - level) < binomial_margin(level, 6000)
    assert metrics.Coverage()(2 * p.F, labels) < 0.9 - binomial_margin(0.9, 6000)


@pytest.mark.parametrize("symmetry", [None, "D2", tk.Symmetry(continuous=True)])
def test_the_likelihood_integrates_to_one(symmetry):
    F, metric = diag(2, 1, -1.5)[None], metrics.LogLikelihood(symmetry=symmetry)
    densities = torch.stack([metric(F, label[None]).exp() for label in rotations(300)])
    assert z_scores(densities, 1) < SIGMAS


def test_the_likelihood_follows_the_stated_volume():
    F, R = torch.zeros(3, 9), rotations(3)
    assert metrics.LogLikelihood()(F, R) == pytest.approx(0, abs=1e-6)
    assert metrics.LogLikelihood(math.pi**2)(F, R) == pytest.approx(-2.289, abs=1e-3)


def test_a_users_family_has_errors_and_coverage():
    F, R = torch.randn(4, 9).double(), rotations(4)
    assert_close(metrics.angular_error(fisher_family(F), R), metrics.angular_error(F, R))
    levels = metrics.Coverage((0.01, 0.5))
    assert_close(levels(fisher_family(30 * R), R), levels(30 * R, R))
    with pytest.raises(ValueError, match="preds holds rotations"):
        metrics.LogLikelihood()(rotations(4), R)
    with pytest.raises(ValueError, match="between 0 and 1"):
        metrics.Coverage(90)


def test_sums_keep_their_precision_in_a_half_precision_module():
    metric, R = metrics.MeanAngularError().to(torch.bfloat16), rotations(1)
    for _ in range(400):
        metric.update(R, R @ turn(0, 0, 0.3))
    assert metric.compute() == pytest.approx(math.degrees(0.3), rel=1e-4)


def test_a_collection_keeps_apart_metrics_that_agree_on_the_first_batch():
    group = MetricCollection({str(limit): metrics.AngularAccuracy(limit) for limit in (15, 30)})
    for angle in (2.0, 0.4):
        group.update(diag(1, 1, 1), turn(angle, 0, 0))
    assert group.compute() == {"15": 0, "30": 0.5}


def test_pose_metrics_read_their_own_part_of_a_pose():
    loss = tk.KSDLoss(tk.RotationTranslation, tk.SE(3, length_scale=100))
    p = loss.density(3 * torch.randn(4000, 18).double())
    labels = p.sample()
    labels[0], weight = math.nan, torch.arange(4000) > 0
    distances = (p.translation.mean - labels[:, :3, 3])[1:].norm(dim=-1).numpy()
    assert metrics.MeanTranslationError()(p, labels, weight) == pytest.approx(distances.mean())
    assert metrics.MedianTranslationError()(p.mode, labels, weight) == np.median(distances)
    for metric in (metrics.TranslationCoverage(), metrics.Coverage()):
        assert abs(metric(p, labels, weight) - 0.9) < binomial_margin(0.9, 4000)


@pytest.mark.parametrize("name", sorted(HEADS.keys() - {"frame"}))
def test_the_likelihood_and_the_coverage_of_every_head(name):
    output, labels = batch(name, 600)
    p = make(name).density(output)
    expected = getattr(p, "rotation", p).log_prob(labels[:, :-1, :-1] if "SE" in name else labels)
    assert metrics.LogLikelihood()(p, labels) == pytest.approx(expected.mean().item(), abs=1e-4)
    assert abs(metrics.Coverage()(p, labels) - 0.9) < binomial_margin(0.9, 600)


def test_angular_errors_of_directions_axes_quaternions_and_angles():
    R, off = rotations(20), turn(0, 0, math.radians(170))
    x, y = R[..., 0], (R @ off)[..., 0]
    q, r = (tk.matrix_to_quaternion(each, "wxyz") for each in (R, R @ off))
    planar = make("SE2").density(batch("SE2", 20)[0])
    angles = 6 * torch.rand(20, 1).double()
    for p, labels, degrees in [
        (tk.VonMisesFisher(x), y, 170),
        (planar, planar.mode @ tk.make_pose(off[:2, :2], off[0, :2]), 170),
        (tk.Bingham(x[..., None] * x[:, None]), y, 10),
        (tk.Bingham(q[..., None] * q[:, None]), -r, 170),
        (tk.VonMises(angles, 1.0), angles + math.radians(190), 170),
    ]:
        assert metrics.MeanAngularError()(p, labels) == pytest.approx(degrees, abs=1e-3)
