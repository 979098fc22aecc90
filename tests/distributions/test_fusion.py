"""Products of views, against the exact product by quadrature or importance sampling."""

import math
import pickle

import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.distributions.test_predictions import AXIS, HEADS, outputs, predict
from tests.helpers import binomial_margin, rotations, turn
from tests.mixtures import SPACES, criterion_on, quadrature, random_output, sharpened
from tests.mock_device import Device
from torch_ksd.metrics import angular_error

FUSABLE = [
    n for n in HEADS if n not in ("SO(2)", "SO(4)", "SE(2)", "frames", "quaternions", "vectors")
]


def random_views(space, count, sharpness=1.0):
    criterion = criterion_on(space, 8)
    return list(criterion.density(sharpened(criterion, random_output(criterion, count), sharpness)))


def by_quadrature(space, fused, views, powers=None):
    points, weights = quadrature(space)
    exact = sum(w * p.log_prob(points) for w, p in zip(powers or [1] * 9, views, strict=False))
    exact = exact - (exact + weights.log()).logsumexp(0)
    values = fused.log_prob(points)
    assert abs((weights * values.exp()).sum() - 1) < 0.01
    return (weights * exact.exp() * (exact - values)).sum()


def by_sampling(fused, views, draws=1500):
    """For sharp densities. The views are among the proposals, so no mode is missed."""
    proposals = [*views, fused, fused.tempered(4.0)]
    axis = len(fused.batch_shape)
    x = torch.cat([q.sample(draws) for q in proposals], axis)
    logs = torch.stack([q.log_prob(x) for q in proposals])
    exact = logs[:-2].sum(0)
    ratios = exact - logs.logsumexp(0)
    return (
        (ratios.softmax(-1) * (exact - logs[-2])).sum(-1) - ratios.logsumexp(-1) + math.log(draws)
    )


@pytest.mark.parametrize("space", ["rotations", "sphere", "circle"])
@pytest.mark.parametrize("count", [2, 4, 8])
@pytest.mark.sampled(2)
def test_the_product_is_within_a_tenth_of_a_nat_of_the_exact_one(space, count):
    views = random_views(space, count)
    assert by_quadrature(space, tk.fuse(views), views) < 0.1


def ring(axis_of, spread=2000):
    F = axis_of @ torch.diag(torch.tensor([0, 0, spread])).double()
    return tk.StudentFisher(F)


def about_an_axis(angle):
    """Two copies of one pose, each told of an axis that misses the origin."""
    R = turn(*(angle / 3 * torch.tensor([1.0, 2, 2])).tolist())
    offset = torch.tensor(AXIS.offset).double()
    scales = torch.tensor([3.0, 3, 3, 0, 0, 0]).double()
    return HEADS["poses about an axis"][0].density(
        torch.cat([100 * R.flatten(), offset - R @ offset, scales])
    )


CASES = {
    "rings that coincide": lambda: [ring(turn(0, 0, 0)), ring(turn(0.01, 0, 1))],
    "rings that cross": lambda: [
        ring(turn(0, 0, 0)),
        ring(turn(0, 0, 0)).transform(turn(1, 0, 0), turn(-1, 0, 0)),
    ],
    "rings that never meet": lambda: [ring(turn(0, 0, 0)), ring(turn(0.5, 0, 0))],
    "a ring and a peak": lambda: [ring(turn(0, 0, 0)), tk.MatrixFisher(30 * turn(0.1, 0, 2))],
    "views that disagree": lambda: [tk.StudentFisher(900 * turn(x, 0, 0)) for x in (0, 1.5)],
    "one wrong view of four": lambda: [
        tk.StudentFisher(900 * turn(x, 0, 0)) for x in (0, 0.03, 2, -0.02)
    ],
    "a cube": lambda: [
        tk.StudentFisher(900 * turn(x, 0, 0)).symmetrized("O") for x in (0, math.pi / 2, 0.02)
    ],
    "a cone": lambda: [
        tk.MatrixFisher(200 * turn(0, 0.05 * x, x)).symmetrized(tk.Symmetry(continuous=True))
        for x in (0, 2)
    ],
    "poses about an axis": lambda: [about_an_axis(x) for x in (0, 2)],
    "poses": lambda: random_views("poses", 3, 3.0),
    "poses, moved": lambda: [
        p.transform(*SPACES["poses"].centres).inverse() for p in random_views("poses", 2, 3.0)
    ],
}


@pytest.mark.parametrize("case", CASES)
def test_rings_symmetries_poses_and_disagreement(case):
    views = CASES[case]()
    assert abs(by_sampling(tk.fuse(views), views)) < 0.1


@pytest.mark.parametrize("name", FUSABLE)
@pytest.mark.filterwarnings("ignore:the views of")
@pytest.mark.sampled(2)
def test_every_head_is_fused_in_any_batch_and_tracked(name):
    output = outputs(name, 2).requires_grad_()
    views = [predict(name, output), predict(name, output + 0.1 * torch.randn_like(output))]
    fused = tk.fuse(views)
    if not HEADS[name][0].symmetries.has_offset or fused.point_shape == (3, 3):  # see CASES
        assert by_sampling(fused.detach(), [p.detach() for p in views], 400).abs().max() < 0.25
    (gradient,) = torch.autograd.grad(fused.log_prob(views[0].sample()).sum(), output)
    assert gradient.isfinite().all()
    assert gradient.any()
    first, second = (p.detach() for p in views)
    assert tk.fuse([first[:, None], second]).modes(2).masses.shape == (2, 2, 2)
    assert tk.fuse([first[:0], second[:0]]).sample().shape[0] == 0
    assert tk.fuse([first[0], second[0]]).mode.shape == first.point_shape
    assert (tk.agreement(first, second) > 0.1).all()
    if name != "angles":  # of which there are two, and a tracker takes one
        tracker = tk.Tracker()
        assert [tracker.update(p) for p in views][1].log_prob(first.mode).isfinite().all()


def test_light_tailed_families_multiply_exactly():
    F = torch.randn(2, 5, 3, 3).double()
    assert_close(tk.fuse([tk.MatrixFisher(each) for each in F], 0.5).F, F.sum(0) / 1.5)


def test_two_cameras_settle_each_others_depth():
    eye, quarter = (
        torch.eye(3).double(),
        tk.make_pose(turn(0, math.pi / 2, 0), torch.zeros(3).double()),
    )
    shift = tk.Gaussian(0 * eye[0], torch.diag(torch.tensor([1.0, 1, 400])).double())
    views = [
        tk.RotationTranslation(tk.StudentFisher(100 * R), shift) for R in (eye, quarter[:3, :3].T)
    ]
    fused = tk.fuse([views[0], views[1].transform(quarter)])
    variances = fused.sample(4000)[:, :3, 3].var(0)
    assert_close(variances, torch.tensor([1, 0.5, 1]).double(), rtol=0.25, atol=0)


def test_an_origin_far_from_the_object_changes_nothing():
    """About such an origin a pose's density is a thin shell, which components cannot follow."""
    far = tk.make_pose(turn(0, 0, 0), torch.tensor([9000.0, 0, 300]).double())
    views, step = random_views("poses", 2, 3.0), SPACES["poses"].centres[0]
    moved, trackers = [p.transform(right=far) for p in views], (tk.Tracker(), tk.Tracker())
    for p, q in zip(views, moved, strict=True):
        beliefs = trackers[0].update(p, step), trackers[1].update(q, far.inverse() @ step @ far)
    twin = pickle.loads(pickle.dumps(trackers[1])).belief
    for near, away in [(tk.fuse(views), tk.fuse(moved)), beliefs, (beliefs[0], twin)]:
        x = near.sample(300)
        assert (near.log_prob(x) - away.log_prob(x @ far)).abs().mean() < 0.1


def test_gradients_are_those_of_the_exact_product():
    criterion, (points, weights) = criterion_on("rotations", 4), quadrature("rotations")
    output = random_output(criterion, 2).requires_grad_()
    views = list(criterion.density(output))
    fused = tk.fuse(views)
    x = fused.tempered(0.5).sample(30)
    assert_close(fused.log_prob(x), tk.fuse([p.detach() for p in views]).log_prob(x))
    constant = (sum(p.log_prob(points) for p in views) + weights.log()).logsumexp(0)
    exact = sum(p.log_prob(x) for p in views).mean() - constant
    found, expected = (
        torch.autograd.grad(v, output, retain_graph=True)[0]
        for v in (fused.log_prob(x).mean(), exact)
    )
    assert (found - expected).norm() < 0.25 * expected.norm()


def test_a_discount_a_prior_and_a_mask_give_their_own_products():
    *views, prior = random_views("sphere", 4)
    assert by_quadrature("sphere", tk.fuse(views, 0.5), views, [0.5] * 3) < 0.1
    prior = prior.tempered(10.0)
    assert (
        by_quadrature("sphere", tk.fuse(views, prior=prior), [*views, prior], [1, 1, 1, -2]) < 0.1
    )
    mask = torch.tensor([[1, 1, 0, 0], [1, 0, 1, 0], [1, 1, 0, 0], [1, 1, 1, 1]]).bool()
    fused = tk.fuse([*(tk.stack([p] * 4) for p in views), None], mask=mask)
    for i, kept in enumerate([views, views[::2], views[1:2], [tk.Uniform(prior.manifold, (3,))]]):
        assert by_quadrature("sphere", fused[i], kept) < 0.1


def test_an_item_does_not_depend_on_its_batch():
    views = [tk.stack(random_views("rotations", 3, 10.0)) for _ in range(2)]
    fused, alone = tk.fuse(views), tk.fuse([p[1] for p in views])
    x = alone.sample(50)
    assert_close(fused[1].log_prob(x), alone.log_prob(x), atol=1e-3, rtol=0)
    assert_close(pickle.loads(pickle.dumps(alone)).log_prob(x), alone.log_prob(x))


def test_views_that_disagree_keep_both_answers_and_say_so():
    p, q = CASES["views that disagree"]()
    points, masses, _ = tk.fuse([p, q]).modes(2)
    assert (masses > 0.35).all()
    assert angular_error(points, p.mode.expand(2, 3, 3)).sort().values.tolist() == pytest.approx(
        [0, 86], abs=2
    )
    assert tk.agreement(p, q) < 0.01 < 0.3 < tk.agreement(p, p.transform(turn(0.03, 0, 0)))
    with pytest.warns(UserWarning, match="disagree"):
        tk.fuse([tk.MatrixFisher(each.F) for each in (p, q)])


def correlated_views(count, correlation, views=4):
    truth, sigma = rotations(count), 0.05
    noise = correlation**0.5 * torch.randn(count, 3) + (1 - correlation) ** 0.5 * torch.randn(
        views, count, 3
    )
    turns = (
        torch.linalg.cross(torch.eye(3).expand(views, count, 3, 3), sigma * noise[..., None, :])
        .double()
        .matrix_exp()
    )
    return list(tk.MatrixFisher(truth @ turns / (2 * sigma**2))), truth


@pytest.mark.parametrize("correlation", [0.6, 0.0])
@pytest.mark.sampled(2)
def test_the_correlation_is_found_and_restores_the_coverage(correlation):
    found = tk.fit_correlation(*correlated_views(1000, correlation))
    views, truth = correlated_views(1000, correlation)
    # The variance of 3,000 errors has a relative standard error of 0.026.
    assert abs((1 + 3 * found) / (1 + 3 * correlation) - 1) < 4.5 * 0.026
    covered = (tk.fuse(views, found).credible_level(truth) <= 0.9).double().mean()
    assert abs(covered - 0.9) < binomial_margin(0.9, 500)
    assert (tk.agreement(views[0][:100], views[1][:100]) < 0.05).double().mean() < 0.1


def test_calibrated_regions_hold_on_fused_predictions():
    (views, truth), (held, labels) = correlated_views(600, 0.6), correlated_views(600, 0.6)
    calibrator = tk.Calibrator().fit(tk.fuse(held), labels)
    assert calibrator.temperature == pytest.approx(2.8, rel=4.5 * (2 / 1800) ** 0.5)
    loaded = tk.Calibrator()
    loaded.load_state_dict(calibrator.state_dict())
    covered = loaded.region(tk.fuse(views)).contains(truth).double().mean()
    assert abs(covered - 0.9) < binomial_margin(0.9, 300)
    mixtures = tk.fuse([tk.StudentFisher(p.F[:39]) for p in views])
    region = tk.Calibrator("C2").fit(mixtures, truth[:39]).region(mixtures[None], 0.5)
    assert region.contains(truth[None, :39] @ turn(0, 0, math.pi)).sum() == 20
    assert (region.size < 10).all()
    with pytest.raises(TypeError, match="Calibrator"):
        tk.KSDLoss().region(mixtures)


def test_a_device_with_no_float64_gives_the_cpus_results():
    criterion = criterion_on("rotations", 4)
    output = random_output(criterion, 2).float()

    def results(output):
        p, q = criterion.density(output[:, None])
        found = tk.fuse([p, q.inverse()]), tk.compose(p, q), tk.Tracker().update(p)
        assert {each.device for each in found} == {output.device}
        return [each.log_prob(torch.eye(3, device=output.device)).cpu() for each in found]

    with Device():
        found = results(output.to("meta"))
    assert_close(found, results(output), atol=0.05, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: tk.fuse(p), "must be a list"),
        (lambda p: tk.fuse([None]), "nothing to fuse"),
        (lambda p: tk.fuse([p, p.mode]), r"predictions\[1\] must be a prediction"),
        (lambda p: tk.fuse([p, p[:2]]), "do not broadcast"),
        (lambda p: tk.fuse([p, tk.VonMisesFisher(torch.ones(3))]), "one space"),
        (lambda p: tk.fuse([p, p], 1.5), "between 0 and 1"),
        (lambda p: tk.fuse([p, p], mask=torch.ones(3, 2) > 0), r"shape \[2, 3\]"),
        (lambda p: tk.fit_correlation([p], p.mode), "two views or more"),
        (lambda p: tk.Calibrator().region(p), "call fit"),
        (lambda p: tk.Calibrator().fit(p, p.mode[:2]), "an entry for each"),
    ],
)
def test_bad_input_is_refused_by_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(tk.MatrixFisher(torch.randn(3, 3, 3)))
