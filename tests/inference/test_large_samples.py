"""The paths that only large samples or many dimensions take, against those that small ones do."""

import subprocess
import sys
from functools import partial

import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.families import member
from tests.helpers import DTYPES, ROOT, binomial_margin, diag, rotations
from torch_ksd.geometry.rotations import exactness as _exact_rotations
from torch_ksd.geometry.rotations.algebra import inspect_rotations
from torch_ksd.inference.estimation import polynomial
from torch_ksd.inference.gof import low_rank
from torch_ksd.inference.gof.resampling import Signs

FISHER = tk.MatrixFisher(diag(8, 4, 1))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [50, 3000])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda R: R,
        lambda R: R + 1e-4,
        lambda R: 1.1 * R,
        lambda R: 0 * R,
        lambda R: -R,
        lambda R: R * torch.nan,
        lambda R: R * R.new_tensor([[2], [0.5], [1]]),  # whose third row is still a cross product
    ],
)
def test_one_spoilt_rotation_among_exact_ones_is_found(monkeypatch, dtype, n, spoil):
    monkeypatch.setattr(_exact_rotations, "_BLOCK", 1024)
    x = rotations(2, n // 2, dtype=dtype)
    x[1, 7] = spoil(x[1, 7])
    found = _exact_rotations.inspect_quickly(x)
    assert_close(
        found, inspect_rotations(x), equal_nan=True, atol=40 * torch.finfo(dtype).eps, rtol=0
    )
    assert found[0].data_ptr() != x.data_ptr()  # or a fit would follow later changes to x


def score_matching(x, w):
    """The matrix Fisher estimate from its definition: E SᵀS θ = −E div S, field by field."""
    fields = tk.killing_fields(tk.SO(3))
    S = fields.fields(x).flatten(2)
    laplacian = (x[:, None] @ fields.basis(x) @ fields.basis(x)).sum(1).flatten(1)
    return -torch.linalg.solve(torch.einsum("n,nli,nlj->ij", w, S, S), w @ laplacian).view(3, 3)


@pytest.mark.parametrize("weighted", [False, True])
def test_moments_taken_in_blocks_give_the_estimate_of_the_definition(monkeypatch, weighted):
    monkeypatch.setattr(polynomial, "_BLOCK_NUMBERS", 20_000)
    x, w = FISHER.sample((3, 5000)), torch.rand(3, 5000).double() ** weighted
    fit = tk.mksde(tk.MatrixFisher, x, w if weighted else None)
    assert_close(fit.density.F, torch.stack(list(map(score_matching, x, w))), rtol=1e-9, atol=1e-9)


class FieldByField(tk.VonMisesFisher):
    """The same family, fitted by the general equations."""

    @classmethod
    def parametrize(cls, x, weights, manifold):
        return tk.Parametrization(cls, x.new_zeros(len(x), x.shape[-1]), True, True, 1)


@pytest.mark.parametrize(("size", "kappa"), [(2, 1), (3, 0), (3, 1e7), (9, 20)])
def test_the_spheres_closed_form_is_the_general_fit(size, kappa):
    p = tk.VonMisesFisher(
        kappa * geoopt.Sphere().random(2, size).double().as_subclass(torch.Tensor)
    )
    x, w = p.sample(300).requires_grad_(), torch.rand(2, 300).double()
    w.requires_grad_()

    def results(family):
        fit = tk.mksde(family, x, w)
        slopes = torch.autograd.grad(fit.density.theta.sum(), [x, w])
        values = (
            fit.density.theta,
            fit.covariance,
            fit.confidence_level(p),
            fit.ksd_squared,
            *slopes,
        )
        return [value / value.abs().max() for value in values], [v.norm() for v in values]

    assert_close(results(tk.VonMisesFisher), results(FieldByField), rtol=1e-5, atol=1e-5)


def test_a_tight_cluster_keeps_its_precision():
    """A ring of radius r about a pole gives θ = 2 cos r/sin² r exactly."""
    r, angles = torch.tensor(1e-6).double(), torch.arange(8).double() * torch.pi / 4
    ring = torch.stack([r.sin() * angles.cos(), r.sin() * angles.sin(), r.cos() + 0 * angles], -1)
    fit = tk.mksde(tk.VonMisesFisher, ring @ rotations())
    assert_close(fit.density.concentration, 2 * r.cos() / r.sin() ** 2, rtol=1e-8, atol=0)


@pytest.mark.parametrize("signs", [(1, 1, 1, 1), (1, 1, 1, -1), (1, -1, 1, -1)])
def test_points_on_one_axis_determine_no_direction(signs):
    with pytest.raises(tk.IdentificationError, match="does not determine"):
        tk.mksde(tk.VonMisesFisher, torch.tensor(signs).double()[:, None] * rotations()[0])


def test_embeddings_of_512_dimensions_are_fitted_with_right_errors_and_clustered():
    p = tk.VonMisesFisher(400 * torch.eye(2, 512).double())
    x = p.sample(2000)
    fit = tk.mksde(tk.VonMisesFisher, x[0])
    z = (fit.density.theta - p.theta[0]) / fit.standard_errors["theta"]
    assert abs(z.square().mean() - 1) < 4.5 * (2 / 512) ** 0.5
    mixture = tk.ksd_em(tk.VonMisesFisher, torch.cat([x[0, :100], x[1, :300]]))
    assert_close(mixture.weights.sort().values, torch.tensor([0.25, 0.75]).double())


def test_the_composite_test_of_a_large_sphere_refits_or_says_why_not():
    x = tk.VonMisesFisher(60 * torch.eye(64)[0].double()).sample(100)
    assert "parametric" in tk.composite_test(tk.VonMisesFisher, x, resamples=19).method
    with pytest.raises(ValueError, match='only null="parametric"'):
        tk.composite_test(tk.VonMisesFisher, x, dependent=True)


@pytest.mark.parametrize("kernel", [None, tk.IMQKernel(4.0)])
@pytest.mark.parametrize("name", ["Fisher on SO3", "von Mises-Fisher", "von Mises", "thin"])
@pytest.mark.sampled(2)
def test_the_linear_test_has_the_exact_tests_statistic_and_null(name, kernel):
    p = tk.MatrixFisher(diag(500, 1, 0)) if name == "thin" else member(name, 3.0)
    x, w = p.sample((2, 1300)), 1 + torch.rand(2, 1300).double()
    exact, linear = (
        tk.gof_test(p, x, weights=w, kernel=kernel, statistic="U", method=method, guards=False)
        for method in ("tiled", "linear")
    )
    assert "landmarks" in linear.method
    spread = exact.null_distribution.std(-1)
    assert ((linear.statistic - exact.statistic).abs() < 0.3 * spread).all()
    assert_close(linear.null_distribution.std(-1), spread, rtol=0.25, atol=0)


@pytest.mark.parametrize("family", [tk.VonMisesFisher, tk.RiemannianNormal])
def test_the_linear_composite_test_allows_for_the_fit_as_the_exact_one_does(family):
    x = tk.RiemannianNormal(geoopt.Sphere(), diag(1, 1, 1)[0], 0.2).sample((2, 500))
    test = partial(tk.composite_test, family, x, manifold=geoopt.Sphere(), guards=False)
    exact, linear = test(method="tiled"), test(method="linear")
    spread = exact.null_distribution.std(-1)
    assert ((linear.statistic - exact.statistic).abs() < 0.3 * spread).all()
    gap = linear.null_distribution.mean(-1) - exact.null_distribution.mean(-1)
    assert (gap.abs() < 0.3 * spread).all()  # with no refit, the null lies a whole spread higher


@pytest.mark.parametrize("order", ["sorted", "chain"])
@pytest.mark.slow
def test_groups_that_share_a_sign_keep_the_level(monkeypatch, order):
    monkeypatch.setattr(low_rank, "_GROUPS", 100)
    p = tk.VonMises(torch.zeros(1).double(), torch.full([1], 3.0).double())
    x = p.sample((150, 1000))
    x = x.sort(1).values if order == "sorted" else x[:, :250].repeat_interleave(4, 1)
    test = tk.gof_test(p, x, method="linear", dependent=order == "chain", guards=False)
    for level in (0.05, 0.5):
        assert abs((test.pvalue <= level).double().mean() - level) < binomial_margin(level, 150)


def test_groups_hold_every_row_once():
    groups = low_rank.Groups.dealt(5003, Signs(9, 0.5, 1.0, None), torch.device("cpu"))
    assert groups.rows[groups.rows < 5003].sort().values.tolist() == list(range(5003))
    assert groups.sums(torch.ones(1, 5003, 1)).sum() == 5003


def test_large_samples_are_tested_in_linear_time_unless_that_would_be_blind():
    x = tk.MatrixFisher(1.2 * FISHER.F).sample(4500)
    result = tk.gof_test(FISHER, x, resamples=99)
    assert "landmarks" in result.method
    assert result.pvalue == 0.01
    narrow = tk.gof_test(FISHER, x, kernel=tk.GaussianKernel(500.0), resamples=19)
    assert "landmarks" not in narrow.method


@pytest.mark.parametrize("options", [{"order": 2}, {"width": "aggregate"}, {"null": "spectral"}])
def test_linear_time_refuses_the_options_that_it_lacks(options):
    with pytest.raises(ValueError, match='method="linear" needs'):
        tk.gof_test(FISHER, FISHER.sample(50), method="linear", **options)


@pytest.mark.parametrize(
    "call",
    [
        partial(tk.gof_test, FISHER),
        partial(tk.composite_test, tk.MatrixFisher),
        partial(tk.mksde, tk.Cayley),
        partial(tk.ksd_em, tk.MatrixFisher, max_steps=3),
    ],
)
def test_progress_is_shown_only_on_request(call, capsys):
    x = FISHER.sample(400)
    call(x)
    assert capsys.readouterr().err == ""
    call(x, progress=True)
    assert "%|" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ("--help", 0),
        ("--version", 0),
        ("analyze --help", 0),
        ("analyse x.csv", 2),
        ("analyze x.csv --components 0", 2),
        ("analyze x.csv --align rigid", 2),
    ],
)
def test_help_and_wrong_arguments_need_no_torch(arguments, code):
    command = [sys.executable, "-X", "importtime", "-m", "torch_ksd", *arguments.split()]
    run = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert run.returncode == code
    assert "torch_ksd.cli" in imported
    assert "torch" not in imported
