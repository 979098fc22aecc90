"""Every head's prediction, on every space, has one interface."""

import copy
import math
import pickle

import geoopt
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import binomial_margin
from torch_ksd import metrics, plots


class TwoPeaks(tk.Head):
    """A head from outside, of the library's densities: F, and F turned by half a turn."""

    out_features = 10

    def __init__(self):
        super().__init__(tk.SO(3))

    def density(self, input):
        F, share = 20 * input[:, :9].unflatten(1, (3, 3)), input[:, 9].sigmoid()
        parts = [tk.MatrixFisher(F), tk.MatrixFisher(F * torch.tensor([-1, -1, 1]))]
        return tk.Mixture(parts, torch.stack([share, 1 - share], 1))


class Wrapped(tk.Density):
    """A density from outside, which declares none of its tensors."""

    def __init__(self, theta):
        super().__init__(geoopt.Sphere(), mode=nn.functional.normalize(theta, dim=-1))
        self.inner, self.note = tk.VonMisesFisher(theta), theta.norm(dim=-1)

    log_normalizer = property(lambda self: self.inner.log_normalizer)

    def unnormalized_log_prob(self, x):
        return self.inner.unnormalized_log_prob(x)

    def draw(self, count, generator):
        return self.inner.draw(count, generator)


class WrappedHead(tk.Head):
    out_features = 3

    def __init__(self):
        super().__init__(geoopt.Sphere())

    def density(self, input):
        return Wrapped(5 * input)

    def tempered(self, input, temperature):
        return input / temperature


def closure(output):
    mean = output[:, :1].remainder(2 * math.pi)
    kappa = output[:, 1:].exp()
    return tk.Density(tk.Torus(), lambda x: kappa * (x[..., 0] - mean).cos(), mode=mean)


AXIS = tk.Symmetry(axis=(1, 2, 2), continuous=True, offset=(0.5, 0, 0))
# Each loss, and the shape of an item's outputs where the loss does not fix it.
HEADS = {
    "rotations": (tk.KSDLoss(), None),
    "rotations about an axis": (tk.KSDLoss(symmetry=AXIS), None),
    "SO(2)": (tk.KSDLoss(manifold=tk.SO(2)), None),
    "SO(4)": (tk.KSDLoss(manifold=tk.SO(4)), None),
    "frames": (tk.KSDLoss(manifold=geoopt.Stiefel()), (3, 2)),
    "Student": (tk.KSDLoss(tk.StudentFisher), None),
    "poses": (tk.KSDLoss(tk.RotationTranslation, tk.SE(3, 2.0)), None),
    "poses about an axis": (tk.KSDLoss(tk.RotationTranslation, symmetry=AXIS), None),
    "SE(2)": (tk.KSDLoss(tk.RotationTranslation, tk.SE(2)), None),
    "quaternions": (tk.KSDLoss(tk.Bingham), (10,)),
    "directions": (tk.KSDLoss(tk.VonMisesFisher), (3,)),
    "angles": (tk.KSDLoss(tk.VonMises), (4,)),
    "vectors": (tk.KSDLoss(tk.Gaussian), (5,)),
    "mixture of rotations": (tk.KSDLoss(tk.MixtureHead(5)), None),
    "mixture of poses": (tk.KSDLoss(tk.MixtureHead(5, tk.SE(3))), None),
    "mixture about an axis": (tk.KSDLoss(tk.MixtureHead(5, tk.SE(3)), symmetry=AXIS), None),
    "mixture of directions": (tk.KSDLoss(tk.MixtureHead(5, geoopt.Sphere())), None),
    "mixture of angles": (tk.KSDLoss(tk.MixtureHead(5, tk.Torus())), None),
    "outside: two peaks": (tk.KSDLoss(TwoPeaks()), None),
    "outside: own class": (tk.KSDLoss(WrappedHead()), None),
    "outside: closure": (tk.KSDLoss(closure, tk.Torus()), (2,)),
}
ESTIMATED = ("SO(4)", "frames", "outside: closure")  # whose normalisers are good to 0.1 nats
each_head = pytest.mark.parametrize("name", HEADS)
each_temperature = pytest.mark.parametrize("temperature", [1.0, 2.5])


def outputs(name, *batch):
    criterion, shape = HEADS[name]
    return torch.randn(*batch, *(shape or [criterion.out_features]), dtype=torch.float64)


def predict(name, output, temperature=1.0):
    """A callable takes one batch axis, so its predictions are shaped by indexing."""
    criterion = HEADS[name][0]
    if name == "outside: closure" or (name.startswith("outside") and 1 in output.shape):
        batch = output.shape[:-1]
        p = criterion.density(output.reshape(-1, output.shape[-1]))
        p = p[torch.arange(batch.numel()).view(batch)]
    else:
        p = criterion.density(output)
    return p if temperature == 1 else p.tempered(temperature)


def assert_same(p, q, x):
    assert p.batch_shape == q.batch_shape
    assert_close(p.unnormalized_log_prob(x), q.unnormalized_log_prob(x))


@each_head
@each_temperature
@pytest.mark.parametrize("batch", [(), (0,), (5,), (2, 3)], ids=str)
def test_every_member_has_the_batchs_shape(name, temperature, batch):
    p = predict(name, outputs(name, *batch), temperature)
    point, x = p.point_shape, p.sample(4)
    assert p.batch_shape == batch
    assert (p.mode.shape, x.shape) == ((*batch, *point), (*batch, 4, *point))
    assert p.sample((7, 4)).shape == (7, *batch, 4, *point)
    for points, shape in [(x, (*batch, 4)), (p.mode, batch), (x[None], (1, *batch, 4))]:
        value, level = p.log_prob(points), p.credible_level(points, 16)
        assert value.shape == level.shape == shape
        assert value.isfinite().all()
        assert ((level >= 0) & (level <= 1)).all()
    points, masses, covariances = p.modes(3)
    assert (points.shape, masses.shape) == ((*batch, 3, *point), (*batch, 3))
    assert covariances.shape[:-2] == (*batch, 3)
    assert ((masses[..., 0] > 0) & (masses.sum(-1) < 1 + 1e-9)).all()
    assert p[None].batch_shape == tk.stack([p]).batch_shape == (1, *batch)
    assert p.detach().to(torch.float32).sample().dtype == torch.float32


KEYS = [1, (0, -1), slice(1, None), (slice(None), None), (..., [2, 0, 0]), slice(0, 0)]
KEYS.append(torch.tensor([[True, False, True], [False, False, True]]))


@each_head
@each_temperature
def test_indexing_and_joining_act_as_on_the_outputs(name, temperature):
    output, other = outputs(name, 2, 3), outputs(name, 2, 3)
    p, q = (predict(name, each, temperature) for each in (output, other))
    x, rows = p[0, 0].sample(), torch.arange(6).view(2, 3)
    for key in KEYS:
        assert_same(p[key], predict(name, output.flatten(0, 1)[rows[key]], temperature), x)
    for join, like in [(tk.cat, torch.cat), (tk.stack, torch.stack)]:
        for dim in (0, 1):
            expected = predict(name, like([output, other], dim), temperature)
            assert_same(join([p, q], dim), expected, x)
    assert_same(tk.stack(list(p)), p, x)
    assert_close(tuple(p[1].modes(2)), tuple(part[1] for part in p.modes(2)))
    labels = q.sample()[0]  # every label against every prediction of a row
    table = torch.stack([p[0].unnormalized_log_prob(each) for each in labels], 1)
    assert_close(p[0][:, None].unnormalized_log_prob(labels), table)
    if name not in ESTIMATED:
        assert_close(p[0][:, None].log_prob(labels).diagonal(), p[0].log_prob(labels))
        levels = p[0][:, None].credible_level(labels, 16)
        assert_close(levels.diagonal(), p[0].credible_level(labels, 16))
    with pytest.raises(IndexError):
        p[2]


@each_head
def test_gradients_pass_through_indexing_and_stop_at_detach(name):
    output = outputs(name, 3).requires_grad_()
    p = predict(name, output)
    x = p.sample()
    picked = tk.cat([p[2:], p[:1]]).tempered(2.0).unnormalized_log_prob(x[:2])
    (gradient,) = torch.autograd.grad(picked.sum(), output)
    assert (gradient.flatten(1) != 0).any(1).tolist() == [True, False, True]
    assert not p.detach().unnormalized_log_prob(x).requires_grad
    assert_same(pickle.loads(pickle.dumps(p.detach())), p, x)


@each_head
def test_tempering_is_what_calibration_does_and_composes(name):
    criterion, output = HEADS[name][0], outputs(name, 40)
    p = criterion.density(output)
    x = p.tempered(2.0).sample()
    calibrated = tk.calibrate(criterion, output, x)
    assert 0.7 < calibrated.temperature < 6
    assert_same(calibrated.density(output), p.tempered(calibrated.temperature), x)
    assert_same(p.tempered(2.0).tempered(1.5), p.tempered(3.0), x)
    joined = tk.stack([p, p.tempered(3.0)])
    assert_same(joined[0], p, x)
    assert_same(joined[1], p.tempered(3.0), x)
    assert calibrated.region(output, 0.5).contains(x).sum() == 21
    with pytest.raises(ValueError, match="temperature must be positive"):
        p.tempered(0)


@each_head
@each_temperature
def test_draws_bear_out_the_levels_and_the_normaliser(name, temperature):
    p = predict(name, outputs(name), temperature)
    x = p.sample(1000)
    assert abs((p.credible_level(x) < 0.7).double().mean() - 0.7) < binomial_margin(0.7, 670)
    # The mean of a narrower density's ratio to p is 1 only if both are normalised and drawn right.
    ratios = (p.tempered(0.8).log_prob(x) - p.log_prob(x)).exp()
    assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / 1000**0.5 + 0.1 * (name in ESTIMATED)


@each_head
def test_the_predictors_give_the_predictions_modes(name):
    criterion, output = HEADS[name][0], 3 * outputs(name, 4)
    found = tk.TopKPredictor(nn.Identity(), criterion, 2)(output)
    expected = criterion.density(output).modes(2)
    assert_close(found[1], expected.masses)
    if "axis" not in name:  # about which any turn will do
        assert_close(found, tuple(expected), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("suffix", ["pt", "pt2"])
@pytest.mark.parametrize("name", [name for name in HEADS if name.startswith("outside")])
@pytest.mark.sampled(5)
def test_a_head_from_outside_is_exported_by_its_density_alone(name, suffix, tmp_path):
    model, path = tk.TopKPredictor(nn.Identity(), HEADS[name][0], 2), tmp_path / f"model.{suffix}"
    output = outputs(name, 6).float()
    tk.export_model(model, path, output[:2])
    loaded = torch.jit.load(path) if suffix == "pt" else torch.export.load(path).module()
    assert_close(loaded(output), model(output), atol=1e-4, rtol=1e-3)


def test_a_head_from_outside_gets_the_metrics_the_plots_and_the_test():
    criterion = HEADS["outside: two peaks"][0]
    output = torch.cat([5 * torch.eye(3).flatten(), torch.zeros(1)]).expand(200, 10)
    p = criterion.density(output)
    labels = p.sample()
    assert metrics.TopKAccuracy(1)(p, labels) < 0.7 < 0.95 < metrics.TopKAccuracy(2)(p, labels)
    assert abs(metrics.Coverage(0.8)(p, labels) - 0.8) < binomial_margin(0.8, 200)
    assert plots.plot_modes(p[:1]).axes[0].get_title().startswith("2 modes")
    assert tk.calibration_test(p, labels).pvalue > 0.001
    covariance = tk.Predictor(nn.Identity(), criterion)(output[:1])[1][0]
    assert covariance[2, 2] == pytest.approx(math.pi**2 / 2, rel=0.01)  # half lies half a turn away


def test_a_users_class_stays_itself():
    p = HEADS["outside: own class"][0].density(torch.ones(4, 3))
    for each in (p, p[1:], p.tempered(2.0), tk.cat([p, p]), p.detach(), copy.deepcopy(p)[1:]):
        assert isinstance(each, Wrapped)
        assert each.note.shape == each.batch_shape
    assert p[None].note.shape == (1, 4)


def test_mixtures_of_different_sizes_are_joined():
    few, many = (tk.KSDLoss(tk.MixtureHead(count)) for count in (2, 7))
    p, q = (each.density(torch.randn(3, each.out_features)) for each in (few, many))
    both, x = tk.cat([p, q]), p.sample()
    assert_close(both[:3].log_prob(x), p.log_prob(x))
    assert_close(tuple(both[:3].modes(2)), tuple(p.modes(2)))


def test_what_cannot_be_indexed_or_joined_is_refused_by_its_cause():
    F = torch.randn(2, 3, 3)
    for parts, message in [
        ([tk.MatrixFisher(F), tk.StudentFisher(F)], "one family"),
        ([tk.MatrixFisher(F), tk.MatrixFisher(F.double())], "dtype"),
        ([tk.StudentFisher(F, 4), tk.StudentFisher(F, 5)], "differ in df"),
        ([tk.Density(tk.SO(3), lambda x: x.sum((-2, -1)), mode=F)], "cannot be indexed"),
        ([F], "one density or more"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            tk.cat(parts)
