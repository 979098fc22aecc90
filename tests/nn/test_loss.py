import math

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import (
    DTYPES,
    SIGMAS,
    awkward_parameters,
    diag,
    fisher_family,
    rotations,
    turn,
    value_and_gradient,
    z_scores,
)


def through_svd(output):
    return tk.MatrixFisher(output.view(-1, 3, 3))


FAMILIES = [tk.MatrixFisher, through_svd, fisher_family]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"whiten": False},
        {"location_weight": 0},
        {"whiten": False, "location_weight": 0},
        {"smoothing": 0.3, "kernel": tk.IMQKernel()},
    ],
)
@pytest.mark.parametrize("scale", [1e-3, 1, 100, 1e5])
def test_the_tuned_path_matches_the_generic_one(options, scale):
    tuned = tk.KSDLoss(reduction="none", **options)
    generic = tk.KSDLoss(through_svd, reduction="none", **options)
    assert tuned.options.constants  # which only the closed form has
    assert not generic.options.constants
    repeated = [(1, 1, 1), (2, 2, 1), (2, 1, 1), (2, 2, -1), (1, 1, 0), (1, 1e-2, 0)]
    repeated = rotations(6) @ torch.stack([diag(*sigma) for sigma in repeated]) @ rotations(6)
    F, R = scale * torch.cat([torch.randn(200, 3, 3).double(), repeated]), rotations(206)
    assert_close(
        value_and_gradient(tuned, F, R), value_and_gradient(generic, F, R), rtol=1e-6, atol=1e-6
    )


def test_a_users_family_with_only_a_mode_matches_the_built_in_one():
    F, R = 20 * torch.randn(50, 9).double(), rotations(50)
    results = [value_and_gradient(tk.KSDLoss(f, reduction="none"), F, R) for f in FAMILIES[::2]]
    assert_close(*results, rtol=1e-3, atol=1e-3)  # its precision is a finite difference


@pytest.mark.parametrize("n", [2, 3, 4])
def test_the_plain_loss_is_a_rescaled_v_statistic_that_tends_to_score_matching(n):
    space, h = tk.SO(n), 0.01
    F, R = torch.randn(n, n).double(), rotations(n=n)
    value = tk.KSDLoss(manifold=space, smoothing=h, whiten=False, location_weight=0)(F, R)
    basis = tk.killing_fields(space).basis(F)
    laplacian = (F * (R @ basis @ basis)).sum()
    assert_close(
        value, tk.MatrixFisher(F).score(R).square().sum() / 2 + laplacian, atol=2e-3, rtol=0
    )
    points = R @ torch.matrix_exp(math.sqrt(2) * h * torch.cat([basis, -basis]))
    kernel, gamma = tk.GaussianKernel(1.0), 2 * h**2 / len(basis)
    tempered, flat = (
        tk.ksd_squared(tk.MatrixFisher(t * F), points, kernel=kernel) for t in (gamma, 0)
    )
    assert_close(value, (tempered - flat) / (2 * gamma**2), atol=2e-3, rtol=0)


@pytest.mark.parametrize("family", FAMILIES)
def test_without_whitening_and_pull_the_gradient_is_the_derivative(family):
    loss = tk.KSDLoss(family, whiten=False, location_weight=0)
    inputs = (torch.randn(2, 9).double().requires_grad_(), rotations(2).requires_grad_())
    assert gradcheck(loss, inputs)
    assert gradgradcheck(loss, inputs, fast_mode=True)


@pytest.mark.parametrize(
    "sigma", [(4, 2), (0, 0, 0), (2, 1, -0.5), (25, 5, 1), (300, 200, 100), (9, 6, 4, 2)]
)
def test_the_mean_gradient_vanishes_at_the_truth_only(sigma):
    n, count = len(sigma), 20_000
    u, v = rotations(2, n=n)
    F = u @ diag(*sigma) @ v.T
    labels = tk.MatrixFisher(F).sample((count,))
    loss = tk.KSDLoss(manifold=tk.SO(n), reduction="sum")
    for guess, stationary in [(F, True), (1.3 * F + 0.1 * torch.eye(n), False)]:
        gradients = value_and_gradient(loss, guess.expand(count, n, n), labels)[1]
        assert (z_scores(u.T @ gradients @ v).max() < SIGMAS) == stationary


@pytest.mark.parametrize(("smoothing", "degrees"), [(0.05, 0.07), (0.1, 0.27), (0.2, 1.08)])
def test_smoothing_sets_the_smallest_spread_that_can_be_learnt(smoothing, degrees):
    loss, eye = tk.KSDLoss(smoothing=smoothing), diag(1, 1, 1)
    kappa = 1 / (2 * math.radians(degrees) ** 2)
    below, above = (value_and_gradient(loss, t * kappa * eye, eye)[1].trace() for t in (0.85, 1.15))
    assert below < 0 < above


def test_the_pull_acts_on_nearly_flipped_predictions():
    F, label = 100 * diag(1, 1, 1), turn(0, 0, 2.5)

    def turn_rate(weight):
        gradient = value_and_gradient(tk.KSDLoss(location_weight=weight), F, label)[1]
        return (gradient[0, 1] - gradient[1, 0]) / 2

    assert turn_rate(3) - turn_rate(0) == pytest.approx(3 * math.sin(2.5) * 100 / 101)


def test_the_value_ranks_predictions_as_the_likelihood_does():
    F = diag(60, 40, 20)
    labels = tk.MatrixFisher(F).sample((4000,))
    guesses = [t * F for t in (0.01, 0.1, 0.4, 1, 6)]
    values = torch.stack([tk.KSDLoss()(G.expand(4000, 3, 3), labels) for G in guesses[:4]])
    assert (values.diff() < 0).all()
    assert tk.KSDLoss()(guesses[4].expand(4000, 3, 3), labels) > values[-1]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("angle", [0, 1, math.pi])
def test_singular_predictions_give_finite_values_and_gradients(family, dtype, angle):
    F = awkward_parameters(dtype)
    labels = tk.MatrixFisher(F).mode @ turn(angle, 0, 0, dtype=dtype)
    value, gradient = value_and_gradient(tk.KSDLoss(family, reduction="none"), F, labels)
    assert value.dtype == gradient.dtype == dtype
    assert value.isfinite().all()
    assert gradient.isfinite().all()


@pytest.mark.parametrize("scale", [1, 1e3])
def test_the_paths_agree_on_rank_one_predictions_that_stay_rank_one(scale):
    def at_rank_one(loss):
        return lambda f, R: loss(f[:, :, None] * axis, R)

    f, axis, R = scale * torch.randn(50, 3).double(), rotations()[0], rotations(50)
    losses = [at_rank_one(tk.KSDLoss(family, reduction="none")) for family in FAMILIES[:2]]
    assert_close(*(value_and_gradient(loss, f, R) for loss in losses), rtol=1e-3, atol=1e-2)


def test_the_loss_is_unchanged_by_a_change_of_world_frame():
    F, R, Q = 10 * torch.randn(8, 3, 3).double(), rotations(8), rotations()
    assert_close(tk.KSDLoss()(Q @ F, Q @ R), tk.KSDLoss()(F, R))


def test_quaternion_signs_do_not_matter():
    F, q = torch.randn(16, 9), torch.randn(16, 4)
    labels = [tk.quaternion_to_matrix(s * q, order="xyzw") for s in (1, torch.randn(16, 1).sign())]
    assert tk.KSDLoss()(F, labels[0]) == tk.KSDLoss()(F, labels[1])


def test_reductions_weights_and_extra_batch_axes():
    F, R, w = torch.randn(6, 9).double(), rotations(6), torch.rand(6).double()
    each = tk.KSDLoss(reduction="none")(F, R)
    assert_close(tk.KSDLoss()(F.view(6, 3, 3), R), each.mean())
    assert_close(tk.KSDLoss()(F[0], R[0]), each[0])
    assert_close(tk.KSDLoss()(F, R, w), (w * each).sum() / w.sum())
    assert_close(tk.KSDLoss(reduction="sum")(F, R, w), (w * each).sum())
    stacked = tk.KSDLoss(reduction="none")(F.view(2, 3, 9), R.view(2, 3, 3, 3), w.view(2, 3))
    assert_close(stacked, (w * each).view(2, 3))
    assert tk.KSDLoss().density(F.view(2, 3, 9)).mode.shape == (2, 3, 3, 3)
    assert tk.KSDLoss()(F[:0], R[:0]) == 0


@pytest.mark.parametrize("family", FAMILIES)
def test_missing_labels_of_weight_zero_are_ignored(family):
    loss, F, R = tk.KSDLoss(family), torch.randn(5, 9).double(), rotations(5)
    expected = value_and_gradient(loss, F[:3], R[:3])
    R[3:] = math.nan
    value, gradient = value_and_gradient(loss, F, R, torch.tensor([1, 1, 1, 0, 0]))
    assert_close((value, gradient[:3]), expected)
    assert not gradient[3:].any()
    value, gradient = value_and_gradient(loss, F, R, torch.zeros(5))
    assert value == 0
    assert not gradient.any()


def test_rounded_labels_are_accepted_and_projected():
    F, R = 100 * torch.randn(64, 9).double(), rotations(64)
    assert_close(tk.KSDLoss()(F, R.round(decimals=4)), tk.KSDLoss()(F, R), rtol=1e-3, atol=0)
    assert_close(tk.KSDLoss()(F, R @ diag(1.005, 0.995, 1)), tk.KSDLoss()(F, R))


@pytest.mark.parametrize("wrap", [lambda loss: loss, torch.jit.script])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda a: a["target"][2].mul_(0.21),
            r"target\[2\] is not on SO\(3\): it is not orthogonal",
        ),
        (lambda a: a["target"][1].neg_(), r"target\[1\].*reflection"),
        (lambda a: a["target"][3, 0, 0].fill_(math.nan), r"target\[3\] holds NaN"),
        (lambda a: a["input"][1, 4].fill_(math.inf), r"input\[1\] holds NaN or infinity"),
        (lambda a: a.update(weight=torch.tensor([1, 1, -0.5, 1])), r"weight\[2\] is -0.5"),
        (lambda a: a.update(weight=torch.ones(4, 1)), r"weight must have shape \[4\]"),
        (lambda a: a.update(target=torch.ones(4, 4)), r"quaternion_to_matrix\(q, order="),
        (lambda a: a.update(target=rotations(3)), r"batch shape \[3\]"),
        (lambda a: a.update(target=rotations(4, 5)), "smoothing=None"),
        (lambda a: a.update(input=torch.ones(4, 6)), "9 numbers an item"),
        (lambda a: a.update(object_id=torch.zeros(4).long()), "needs symmetry to be a list"),
    ],
)
def test_bad_batches_are_refused_by_item_and_cause(wrap, change, message):
    arguments = {"input": torch.randn(4, 9), "target": rotations(4)}
    change(arguments)
    with pytest.raises((ValueError, torch.jit.Error), match=message):
        wrap(tk.KSDLoss())(**arguments)


@pytest.mark.parametrize(
    "options",
    [
        {"reduction": "avg"},
        {"smoothing": 0},
        {"location_weight": -1},
        {"kernel": 1.0},
        {"family": "fisher"},
    ],
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        tk.KSDLoss(**options)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_networks_are_scored_in_float32(family, dtype):
    output, R = (10 * torch.randn(8, 9)).to(dtype), rotations(8, dtype=torch.float32)
    expected = value_and_gradient(tk.KSDLoss(family), output.float(), R)
    loss = tk.KSDLoss(family).to(dtype)
    output.requires_grad_()
    with torch.autocast("cpu", dtype):
        value, mode = loss(output, R), loss.density(output).mode
    value.backward()
    assert_close((value, output.grad), (expected[0], expected[1].to(dtype)))
    assert_close(mode, tk.SO(3).projx(output.view(8, 3, 3)))


@pytest.mark.parametrize("n", [3, 4])
def test_the_loss_on_sets_is_ksd_squared(n):
    F, x, w = torch.randn(4, n, n).double(), rotations(4, 7, n=n), torch.rand(4, 7).double()
    loss = tk.KSDLoss(manifold=tk.SO(n), smoothing=None, reduction="none")
    plain = tk.ksd_squared(tk.MatrixFisher(F), x)
    assert_close(loss(F, x), plain)
    assert_close(loss(F, x, w[:, 0]), w[:, 0] * plain)
    x[0, 5:], w[0, 5:] = math.nan, 0
    assert_close(loss(F, x, w), tk.ksd_squared(tk.MatrixFisher(F), x, w))
    x[1], w[1] = math.nan, 0
    mean = tk.KSDLoss(manifold=tk.SO(n), smoothing=None)
    assert_close(mean(F, x, w), loss(F, x, w).sum() / 3)
    assert gradcheck(lambda F: mean(F, x, w), F.requires_grad_())


def test_sets_of_one_label_are_refused():
    loss, F = tk.KSDLoss(smoothing=None), torch.randn(4, 9)
    for target in (rotations(4), rotations(4, 1)):
        with pytest.raises(ValueError, match="m >= 2"):
            loss(F, target)
    with pytest.raises(ValueError, match=r"weight\[2\] leaves only one label"):
        loss(F, rotations(4, 2), torch.tensor([[1, 1], [1, 1], [1, 0], [1, 1]]))


def test_state_dicts_hold_learnt_parts_once():
    def make(tau):
        return tk.KSDLoss(kernel=tk.GaussianKernel(nn.Parameter(torch.tensor(tau))), smoothing=None)

    assert not tk.KSDLoss(symmetry="C4").state_dict()
    state, other = make(0.3).state_dict(), make(2.0)
    assert list(state) == ["kernel.tau"]
    other.load_state_dict(state)
    F, x = torch.randn(2, 9), rotations(2, 5)
    assert other(F, x) == make(0.3)(F, x)


@pytest.mark.parametrize(
    ("name", "value"),
    [("smoothing", 0.5), ("symmetry", "O"), ("kernel", tk.IMQKernel()), ("manifold", tk.SO(4))],
)
def test_options_cannot_be_changed_behind_the_objectives_back(name, value):
    with pytest.raises(AttributeError, match=f"{name} is fixed"):
        setattr(tk.KSDLoss(), name, value)


def test_the_head_is_registered_once():
    loss = tk.KSDLoss(smoothing=None, symmetry="O", kernel=tk.IMQKernel())
    assert len(list(loss.named_modules(remove_duplicate=False))) == len(list(loss.modules()))


def test_ignored_items_do_not_trouble_a_family_or_the_labels_gradient():
    def family(output):
        return tk.MatrixFisher(5 * tk.quaternion_to_matrix(output, "wxyz"))

    output, q = torch.randn(3, 4), torch.randn(3, 4)
    q[2] = math.nan
    labels = tk.quaternion_to_matrix(q.requires_grad_(), "wxyz")
    value = tk.KSDLoss(family)(output, labels, torch.tensor([1, 1, 0]))
    assert_close(value, tk.KSDLoss(family)(output[:2], labels[:2]))
    assert torch.autograd.grad(value, q)[0].isfinite().all()


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("family", FAMILIES)
def test_per_sample_gradients_by_vmap_match_autograd_and_keep_the_checks(family):
    loss, F, R = tk.KSDLoss(family, reduction="sum"), torch.randn(4, 9).double(), rotations(4)
    per_sample = torch.func.vmap(torch.func.grad(loss))
    assert_close(per_sample(F, R), value_and_gradient(loss, F, R)[1])
    with pytest.raises(ValueError, match="not on SO"):
        per_sample(F, -R)


def test_common_slips_are_named():
    with pytest.raises(TypeError, match="target must be a tensor"):
        tk.KSDLoss()(torch.randn(2, 9), rotations(2).numpy())
    with pytest.raises(TypeError, match="manifold="):
        tk.KSDLoss(tk.SO(3))


@pytest.mark.parametrize("options", [{}, {"whiten": False}, {"location_weight": 0}])
def test_the_hand_written_gradient_and_its_derivative_are_autograds(options):
    """Labels that need a gradient take the loss through autograd."""
    loss, F, R = tk.KSDLoss(**options), 5 * torch.randn(20, 9).double(), rotations(20)
    direction = torch.randn_like(F.requires_grad_())

    def derivatives(labels):
        value = loss(F, labels)
        (first,) = torch.autograd.grad(value, F, retain_graph=True)
        (again,) = torch.autograd.grad(value, F, create_graph=True)
        return value, first, again, torch.autograd.grad((again * direction).sum(), F)[0]

    assert_close(derivatives(R), derivatives(R.clone().requires_grad_()))
