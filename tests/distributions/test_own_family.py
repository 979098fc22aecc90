"""A family that is written outside the package works wherever a built-in one does."""

import json
import re
import sys
import types

import geoopt
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_ksd as tk
from tests.cli.test_cli import _work_in  # noqa: F401
from tests.families import FAMILIES, member
from tests.helpers import ROOT, SIGMAS, rotations, value_and_gradient
from tests.lightning.test_lightning import loader, trainer
from tests.pickled import ReshapedFisher, losses, points
from torch_ksd.cli import main
from torch_ksd.lightning import KSDEMModule, MKSDEModule, PoseModule
from torch_ksd.networks import MLP

BUILT_IN = [v for v in map(vars(tk).get, tk.__all__) if tk.Family in getattr(v, "__mro__", ())[1:]]
MEMBERS = {type(member(name, 4.0)): name for name in FAMILIES}
HEADS = ["default", "frames", "Student", "poses", "quaternions", "directions", "angles", "vectors"]


def bare(family):
    return type("Mine", (family,), {})


def watson_source():
    """The family of docs/extending.md, without what that page goes on to do with it."""
    block = re.search(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.DOTALL)
    return block[1].split("\n\n\nx = ")[0]


@pytest.fixture
def Watson(monkeypatch):
    module = types.ModuleType("my_axes")
    monkeypatch.setitem(sys.modules, "my_axes", module)
    exec(watson_source(), vars(module))
    return module.Watson


@pytest.mark.parametrize("family", BUILT_IN, ids=lambda family: family.__name__)
@pytest.mark.sampled(2)
def test_a_bare_subclass_is_fitted_and_tested_as_its_parent_is(family):
    p, mine = member(MEMBERS[family], 4.0), bare(family)
    x, found = p.sample(120), []
    for each in (family, mine):
        fit = tk.mksde(each, x, manifold=p.manifold)
        generator = torch.Generator().manual_seed(0)
        test = tk.composite_test(each, x, generator, manifold=p.manifold, resamples=19)
        assert type(fit.density) is type(test.density) is each
        found.append([fit.density.score(x), fit.standard_errors, test.null_distribution])
    assert_close(*found, rtol=0, atol=0)


def test_a_bare_subclass_of_an_axial_family_is_clustered_as_its_parent_is():
    parts = [tk.Bingham(torch.diag(30.0 * torch.eye(3)[i])) for i in range(2)]
    x = torch.cat([part.sample(80) for part in parts])
    fits = [
        tk.ksd_em(f, x, 2, torch.Generator().manual_seed(0)) for f in (tk.Bingham, bare(tk.Bingham))
    ]
    assert fits[0].responsibilities.equal(fits[1].responsibilities)


@pytest.mark.parametrize("name", HEADS)
def test_a_bare_subclass_trains_logs_and_exports_as_its_parent_does(name):
    parent, width, label = losses()[name]
    parent = tk.KSDLoss(parent.family, parent.manifold)
    mine = tk.KSDLoss(bare(parent.family), parent.manifold)
    output, labels = torch.randn(5, *width), points(parent.manifold, [5], label)
    expected = value_and_gradient(parent, output, labels)
    assert_close(value_and_gradient(mine, output, labels), expected, rtol=0, atol=0)
    assert_close(torch.jit.script(mine)(output, labels), expected[0])
    assert type(mine.density(output)) is mine.family
    assert mine.out_features == parent.out_features
    logged = [set(PoseModule(nn.Identity(), loss).val_metrics) for loss in (parent, mine)]
    assert logged[0] == logged[1]


@pytest.mark.parametrize(
    "family", [tk.Wishart, tk.Cayley, tk.FisherBingham, bare(tk.GrassmannFisher), tk.Mixture]
)
def test_a_family_with_no_head_is_refused_by_name(family):
    with pytest.raises(TypeError, match=f"{family.__name__} has no head"):
        tk.KSDLoss(family)


def test_a_family_that_defines_neither_a_fit_nor_a_head_says_so(Watson):
    keep = {name: vars(Watson)[name] for name in ("parameters", "default_manifold")}
    plain = type("Plain", (tk.Family,), keep)
    with pytest.raises(TypeError, match="Plain has no head"):
        tk.KSDLoss(plain)
    with pytest.raises(TypeError, match=r"Plain cannot be fitted.*parametrize"):
        tk.mksde(plain, torch.eye(3))


class Sharper(tk.Bingham):
    def unnormalized_log_prob(self, x):
        return 5 * super().unnormalized_log_prob(x)


def test_a_subclass_with_its_own_log_density_inherits_none_of_its_parents_closed_forms():
    A = torch.diag(torch.tensor([2.0, 0.0, 0.0, -1.0], dtype=torch.float64))
    p, same = Sharper(A), tk.Bingham(5 * A)
    x, y = p.sample(1000), same.sample(1000)
    assert_close(p.score(x), same.score(x))
    error = (x[:, 0].square().var() / 500).sqrt()
    assert abs(x[:, 0].square().mean() - y[:, 0].square().mean()) < SIGMAS * error
    assert not p.exactly_normalised
    assert_close(tk.KSDLoss(Sharper).density(A[None]).score(x[:1]), same.score(x[:1]))
    with pytest.raises(TypeError, match="Sharper cannot be fitted"):
        tk.mksde(Sharper, x)


def test_a_subclass_with_its_own_constructor_still_reads_the_raw_outputs():
    output, labels = torch.randn(4, 9, dtype=torch.float64), rotations(4)
    assert_close(tk.KSDLoss(ReshapedFisher)(output, labels), tk.KSDLoss()(10 * output, labels))


def test_a_constructor_must_keep_its_arguments_but_may_pass_them_on():
    class Scaled(tk.VonMisesFisher):
        def __init__(self, theta):
            super().__init__(10 * theta)

    class Passing(tk.VonMisesFisher):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)

    x = tk.VonMisesFisher([0.0, 0.0, 5.0]).sample(50)
    assert_close(tk.mksde(Passing, x).density.theta, tk.mksde(tk.VonMisesFisher, x).density.theta)
    with pytest.raises(TypeError, match="Scaled must keep its argument theta as it was given"):
        tk.mksde(Scaled, x)


@pytest.mark.parametrize("claim", [{"linear": True}, {"degree": 1}])
def test_a_false_claim_about_the_scores_is_an_error_and_a_true_one_is_used(Watson, claim):
    def claiming(**claims):
        class Claiming(Watson):
            @classmethod
            def parametrize(cls, x, weights, manifold):
                start = super().parametrize(x, weights, manifold).start
                return tk.Parametrization(cls, start, **claims)

        return Claiming

    x = tk.Bingham(torch.diag(torch.tensor([0.0, 0.0, 16.0]))).sample(400)
    with pytest.raises(TypeError, match=f"{next(iter(claim))}=.* disagrees"):
        tk.mksde(claiming(**claim), x)
    fit = tk.mksde(claiming(degree=2), x)
    assert abs(fit.density.v[2].abs() - 4) < SIGMAS * fit.standard_errors["v"][2]


@pytest.mark.parametrize("kind", [MKSDEModule, KSDEMModule])
def test_its_fit_comes_back_from_a_checkpoint(Watson, kind, tmp_path):
    x = torch.cat([tk.Bingham(torch.diag(30.0 * axis)).sample(60) for axis in torch.eye(3)[:2]])
    x = x if kind is KSDEMModule else x[:60]
    module, runner = kind(Watson), trainer(max_epochs=1)
    runner.fit(module, loader(x, batch_size=60))
    runner.save_checkpoint(tmp_path / "fit.ckpt")
    restored = kind.load_from_checkpoint(tmp_path / "fit.ckpt")
    assert restored.family is Watson
    assert_close(restored.density.score(x), module.density.score(x))

    Watson.__module__ = "moved"  # as if it had been trained in a script and is now imported
    checkpoint = torch.load(tmp_path / "fit.ckpt")
    checkpoint["torch_ksd"]["arguments"]["family"]["class"] = "gone.Watson"
    torch.save(checkpoint, tmp_path / "fit.ckpt")
    with pytest.raises(ValueError, match=r"gone\.Watson.*imported first"):
        kind.load_from_checkpoint(tmp_path / "fit.ckpt")
    restored = kind.load_from_checkpoint(tmp_path / "fit.ckpt", family=Watson)
    assert_close(restored.density.score(x), module.density.score(x))


def test_its_network_comes_back_from_a_checkpoint(Watson, tmp_path):
    inputs, labels = torch.randn(16, 2), geoopt.Sphere().projx(torch.randn(16, 3))
    module, runner = PoseModule(MLP(2, [4], 3), tk.KSDLoss(Watson)), trainer(max_epochs=1)
    runner.fit(module, loader(inputs, labels), loader(inputs, labels))
    runner.save_checkpoint(tmp_path / "model.ckpt")
    restored = PoseModule.load_from_checkpoint(tmp_path / "model.ckpt")
    assert_close(restored.predictor()(inputs), module.predictor()(inputs))


def test_analyze_takes_it_by_its_path_and_finds_the_mode_that_it_does_not_state(
    capsys, tmp_path, monkeypatch
):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "axes_on_disk.py").write_text(watson_source() + "\n\ndel Watson.mode\n")
    torch.save(tk.Bingham(torch.diag(torch.tensor([0.0, 0.0, 16.0]))).sample(300), "x.pt")
    main(["analyze", "x.pt", "--family", "axes_on_disk.Watson", "--json", "--plot", "x.png"])
    report = json.loads(capsys.readouterr().out)
    assert report["family"] == "Watson"
    assert abs(report["components"][0]["mode"][2]) > 0.99
    with pytest.raises(SystemExit):
        main(["analyze", "x.pt", "--family", "no_such_module.Watson"])
    assert "cannot be imported" in capsys.readouterr().err


def test_an_adapter_of_ones_own_works_on_a_subclass_of_a_built_in_space():
    class Angle(tk.Torus):
        pass

    class AngleFields(tk.KillingFields):
        def embed(self, x):
            return torch.cat([x.cos(), x.sin()], -1)

        def fields(self, x):
            return torch.ones_like(x).unsqueeze(-2)

    tk.register_killing_fields(Angle, AngleFields)
    x, kernel = torch.rand(5, 1), tk.IMQKernel()
    own, usual = (tk.Density(m, lambda x: x.cos().sum(-1)) for m in (Angle(), tk.Torus()))
    assert_close(tk.stein_gram(own, x, kernel), tk.stein_gram(usual, x, kernel))


def test_closed_forms_give_way_to_a_mixins_log_density_and_to_a_users_own_subclass(Watson):
    class Sharpened:
        def unnormalized_log_prob(self, x):
            return 4 * super().unnormalized_log_prob(x)

    class WithGradient(Watson):
        def gradient(self, x):
            x, v = self.broadcast(x, "v")
            return 2 * (v * x).sum(-1, keepdim=True) * v

    v, x = torch.tensor([0.0, 1.0, 2.0]), geoopt.Sphere().projx(torch.randn(5, 3))
    for parent in (tk.VonMisesFisher, WithGradient):
        assert_close(type("Mine", (Sharpened, parent), {})(v).score(x), 4 * parent(v).score(x))


def test_a_wrong_gradient_and_a_start_that_cannot_move_are_errors(Watson):
    class Halved(Watson):
        def gradient(self, x):
            return super().gradient(x) / 2

    class FromZero(Watson):
        @classmethod
        def parametrize(cls, x, weights, manifold):
            return tk.Parametrization(cls, x.new_zeros(len(x), 3))

    x = tk.Bingham(torch.diag(torch.tensor([0.0, 0.0, 16.0]))).sample(100)
    with pytest.raises(TypeError, match="gradient disagrees"):
        tk.mksde(Halved, x)
    with pytest.raises(tk.IdentificationError, match="start elsewhere"):
        tk.mksde(FromZero, x)


class Logistic(tk.Family):
    parameters = {"location": 1, "scale": 0}
    default_manifold = geoopt.Euclidean(ndim=1)

    def __init__(self, location, scale):
        super().__init__(self.default_manifold, (1,), location=location, scale=scale)

    def unnormalized_log_prob(self, x):
        x, location, scale = self.broadcast(x, "location", "scale")
        z = (x - location)[..., 0] / scale
        return -z - 2 * nn.functional.softplus(-z)

    @classmethod
    def parametrize(cls, x, weights, manifold):
        start = torch.cat([x.mean(1), x.std(1).log()], -1)
        return tk.Parametrization(lambda theta: cls(theta[..., :1], theta[..., 1].exp()), start)


@pytest.mark.parametrize(("origin", "unit"), [(5e6, 1.0), (0.0, 1e-6), (0.0, 1e6)])
def test_its_fit_does_not_depend_on_the_origin_or_the_unit_of_its_parameters(origin, unit):
    z = torch.rand(300, 1, dtype=torch.float64).logit()
    plain, moved = tk.mksde(Logistic, z), tk.mksde(Logistic, origin + unit * z)
    assert_close(
        (moved.density.location - origin) / unit, plain.density.location, atol=1e-3, rtol=0
    )
    for name, error in plain.standard_errors.items():
        assert_close(moved.standard_errors[name] / unit, error, rtol=0.01, atol=0)
    assert Logistic(torch.zeros(1), 2.0).scale == 2
