"""Temperatures and conformal regions, for every head."""

import io
import math
import pickle
import warnings

import geoopt
import pytest
import torch
from scipy.stats import chi2
from torch import nn
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import SIGMAS, binomial_margin, fisher_family, rotations, turn
from tests.mixtures import criterion_on, fitted, quadrature, random_output, sharpened


def sharp(*shape):
    return lambda criterion, count: 30 * torch.randn(count, *shape, dtype=torch.float64)


def frames(criterion, count):
    return 40 * rotations(count) + 3 * torch.randn(count, 3, 3)


def poses(criterion, count):
    return torch.cat([frames(criterion, count).flatten(1), torch.randn(count, 9)], 1)


def mixtures(criterion, count):
    return sharpened(criterion, random_output(criterion, count), 20)


HEADS = {
    "fisher": (tk.KSDLoss, frames),
    "student": (lambda: tk.KSDLoss(tk.StudentFisher), frames),
    "pose": (lambda: tk.KSDLoss(tk.RotationTranslation, tk.SE(3, 10.0)), poses),
    "quaternions": (lambda: tk.KSDLoss(tk.Bingham), sharp(10)),
    "axes": (lambda: tk.KSDLoss(tk.Bingham), sharp(6)),
    "directions": (lambda: tk.KSDLoss(tk.VonMisesFisher), sharp(3)),
    "angles": (lambda: tk.KSDLoss(tk.VonMises), sharp(4)),
    "vectors": (lambda: tk.KSDLoss(tk.Gaussian), lambda _, n: torch.randn(n, 5).double()),
    "stiefel": (lambda: tk.KSDLoss(manifold=geoopt.Stiefel()), sharp(3, 2)),
    **{
        f"mixture of {space}": (lambda space=space: criterion_on(space, 4), mixtures)
        for space in ("rotations", "poses", "sphere", "circle")
    },
}
each_head = pytest.mark.parametrize("name", HEADS)


def over_confident(name, count, temperature=3.0):
    """A loss, outputs whose precision is `temperature` times too high, and their labels."""
    make, outputs = HEADS[name]
    criterion = make()
    output = outputs(criterion, count)
    truth = criterion.head.tempered(criterion.head.prepare(output), temperature)
    return criterion, output, criterion.head.density(truth).sample()


@each_head
@pytest.mark.sampled(2)
def test_the_temperature_is_found_and_the_regions_cover(name):
    count = 300 if name == "student" else 1500  # whose normaliser is slow
    criterion, output, labels = over_confident(name, 2 * count)
    calibrated = tk.calibrate(criterion, output[:count], labels[:count])
    # The log-temperature of one Student angle, the least informative, has a variance under 4/n.
    assert abs(math.log(calibrated.temperature / 3)) < SIGMAS * (4 / count) ** 0.5
    for level in (0.5, 0.9):
        covered = calibrated.region(output[count:], level).contains(labels[count:]).double().mean()
        assert abs(covered - level) < binomial_margin(level, count / 2)
    assert criterion.temperature == 1
    assert_close(calibrated(output[:9], labels[:9]), criterion(output[:9], labels[:9]))


@each_head
@pytest.mark.sampled(3)
def test_the_density_and_the_exported_covariance_are_tempered(name, tmp_path):
    criterion, output, labels = over_confident(name, 200)
    calibrated, output = tk.calibrate(criterion, output, labels), output[:4]
    p, raw = calibrated.density(output), criterion.density(output)
    if "mixture" in name:
        assert_close(p.parts.roots * calibrated.temperature**0.5, raw.parts.roots)
        assert_close(p.parts.log_weights, raw.parts.log_weights)
    elif name == "student":
        assert_close(p.F * calibrated.temperature, raw.F)
    else:
        assert_close(p.score(labels[:4]) * calibrated.temperature, raw.score(labels[:4]))
    tk.export_model(tk.Predictor(nn.Identity(), calibrated), tmp_path / "model.pt")
    covariance = torch.jit.load(tmp_path / "model.pt")(output)[1]
    assert_close(
        covariance, tk.Predictor(nn.Identity(), calibrated)(output)[1], rtol=1e-5, atol=1e-5
    )
    before = tk.Predictor(nn.Identity(), criterion)(output)[1]
    assert covariance.diagonal(0, 1, 2).sum() > before.diagonal(0, 1, 2).sum()


@each_head
@pytest.mark.sampled(3)
def test_a_region_has_a_size_that_grows_with_its_level(name):
    criterion, output, labels = over_confident(name, 300)
    calibrated = tk.calibrate(criterion, output, labels)
    small, large = (calibrated.region(output[:2], level).size for level in (0.5, 0.95))
    assert small.shape == (2,)
    assert ((small > 0) & (small < large) & (large <= 180)).all()


def test_a_family_of_ones_own_is_calibrated_with_no_normaliser():
    built_in, output, labels = over_confident("fisher", 2000)
    own = tk.calibrate(tk.KSDLoss(fisher_family), output.flatten(1), labels)
    expected = tk.calibrate(built_in, output, labels)
    assert abs(math.log(own.temperature / 3)) < SIGMAS * (1 / 2000) ** 0.5
    x, output = expected.density(output[:3]).sample(50), output[:3].flatten(1)
    assert_close(own.density(output).score(x), built_in.density(output / own.temperature).score(x))
    assert own.region(output).contains(x).equal(expected.region(output).contains(x))
    assert_close(own.region(output).size, expected.region(output).size, rtol=0.12, atol=0)


@pytest.mark.parametrize(
    "name", ["fisher", "student", "pose", "quaternions", "directions", "angles", "vectors"]
)
def test_a_callable_that_gives_a_built_in_family_is_calibrated_as_its_head_is(name):
    built_in, output, labels = over_confident(name, 40)
    own = tk.KSDLoss(built_in.density, built_in.manifold)
    own = tk.calibrate(own, output.unflatten(0, (5, 8)), labels.unflatten(0, (5, 8)))
    expected = tk.calibrate(built_in, output, labels).density(output).log_prob(labels)
    assert_close(own.density(output).log_prob(labels), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("mixture", [True, False])
def test_the_size_of_a_poses_region_is_how_far_it_turns_at_the_best_translation(mixture):
    criterion, output = tk.KSDLoss(tk.RotationTranslation), torch.zeros(18).double()
    output[:9] = 200 * torch.eye(3).flatten()
    if mixture:  # all the weight on a sharp free component
        criterion, output = criterion_on("poses", 1), torch.zeros(54).double()
        output[0], output[20] = 20, 7
    many = output.expand(200, -1)
    region = tk.calibrate(criterion, many, criterion.density(many).sample()).region(output)
    mode, angle = criterion.density(output).mode, math.radians(region.size)
    turns = torch.stack([turn(0.9 * angle, 0, 0), turn(1.1 * angle, 0, 0)])
    assert region.contains(mode @ tk.make_pose(turns, torch.zeros(3))).tolist() == [True, False]


@pytest.mark.slow
def test_the_guarantee_is_exact_for_few_labels_and_a_wrong_model():
    """With n labels the level 0.8 is met by the ⌈0.8 (n + 1)⌉-th, here 6 of 7."""
    criterion, output = tk.KSDLoss(tk.VonMises), torch.tensor([50.0, 0]).expand(46, 2)
    shares = []
    for labels in torch.rand(150, 46, 1) ** 2:
        region = tk.calibrate(criterion, output[:6], labels[:6]).region(output[6:], 0.8)
        shares.append(region.contains(labels[6:]).float().mean())
    shares = torch.stack(shares)
    assert abs(shares.mean() - 6 / 7) < SIGMAS * shares.std() / 150**0.5


@pytest.mark.parametrize(
    ("name", "space"),
    [
        ("fisher", "rotations"),
        ("mixture of rotations", "rotations"),
        ("mixture of sphere", "sphere"),
    ],
)
def test_the_volume_is_that_of_the_points_inside(name, space):
    criterion, output, labels = over_confident(name, 300, 8.0)
    region = tk.calibrate(criterion, output, labels).region(output[:2], 0.9)
    points, weights = quadrature(space)
    expected = region.contains(points.expand(2, *points.shape)).double() @ weights
    assert_close(region.volume, expected, rtol=0.15, atol=0)


@pytest.mark.parametrize("form", ["matrices", "quaternions", "directions", "angles", "vectors"])
def test_the_size_of_a_round_region_is_its_radius(form):
    """For an isotropic error of σ in d dimensions, that is σ times the root of a χ² quantile."""
    sigma = 0.02
    criterion, output, d = {
        "matrices": (tk.KSDLoss(), torch.eye(3).flatten() / 2, 3),
        "quaternions": (tk.KSDLoss(tk.Bingham), 2 * torch.eye(10)[0], 3),
        "directions": (tk.KSDLoss(tk.VonMisesFisher), torch.eye(3)[0], 2),
        "angles": (tk.KSDLoss(tk.VonMises), torch.tensor([1.0, 0, 0, 1]), 2),
        "vectors": (tk.KSDLoss(tk.Gaussian), torch.tensor([0.0, 0, 1, 0, 1]) * sigma / 2, 2),
    }[form]
    output = (output.double() / sigma**2).expand(4000, -1)
    calibrated = tk.calibrate(criterion, output, criterion.density(output).sample())
    radius = sigma * chi2.ppf(0.9, d) ** 0.5
    expected = radius if form == "vectors" else math.degrees(radius)
    assert calibrated.region(output[0], 0.9).size.item() == pytest.approx(expected, rel=0.08)


def test_a_mixtures_region_holds_both_modes_and_not_what_lies_between():
    criterion, output, labels = fitted("rotations")
    calibrated = tk.calibrate(criterion, output.expand(len(labels), -1), labels)
    modes = criterion.density(output).modes(2).points
    region = calibrated.region(output, 0.9)
    assert region.contains(modes).all()
    assert not region.contains(tk.nearest_rotation(modes.sum(0)))
    assert 7 < region.size < 11  # two balls of about 2.5 σ = 7.2°


@pytest.mark.parametrize("name", ["fisher", "mixture of rotations"])
def test_every_copy_of_a_symmetric_label_counts_alike(name):
    plain, output, labels = over_confident(name, 200)
    symmetry, ids = ["C4", tk.Symmetry(continuous=True)], torch.arange(200) % 2
    criterion = tk.KSDLoss(plain.family, symmetry=symmetry)
    copies = labels @ torch.stack([turn(0, 0, math.pi / 2), turn(0, 0, 1.0)])[ids]
    one, other = (tk.calibrate(criterion, output, x, object_id=ids) for x in (labels, copies))
    assert one.temperature == pytest.approx(other.temperature, rel=0.02)
    region = one.region(output, 0.9, ids)
    assert region.contains(copies).sum() in (180, 181)
    assert (region.contains(labels) != region.contains(copies)).sum() <= 1  # the one on the edge


def test_missing_labels_batch_axes_and_sets():
    criterion, output, labels = over_confident("fisher", 60)
    expected = tk.calibrate(criterion, output[:50], labels[:50]).state_dict()
    weight = 2.0 * (torch.arange(60) < 50)
    output[55], labels[50:] = torch.nan, torch.nan
    found = tk.calibrate(
        criterion, output.view(6, 10, 9), labels.view(6, 10, 3, 3), weight.view(6, 10)
    )
    assert_close(found.state_dict(), expected)
    twice = tk.calibrate(
        tk.KSDLoss(smoothing=None), output[:50], labels[:50, None].expand(50, 2, 3, 3)
    )
    assert twice.temperature == pytest.approx(found.temperature)
    assert twice.calibration.threshold(0.9) == found.calibration.threshold(0.9)


def test_weights_shift_the_region_to_the_heavy_labels():
    criterion, output = tk.KSDLoss(tk.VonMises), torch.tensor([50.0, 0]).expand(100, 2)
    labels, weight = torch.linspace(0.01, 1, 100)[:, None], 1.0 + 9 * (torch.arange(100) >= 50)
    # Half of 550 + 10 is reached after the 50 light labels and 23 heavy ones.
    region = tk.calibrate(criterion, output, labels, weight).region(output, 0.5)
    assert region.contains(labels).sum() == 73


def test_it_survives_state_dicts_pickles_and_half_precision():
    criterion, output, labels = over_confident("mixture of rotations", 100)
    calibrated, file = tk.calibrate(criterion, output, labels), io.BytesIO()
    torch.save(calibrated.state_dict(), file)
    restored = criterion_on("rotations", 4)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for loss in (restored, pickle.loads(pickle.dumps(calibrated)).half()):
        assert loss.temperature == calibrated.temperature
        assert (
            loss.region(output).contains(labels).equal(calibrated.region(output).contains(labels))
        )
    assert criterion.state_dict() == {}
    restored.load_state_dict({})
    assert restored.temperature == 1
    assert tk.calibrate(calibrated, output, labels).temperature == calibrated.temperature


def test_torch_export_carries_the_temperature(tmp_path):
    criterion, output, labels = over_confident("fisher", 100)
    predictor = tk.Predictor(nn.Identity(), tk.calibrate(criterion, output, labels))
    tk.export_model(predictor, tmp_path / "model.pt2", output)
    assert_close(torch.export.load(tmp_path / "model.pt2").module()(output), predictor(output))


def test_too_few_labels_and_other_mistakes_are_named():
    criterion, output, labels = over_confident("fisher", 9)
    calibrated = tk.calibrate(criterion, output, labels)
    assert calibrated.region(output, 0.9).contains(labels).all()
    bad = labels.clone()
    bad[4] = torch.nan
    for call, message in [
        (lambda: calibrated.region(output, 0.95), "needs at least 19.* the 9 that"),
        (lambda: calibrated.region(output, 90), "between 0 and 1"),
        (lambda: criterion.region(output), "torch_ksd.calibrate"),
        (lambda: calibrated.region(output).contains(labels[:5]), r"batch shape \[9\]"),
        (lambda: tk.calibrate(criterion, output[:0], labels[:0]), "too few labels"),
        (lambda: tk.calibrate(criterion, output, labels[:5]), "does not start with"),
        (lambda: tk.calibrate(criterion, output, bad), r"target\[4\] holds NaN"),
        (lambda: tk.calibrate(criterion, bad, labels), r"output\[4\] holds NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_useless_network_and_a_crowded_mixture_are_reported():
    criterion, output, labels = over_confident("directions", 200)
    with pytest.warns(UserWarning, match="no likelier .* than by chance"):
        tk.calibrate(criterion, output, -labels)
    criterion = criterion_on("rotations")
    with pytest.warns(UserWarning, match="too few for the modes"):
        tk.calibrate(criterion, random_output(criterion, 50, 0.0), rotations(50))


def test_a_calibration_on_few_labels_warns():
    output = 50 * tk.SO(3).random(30, 3, 3)
    labels = tk.MatrixFisher(output).sample()
    with pytest.warns(UserWarning, match="only 29 labels"):
        tk.calibrate(tk.KSDLoss(), output[1:], labels[1:])
    with warnings.catch_warnings(action="error"):
        tk.calibrate(tk.KSDLoss(), output, labels)
