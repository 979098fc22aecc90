"""What every head must satisfy."""

import math

import geoopt
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch import nn
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import SIGMAS, rotations, turn, value_and_gradient, z_scores
from torch_ksd.distributions.peaks import whitening_metric
from torch_ksd.nn.heads.single_label import location_term, smoothed_statistic
from torch_ksd.nn.recipes import describe, rebuild

# The family, its manifold, and the shape of an item's outputs.
HEADS = {
    "SE3": (tk.RotationTranslation, tk.SE(3, length_scale=100), (18,)),
    "SE2": (tk.RotationTranslation, tk.SE(2), (9,)),
    "quaternion": (tk.Bingham, None, (10,)),
    "axis": (tk.Bingham, None, (6,)),
    "direction": (tk.VonMisesFisher, None, (3,)),
    "wide direction": (tk.VonMisesFisher, None, (12,)),
    "circle": (tk.VonMises, None, (2,)),
    "torus": (tk.VonMises, None, (6,)),
    "vector": (tk.Gaussian, None, (5,)),
    "heavy tails": (tk.StudentFisherHead(df=8), None, (9,)),
    "frame": (tk.MatrixFisher, geoopt.Stiefel(), (4, 2)),
}


@pytest.fixture(params=HEADS)
def name(request):
    return request.param


def make(name, **options):
    return tk.KSDLoss(*HEADS[name][:2], **options)


def batch(name, size, scale=4.0):
    output = scale * torch.randn(size, *HEADS[name][2], dtype=torch.float64)
    return output, make(name).density(output).sample()


@pytest.mark.parametrize("scale", [0.5, 20])
@pytest.mark.sampled(2)
def test_the_mean_gradient_vanishes_at_the_truth_only(name, scale):
    loss, count = make(name, reduction="sum"), 20_000
    output = batch(name, 1, scale)[0]
    labels = loss.density(output).sample(count)[0]
    for factor, stationary in [(1, True), (1.5, False)]:
        guess = (factor * output).expand(count, *output.shape[1:])
        gradients = value_and_gradient(loss, guess, labels)[1].flatten(1)
        radial = gradients @ output.flatten(1).T
        assert (z_scores(torch.cat([gradients, radial], 1)).max() < SIGMAS) == stationary


@pytest.mark.sampled(3)
def test_gradient_descent_recovers_a_density_from_a_blind_start(name):
    loss, output = make(name), batch(name, 1)[0]
    truth = loss.density(output)
    labels = truth.sample(1000)[0]
    guess = nn.Parameter(0.1 * torch.randn_like(output))
    optimizer = torch.optim.Adam([guess], 0.5, betas=(0.9, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for _ in range(400):
        optimizer.zero_grad()
        loss(guess.expand(100, *guess.shape[1:]), labels[torch.randint(1000, (100,))]).backward()
        optimizer.step()
        schedule.step()
    fresh = truth.sample(2000)
    fitted = loss.density(guess.detach())
    log_ratio = (fitted.unnormalized_log_prob(fresh) - truth.unnormalized_log_prob(fresh))[0]
    assert log_ratio.var() / 2 < 0.25  # about the Kullback-Leibler divergence


@pytest.mark.parametrize("whiten", [True, False])
@pytest.mark.parametrize("name", ["direction", "wide direction"])
def test_the_closed_form_for_directions_matches_the_generic_path(name, whiten):
    generic = tk.KSDLoss(lambda theta: tk.VonMisesFisher(theta), geoopt.Sphere(), whiten=whiten)
    arguments = batch(name, 30)
    results = [value_and_gradient(f, *arguments) for f in (make(name, whiten=whiten), generic)]
    if whiten:  # by a scalar here, and there by a matrix that treats the mode's stabiliser apart
        results = [(value, (gradient * arguments[0]).sum(-1)) for value, gradient in results]
    assert_close(*results, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", sorted(HEADS.keys() - {"heavy tails"}))
def test_without_whitening_every_head_tends_to_score_matching_of_its_density(name):
    options = {"smoothing": 1e-3, "whiten": False, "location_weight": 0, "reduction": "none"}
    loss, (output, labels) = make(name, **options), batch(name, 6, 1.0)
    generic = tk.KSDLoss(lambda output: loss.density(output), loss.manifold, **options)
    # A quaternion turns half as fast as its rotation, and a circle's field 1/√2 as fast.
    factor = {"quaternion": 0.25, "circle": 0.5, "torus": 0.5}.get(name, 1)
    assert_close(loss(output, labels), factor * generic(output, labels), atol=1e-3, rtol=1e-4)
    assert torch.autograd.gradcheck(
        lambda o: loss(o, labels), output.requires_grad_(), fast_mode=True
    )


def test_sets_give_ksd_squared(name):
    loss, output = make(name, smoothing=None, reduction="none"), batch(name, 3)[0]
    sets = loss.density(output).sample(6)
    assert_close(loss(output, sets), tk.ksd_squared(loss.density(output), sets))


@pytest.mark.parametrize("suffix", [".pt", ".pt2"])
@pytest.mark.sampled(5)
def test_the_loss_and_the_predictor_export(name, suffix, tmp_path):
    loss, path = make(name), tmp_path / f"a{suffix}"
    load = torch.jit.load if suffix == ".pt" else lambda path: torch.export.load(path).module()
    tk.export_model(loss, path, batch(name, 2))
    arguments = batch(name, 5)
    assert_close(value_and_gradient(load(path), *arguments), value_and_gradient(loss, *arguments))
    predictor = tk.Predictor(nn.Identity(), loss)
    tk.export_model(predictor, path, arguments[0])
    assert_close(load(path)(arguments[0]), predictor(arguments[0]))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_extreme_outputs_missing_labels_and_recipes(name, dtype):
    loss = rebuild(describe(make(name)))
    output, labels = batch(name, 4)
    assert loss(output, labels) == make(name)(output, labels)
    output[0], labels[3] = 0, math.nan
    output[1] *= 1e2 if name.startswith(("SE", "vector")) else 1e6
    labels[2] = loss.density(output).mode[2]
    value, gradient = value_and_gradient(loss, output.to(dtype), labels, torch.tensor([1, 1, 1, 0]))
    assert value.isfinite()
    assert gradient.isfinite().all()
    assert all(
        part.isfinite().all() for part in tk.Predictor(nn.Identity(), loss)(output.to(dtype))
    )


def test_outputs_of_the_wrong_size_are_refused(name):
    output, labels = batch(name, 4)
    with pytest.raises(ValueError, match=r"input (must hold|describes points)"):
        make(name)(torch.cat([output, output[:, :1]], 1), labels)


def test_the_predicted_covariance_is_that_of_the_errors(name):
    loss = make(name)
    output = batch(name, 1, 1000)[0]
    if name in ("SE3", "SE2", "vector"):
        output[:, -(6 if name == "SE3" else 3) :] /= 1000
    (mode,), (covariance,) = tk.Predictor(nn.Identity(), loss)(output)
    x = loss.density(output).sample(5000)[0]
    if name.startswith("SE"):
        spin = loss.manifold.rotations.logmap(
            torch.eye(len(mode) - 1).double(), mode[:-1, :-1].T @ x[:, :-1, :-1]
        )
        angles = [spin[:, 2, 1], spin[:, 0, 2], spin[:, 1, 0]] if name == "SE3" else [spin[:, 1, 0]]
        errors = torch.cat([torch.stack(angles, -1), x[:, :-1, -1] - mode[:-1, -1]], -1)
    elif name == "heavy tails":
        errors = torch.tensor(Rotation.from_matrix(mode.T @ x).as_rotvec())
    elif name in ("circle", "torus"):
        errors = tk.Torus().logmap(mode, x)
    else:
        errors = (x * (x @ mode).sign()[:, None] if HEADS[name][0] is tk.Bingham else x) - mode
    errors = errors.flatten(1)
    assert (errors.T @ errors / 5000 - covariance).norm() < 0.1 * covariance.norm()


def test_quaternions_give_the_same_loss_in_any_sign_and_order():
    loss, (output, q) = make("quaternion"), batch("quaternion", 8)
    order = [1, 2, 3, 0]
    i, j = torch.tril_indices(4, 4)
    reordered = loss.density(output).A[:, order][:, :, order][:, i, j]
    assert loss(output, q * torch.randn(8, 1).sign()) == loss(output, q)
    assert_close(loss(reordered, q[:, order]), loss(output, q), atol=1e-3, rtol=0)


def test_the_pose_loss_is_the_same_in_any_unit_of_length():
    output, labels = batch("SE3", 8)
    in_metres = tk.make_pose(labels[:, :3, :3], labels[:, :3, 3] / 1000)
    loss = tk.KSDLoss(tk.RotationTranslation, tk.SE(3, length_scale=0.1))
    assert_close(
        value_and_gradient(loss, output, in_metres), value_and_gradient(make("SE3"), output, labels)
    )


@pytest.mark.parametrize("symmetry", ["C4", tk.Symmetry(continuous=True)])
def test_a_symmetric_copy_of_a_pose_gives_the_same_loss(symmetry):
    loss, (output, labels) = make("SE3", symmetry=symmetry), batch("SE3", 8)
    copies = labels @ tk.make_pose(turn(0, 0, math.pi / 2), torch.zeros(3).double())
    assert_close(torch.jit.script(loss)(output, copies), loss(output, labels))


@pytest.mark.parametrize(
    ("manifold", "family"),
    [
        (tk.Grassmann(), lambda o: tk.GrassmannBingham(5 * o.view(-1, 3, 3), 1)),
        (tk.SO(3), lambda o: tk.Cayley(tk.nearest_rotation(o.view(-1, 3, 3)), 10 + o[:, 0])),
        (tk.Torus(), lambda o: tk.BivariateVonMises(o[:, :2], 4 * o[:, 2:4].exp(), o[:, 4])),
        (
            geoopt.SymmetricPositiveDefinite(),
            lambda o: tk.Wishart(30 + o[:, 8], torch.diag_embed(o[:, :2].exp())),
        ),
    ],
)
def test_any_family_is_a_head_with_one_label_an_item(manifold, family):
    loss = tk.KSDLoss(family, manifold, smoothing=0.02, reduction="sum")
    output = rotations().reshape(1, 9)
    labels = family(output).sample(5000)[0]
    assert z_scores(value_and_gradient(loss, output.expand(5000, 9), labels)[1]).max() < SIGMAS
    assert (
        z_scores(value_and_gradient(loss, output.expand(5000, 9) + 0.2, labels)[1]).max() > SIGMAS
    )


def test_the_gaussian_heads_outputs_mean_what_stored_networks_learnt():
    p = tk.KSDLoss(tk.Gaussian).density(torch.tensor([[1.0, 2, 0.75, 3, 0]]))  # exp asinh 0.75 = 2
    assert_close(p.mean, torch.tensor([[1.0, 2]]))
    assert_close(p.precision_root, torch.tensor([[[2.0, 0], [6, 1]]]))


def test_the_gaussian_closed_form_is_the_generic_steps_with_an_undamped_metric():
    loss = tk.KSDLoss(tk.Gaussian, smoothing=1e-4, reduction="none")
    output, labels = torch.randn(6, 9, dtype=torch.float64), torch.randn(6, 3, dtype=torch.float64)

    def by_steps(output, labels):
        p, stencil = loss.density(output), loss.options.stencil
        metric, _ = whitening_metric(p.precision.detach(), damping=0.0)
        statistic = smoothed_statistic(p.score(p.fields.neighbours(labels, 1e-4)), stencil, metric)
        return statistic + 3 * location_term(p.score(labels).detach(), p.mean)

    expected = (
        -loss.density(output).log_prob(labels),
        value_and_gradient(by_steps, output, labels)[1],
    )
    assert_close(value_and_gradient(loss, output, labels), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("whiten", [True, False])
def test_the_heavy_tailed_closed_form_tends_to_the_generic_loss_as_its_tails_vanish(whiten):
    student = tk.KSDLoss(tk.StudentFisherHead(1e9), whiten=whiten)
    generic = tk.KSDLoss(lambda F: tk.MatrixFisher(F.view(-1, 3, 3)), whiten=whiten)
    arguments = batch("heavy tails", 20)
    gradients = [value_and_gradient(loss, *arguments)[1] for loss in (student, generic)]
    assert_close(*gradients, rtol=1e-5, atol=1e-6)
