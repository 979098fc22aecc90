"""The mixture head's densities and loss, on each of its spaces."""

import math

import geoopt
import pytest
import torch
from scipy.stats import kstest
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_ksd as tk
from tests.helpers import SIGMAS, rotations, turn, value_and_gradient, z_scores
from tests.mixtures import SPACES, criterion_on, fitted, quadrature, random_output, sharpened

each_space = pytest.mark.parametrize("space", SPACES)
each_compact_space = pytest.mark.parametrize("space", ["rotations", "sphere", "circle"])


@each_compact_space
@pytest.mark.parametrize("scale", [0.0, 0.6])
def test_the_density_integrates_to_one(space, scale):
    criterion = criterion_on(space, 6)
    p = criterion.density(random_output(criterion, 3, scale))
    points, weights = quadrature(space)
    assert_close(
        p.log_prob(points[None]).exp() @ weights, torch.ones(3).double(), atol=1e-5, rtol=0
    )


def test_a_rotation_component_is_the_student_fisher_density_however_thin():
    criterion = criterion_on("rotations", 5)
    output = random_output(criterion, 4)
    output.view(4, 17, 6)[:, 10:14] += torch.tensor([6.0, 20, 0, -30]).view(4, 1)
    p = criterion.density(output)
    log_weights, centres, roots, df = p.parts
    precision = roots @ roots.mT
    trace = precision.diagonal(0, -2, -1).sum(-1)[..., None, None]
    F = tk.quaternion_to_matrix(centres, "wxyz") @ (trace / 2 * torch.eye(3) - precision)
    x = torch.cat([p.sample(20), rotations(4, 5)], 1)
    each = torch.stack([tk.StudentFisher(F[:, k], df[0, k]).log_prob(x) for k in range(6)], -1)
    expected = (each + log_weights[:, None]).logsumexp(-1)
    assert_close(p.log_prob(x), expected, atol=1e-4, rtol=0)
    single = criterion.density(output.float()).log_prob(x.float())
    assert_close(single, expected.float(), atol=5e-3, rtol=0)


def test_a_pose_density_integrates_over_translations_to_its_rotation_part():
    criterion = criterion_on("poses", 3)
    p, R = criterion.density(random_output(criterion, 2, 0.3)), rotations(2)
    # t = 100 tan u along each axis, which reaches the tails.
    u = (torch.arange(64).double() + 0.5) / 64 * math.pi - math.pi / 2
    t = torch.cartesian_prod(*[100 * u.tan()] * 3)
    volumes = torch.cartesian_prod(*[100 / u.cos() ** 2 * math.pi / 64] * 3).prod(-1)
    total = p.log_prob(tk.make_pose(R[:, None], t[None])).exp() @ volumes
    assert_close(total.log(), p.rotation.log_prob(R), atol=2e-3, rtol=0)


@each_space
def test_draws_follow_the_density(space):
    """Stein's identity sees each mode's shape, and the likelihood ratio also their weights."""
    criterion = criterion_on(space, 6)
    output = random_output(criterion, 1)[0]
    p, wider = criterion.density(output), criterion.density(0.9 * output)
    x = wider.sample(20_000)
    assert z_scores((p.log_prob(x) - wider.log_prob(x)).exp(), 1.0) < SIGMAS
    assert z_scores(p.score(p.sample(20_000))).max() < SIGMAS


@each_space
def test_credible_levels_of_its_own_draws_are_uniform(space):
    criterion = criterion_on(space, 6)
    p = criterion.density(random_output(criterion, 4))
    levels = p.credible_level(p.sample(150), draws=8192)
    assert kstest(levels.flatten(), "uniform").pvalue > 1e-4


def test_credible_level_is_the_mass_of_the_likelier_points():
    criterion = criterion_on("sphere", 6)
    p = criterion.density(random_output(criterion, 3))
    x, (points, weights) = p.sample(4), quadrature("sphere")
    values = p.log_prob(points[None])
    expected = ((values[:, None] > p.log_prob(x)[..., None]) * values[:, None].exp()) @ weights
    assert_close(p.credible_level(x), expected, atol=SIGMAS * 0.5 / 2048**0.5, rtol=0)


@each_space
@pytest.mark.parametrize("whiten", [True, False])
def test_each_components_gradient_has_mean_zero_on_its_own_draws_and_not_on_wider_ones(
    space, whiten
):
    criterion = criterion_on(space, 1, whiten=whiten)
    layout = criterion.head.layout
    output = sharpened(criterion, random_output(criterion, 1), 10)

    def gradients(column, temperature):
        drawn = sharpened(criterion, output, 1 / temperature)
        drawn[:, 0] = 100 - 200 * column  # the gate
        x = criterion.head.space.vectors(criterion.density(drawn[0]).sample(8000))
        many = output.repeat(len(x), 1).requires_grad_()
        _, centres, roots, df = layout.components(criterion.head.table(many), None, 1.0)
        losses = criterion.head._component_losses(centres, roots, df, x, criterion.options)
        table = criterion.head.table(torch.autograd.grad(losses[:, column].sum(), many)[0])
        return table[:, 1:, column]

    for column in (0, 1):
        assert z_scores(gradients(column, 1.0)).max() < SIGMAS
        assert z_scores(gradients(column, 1.5)).max() > SIGMAS


@each_space
@pytest.mark.sampled(3)
def test_the_value_is_the_negative_log_likelihood_also_far_from_the_prediction(space):
    small = criterion_on(space, 7, reduction="none")  # for which no component is left out
    output = random_output(small, 50, 1.0)
    x = small.density(output.roll(1, 0)).sample()
    assert_close(small(output, x), -small.density(output).log_prob(x))
    criterion, output, labels = fitted(space)
    p, far = criterion.density(output), criterion.density(random_output(criterion, 200)).sample()
    for target, gap in [(labels, 0.02), (far.float(), 0.5)]:
        value = criterion(output.expand(len(target), -1), target)
        assert 0 <= value + p.log_prob(target).mean() + 1e-4 < gap


@each_space
def test_it_learns_two_modes_with_their_masses_and_spreads(space):
    criterion, output, _ = fitted(space)
    modes, truth = criterion.density(output).modes(3), SPACES[space]
    assert_close(modes.masses, torch.tensor([0.7, 0.3, 0.0]), atol=0.03, rtol=0)
    assert_close(modes.points[:2], truth.centres.float(), atol=0.02 * truth.unit, rtol=0)
    assert_close(criterion.density(output).mode, modes.points[0])
    spread = modes.covariances[:2].diagonal(0, -2, -1)[:, : 1 if space == "circle" else 3].sum(-1)
    expected = truth.sigma**2 * {"circle": 1, "sphere": 2}.get(space, 3)
    assert ((spread > 0.6 * expected) & (spread < 1.6 * expected)).all()


def test_the_predictors_covariance_takes_in_the_other_modes():
    criterion, output, labels = fitted("rotations")
    mode, covariance = tk.Predictor(torch.nn.Identity(), criterion)(output)
    turns = tk.SO(3).logmap(torch.eye(3), mode.T @ labels)[:, [2, 0, 1], [1, 2, 0]]
    assert_close(covariance, turns.T @ turns / len(turns), atol=0.08, rtol=0)
    assert covariance.trace() > 1


def test_a_heavy_flat_component_is_not_the_prediction():
    criterion, output, _ = fitted("rotations")
    table = output.clone().view(17, -1)
    table[:, 0] = 0
    table[0, 0], table[10, 0] = 1.0, -20.0  # three quarters of the weight, spread everywhere
    mode = criterion.density(table.flatten()).mode
    assert tk.metrics.angular_error(mode, SPACES["rotations"].centres[0].float()) < 2


@each_space
@pytest.mark.parametrize("scale", [0.0, 1e-20, 1.0, 1e4, 1e30])
def test_any_finite_output_gives_finite_and_valid_results(space, scale):
    criterion = criterion_on(space, 12)
    output = random_output(criterion, 16, scale).float()
    labels = criterion.density(random_output(criterion, 16)).sample().float()
    p = criterion.density(output)
    modes = p.modes(20)
    predicted = tk.Predictor(torch.nn.Identity(), criterion)(output)
    for value in (*value_and_gradient(criterion, output, labels), *modes, *predicted):
        assert value.isfinite().all()
    assert ((modes.masses[:, 0] > 0) & (modes.masses.sum(-1) < 1 + 1e-5)).all()
    assert (modes.masses.diff() <= 0).all()
    for points in (modes.points, p.sample(3)):
        assert p.fields.inspect(points)[1].max() < 1e-4
        assert p.log_prob(points).isfinite().all()


@each_space
def test_batch_axes_weights_and_missing_labels(space):
    criterion, each = criterion_on(space), criterion_on(space, reduction="none")
    output = random_output(criterion, 6).view(2, 3, -1)
    p = criterion.density(output)
    labels, flat = p.sample(), criterion.density(output.flatten(0, 1))
    assert_close(each(output, labels).flatten(), each(output.flatten(0, 1), labels.flatten(0, 1)))
    assert_close(p.modes(2).points.flatten(0, 1), flat.modes(2).points)
    x = p.sample((4, 5))
    assert_close(p.log_prob(x)[1, :, :, 2], p.log_prob(x[1, :, :, 2]))
    weight = torch.tensor([[1.0, 2, 0], [0, 3, 1]]).double()
    expected = (weight * each(output, labels)).sum() / 7
    labels[weight == 0], output[0, 2] = torch.nan, torch.nan
    value, gradient = value_and_gradient(criterion, output, labels, weight)
    assert_close(value, expected)
    assert (gradient[weight == 0] == 0).all()
    assert criterion(output[0, :0], labels[0, :0]) == 0
    assert criterion.density(output[0, :0]).modes(2).masses.shape == (0, 2)


@each_space
def test_a_set_of_labels_is_their_weighted_mean(space):
    single, sets = criterion_on(space, reduction="none"), criterion_on(space, smoothing=None)
    output, weight = random_output(single, 3), torch.tensor([1.0, 3, 0, 2]).expand(3, 4).double()
    labels = single.density(output).sample(4)

    def by_label(output):
        return (single(output[:, None].expand(3, 4, -1), labels) * weight).sum() / 18

    expected = value_and_gradient(by_label, output)
    labels[:, 2] = torch.nan
    assert_close(value_and_gradient(sets, output, labels, weight), expected)


@pytest.mark.parametrize("space", ["rotations", "poses"])
def test_a_declared_symmetry_gives_each_copy_the_same_loss(space):
    symmetry = ["O", tk.Symmetry("D1", axis=(1, 2, 2), continuous=True), None]
    criterion, ids = criterion_on(space, symmetry=symmetry, reduction="none"), torch.arange(3)
    output = random_output(criterion, 3)
    p = criterion.density(output, ids)
    labels = p.sample()
    copies = labels.clone()
    copies[0, :3, :3] @= turn(0, math.pi / 2, 0)
    copies[1, :3, :3] @= turn(0.5, 1, 1)
    found, expected = (
        value_and_gradient(criterion, output, x, None, ids) for x in (copies, labels)
    )
    assert_close(found, expected)
    assert_close(p.log_prob(copies)[1], p.log_prob(labels)[1])


def test_the_free_component_learns_from_the_start_when_it_picks_the_labels_copies():
    """Without a symmetry it waits for the anchors to agree, which evenly weighted ones do not."""
    for symmetry, learns in [(None, False), ("C4", True)]:
        criterion = criterion_on("rotations", 32, symmetry=symmetry)
        gradient = value_and_gradient(criterion, random_output(criterion, 8, 0.0), rotations(8))[1]
        assert (criterion.head.table(gradient)[:, 1:, 0].abs().max() > 1e-3) == learns


def test_a_density_about_a_continuous_axis_integrates_to_one():
    criterion = criterion_on("rotations", 6, symmetry=tk.Symmetry(axis=(1, 2, 2), continuous=True))
    p, (points, weights) = criterion.density(random_output(criterion, 2)), quadrature("rotations")
    assert_close(
        p.log_prob(points[None]).exp() @ weights, torch.ones(2).double(), atol=1e-5, rtol=0
    )


@each_space
def test_autocast_and_torchscript_change_nothing(space, tmp_path):
    symmetry = tk.Symmetry(continuous=True) if space == "poses" else None
    criterion = criterion_on(space, symmetry=symmetry)
    output = random_output(criterion, 5).bfloat16()
    labels = criterion.density(output).sample()
    expected = criterion(output.float(), labels)
    tk.export_model(criterion, tmp_path / "loss.pt")
    scripted = torch.jit.load(tmp_path / "loss.pt")
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(criterion(output, labels), expected)
        assert_close(scripted(output, labels), expected, atol=1e-4, rtol=1e-4)
        mode = criterion.density(output).mode
    assert_close(mode, criterion.density(output.float()).mode)
    found, eager = (value_and_gradient(f, output.float(), labels) for f in (scripted, criterion))
    assert_close(found, eager, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("space", "suffix"), [*((space, "pt") for space in SPACES), ("rotations", "pt2")]
)
@pytest.mark.sampled(5)
def test_the_exported_predictor_gives_the_top_modes(space, suffix, tmp_path):
    criterion, path = criterion_on(space), tmp_path / f"model.{suffix}"
    output = random_output(criterion, 5).float()
    p = criterion.density(output)
    for model, expected in [
        (tk.TopKPredictor(torch.nn.Identity(), criterion, 3), tuple(p.modes(3))),
        (tk.Predictor(torch.nn.Identity(), criterion), (p.mode,)),
    ]:
        tk.export_model(model, path, output[:2])
        loaded = torch.jit.load(path) if suffix == "pt" else torch.export.load(path).module()
        assert_close(loaded(output)[: len(expected)], expected, atol=1e-4, rtol=1e-4)


def test_a_single_head_fills_the_spare_places_with_no_mass():
    output = torch.randn(4, 9)
    model = torch.jit.script(tk.TopKPredictor(torch.nn.Identity(), tk.KSDLoss(), 2))
    points, masses, covariances = model(output)
    assert_close((points[:, 1], covariances[:, 0]), tk.Predictor(torch.nn.Identity())(output))
    assert masses.tolist() == [[1, 0]] * 4


@each_space
def test_training_and_prediction_need_neither_float64_nor_a_factorisation(space):
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            result = operation(*arguments, **(options or {}))
            assert getattr(result, "dtype", None) != torch.float64
            assert not any(word in str(operation) for word in ("svd", "eig"))
            seen.append(operation)
            return result

    criterion, seen = criterion_on(space), []
    output = random_output(criterion, 4).float()
    labels = criterion.density(output).sample()
    with Watch():
        value_and_gradient(criterion, output, labels)
        criterion.density(output).log_prob(labels)
        tk.TopKPredictor(torch.nn.Identity(), criterion)(output)
    assert len(seen) > 100


@pytest.mark.parametrize(
    ("criterion", "width"),
    [
        (tk.KSDLoss(), 9),
        (tk.KSDLoss(manifold=tk.SO(4)), 16),
        (tk.KSDLoss(tk.StudentFisher), 9),
        (tk.KSDLoss(tk.RotationTranslation), 18),
        (tk.KSDLoss(tk.MixtureHead(128)), 17 * 129),
        (tk.KSDLoss(tk.VonMisesFisher), None),
        (tk.KSDLoss(manifold=geoopt.Stiefel()), None),
    ],
)
def test_out_features_is_the_width_where_that_is_fixed(criterion, width):
    assert criterion.out_features == width
    torch.jit.script(criterion)
    if width is not None:
        assert criterion.density(torch.randn(2, width)).batch_shape == (2,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tk.MixtureHead(0), "whole number"),
        (lambda: tk.MixtureHead(tk.SO(3)), "whole number"),
        (lambda: tk.MixtureHead(8, tk.SO(4)), r"for SO\(3\), SE\(3\)"),
        (lambda: tk.KSDLoss(tk.MixtureHead), r"instance, as in MixtureHead\("),
        (lambda: criterion_on("rotations")(torch.zeros(2, 9), rotations(2)), "out_features"),
        (lambda: criterion_on("sphere", 1)(torch.zeros(2, 10), torch.eye(2, 4)), r"shape \[3\]"),
        (lambda: criterion_on("circle", 1)(torch.zeros(2, 8), torch.eye(2)), r"shape \[1\]"),
        (lambda: criterion_on("circle", 1).density(torch.zeros(8)).modes(0), "at least 1"),
        (lambda: criterion_on("circle", 1).density(torch.full((2, 8), torch.nan)), r"input\[0\]"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
