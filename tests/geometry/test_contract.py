"""What every space and every kernel must satisfy."""

import json
import math
import re

import geoopt
import pytest
import torch
from scipy.linalg import subspace_angles
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import rotations
from tests.spaces import AFFINE, KERNELS, SPACES, SPD, quadratic_density
from torch_ksd.stein.dense import SteinKernel


@pytest.fixture(params=SPACES.values(), ids=SPACES)
def space(request):
    return request.param


@pytest.fixture(params=[*KERNELS, "default"])
def kernel(request):
    return KERNELS.get(request.param, [None])[0]


REFERENCE_SPACES = {
    "SO3": tk.SO(3), "SO4": tk.SO(4), "SE3": tk.SE(3), "sphere": geoopt.Sphere(),
    "stiefel": geoopt.Stiefel(), "grassmann": tk.Grassmann(), "torus": tk.Torus(), "spd": SPD,
    "affine": AFFINE,
}  # fmt: skip


@pytest.mark.parametrize("profile", ["gaussian", "imq"])
@pytest.mark.parametrize("name", REFERENCE_SPACES)
def test_gram_matches_the_reference(shared, name, profile):
    entries = json.loads((shared / "reference/stein_kernels.json").read_text())
    assert entries.keys() == REFERENCE_SPACES.keys()
    x, a, b, expected = (
        torch.tensor(entries[name][key], dtype=torch.float64) for key in ("x", "a", "b", profile)
    )
    gram = tk.stein_gram(quadratic_density(REFERENCE_SPACES[name], a, b), x, KERNELS[profile][0])
    assert_close(gram, expected, atol=1e-9, rtol=0)


def by_definition(space, p, x, y, profile):
    """k_p(x, y) as the mixed derivative of p(x) p(y) k(x, y) along the flows, over p(x) p(y)."""
    fields = space.fields
    count = fields.differentiate(x, x).shape[-1]
    chosen = torch.eye(count, dtype=torch.float64)
    s, t = (torch.zeros(count, 1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    left, right = fields.flow(x, s * chosen), fields.flow(y, t * chosen)
    volume = ((s + t) * chosen * fields.divergence(x)).sum(-1)
    scale = (p.unnormalized_log_prob(left) + p.unnormalized_log_prob(right) + volume).exp()
    product = scale * profile(fields.embed(left) - fields.embed(right))
    (first,) = torch.autograd.grad(product.sum(), s, create_graph=True)
    return (torch.autograd.grad(first.sum(), t)[0][:, 0] / scale).sum()


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.sampled(3)
def test_gram_matches_the_definition_by_autograd(space, name):
    (kernel, profile), p, x = KERNELS[name], space.density(), space.points(2)
    expected = by_definition(space, p, *x, lambda d: profile(d.square().sum(-1)))
    assert_close(tk.stein_gram(p, x, kernel)[0, 1], expected)


@pytest.mark.parametrize(
    ("name", "scales", "by_entry"),
    [
        ("torus", [1, 2, 3], [1, 2, 3, 1, 2, 3]),
        ("SE2", [2, 5], [2, 2, 5, 2, 2, 5, 1, 1, 1]),
        ("product", [1, 2, 3, 4, 5], [1] * 6 + [2] * 9 + [3] * 2 + [4] * 4 + [5] * 4),
        ("spd", [3], [3] * 9),
    ],
)
def test_each_factor_takes_its_own_scale(name, scales, by_entry):
    space = SPACES[name]
    p, x, lengths = space.density(), space.points(2), torch.tensor(by_entry)
    expected = by_definition(space, p, *x, lambda d: (1 + (d / lengths).square().sum(-1)) ** -0.5)
    assert_close(tk.stein_gram(p, x, tk.IMQKernel(scales=scales))[0, 1], expected)
    with pytest.raises(ValueError, match=f"has {len(scales)} factor"):
        tk.stein_gram(p, x, tk.IMQKernel(scales=[*scales, 1]))


def test_closed_forms_match_the_generic_adapter(space):
    fields, generic = space.fields, tk.KillingFields
    x, y = space.points(2, 3), space.points(2, 4)
    gx, gy = (space.density().gradient(z) for z in (x, y))
    assert_close(fields.differentiate(x, gx), generic.differentiate(fields, x, gx))
    with torch.inference_mode():
        assert_close(fields.stein_terms(x, gx, y, gy), generic.stein_terms(fields, x, gx, y, gy))
    move = 0.1 * torch.randn_like(fields.differentiate(x, gx))
    moved = generic.flow(fields, x, move)
    assert_close(fields.embed(fields.flow(x, move)), fields.embed(moved), atol=1e-5, rtol=0)
    assert_close(fields.neighbours(x[0], 0.3), generic.neighbours(fields, x[0], 0.3))
    tangent = torch.autograd.functional.jvp(lambda c: fields.flow(x, c), 0 * move, move)[1]
    assert_close(fields.coefficients(x, tangent), generic.coefficients(fields, x, tangent))


def test_gram_is_symmetric_and_positive_semi_definite(space, kernel):
    x = space.points(12)
    gram = tk.stein_gram(space.density(), torch.cat([x, x[:2]]), kernel)
    assert torch.equal(gram, gram.T)
    assert torch.linalg.eigvalsh(gram)[0] > -1e-7 * gram.max()


def test_gram_is_unchanged_by_an_isometry(space, kernel):
    def moved(x):
        torch.manual_seed(1)
        return space.isometry(x)

    p, x = space.density(), space.points(5)
    pulled_back = tk.Density(space.manifold, lambda x: p.unnormalized_log_prob(moved(x)))
    assert_close(tk.stein_gram(pulled_back, x, kernel), tk.stein_gram(p, moved(x), kernel))


def test_gram_is_unchanged_by_an_orthonormal_change_of_fields(space):
    own, p, x = space.fields, space.density(), space.points(4)
    mixing = torch.linalg.qr(torch.randn(2 * own.differentiate(x, x).shape[-1:]).double())[0]

    class Mixed(tk.KillingFields):
        def embed(self, x):
            return own.embed(x)

        def fields(self, x):
            tangents = own.fields(x)
            return (mixing @ tangents.flatten(-own.point_ndim)).view(tangents.shape)

        def divergence(self, x):
            return mixing @ own.divergence(x).expand(len(mixing))

    kernel = tk.IMQKernel()
    gram = SteinKernel(Mixed(space.manifold), kernel).gram(x, p.gradient(x), x.new_ones(4))
    assert_close(gram, tk.stein_gram(p, x, kernel))


@pytest.mark.parametrize("name", ["grassmann", "tall grassmann"])
def test_gram_is_unchanged_by_the_choice_of_basis_of_a_subspace(name, kernel):
    p, x = SPACES[name].density(), SPACES[name].points(6)
    bases = torch.linalg.qr(torch.randn(6, x.shape[-1], x.shape[-1]).double())[0]
    assert_close(tk.stein_gram(p, x @ bases, kernel), tk.stein_gram(p, x, kernel))


@pytest.mark.sampled(5)
def test_derivatives_are_right_also_at_coincident_points(space, kernel):
    fields, start = space.fields, space.points(2)[[0, 0, 1]]
    directions = torch.randn(2, *fields.differentiate(start, start).shape).double() / 4
    a, b = torch.randn(2, fields.embed(start).shape[-1]).double() / 4

    def value(move, size, weights):
        x = fields.flow(start, move[0] * directions[0] + move[1] * directions[1])
        return tk.ksd_squared(quadratic_density(space.manifold, size * a, b), x, weights, kernel)

    rough = isinstance(kernel, tk.MaternKernel)
    moves = [0.0, 0.3] if rough else [0.0]
    for move in moves:
        inputs = [torch.full((2,), move), torch.ones(()), torch.rand(3) + 0.5]
        inputs = [t.double().requires_grad_() for t in inputs]
        if rough and move == 0:  # Matérn's Stein kernel is not smooth there, but must stay finite
            (gradient,) = torch.autograd.grad(value(*inputs), inputs[0], create_graph=True)
            assert torch.autograd.grad(gradient.sum(), inputs[0])[0].isfinite().all()
        else:
            assert gradcheck(value, inputs, fast_mode=True)
            assert gradgradcheck(value, inputs, fast_mode=True)


def test_float32_agrees_with_float64(space, kernel):
    x, results = space.points(20), []
    for dtype in (torch.float64, torch.float32):
        torch.manual_seed(1)
        results.append(tk.stein_gram(space.density(dtype), x.to(dtype), kernel))
    assert results[1].dtype == torch.float32
    assert (results[0] - results[1]).abs().max() < 1e-4 * results[0].abs().max()


def test_batches_agree_with_loops_and_weights_with_repeats(space, kernel):
    p, x = space.density(), space.points(3, 4)
    counts = torch.tensor([[1, 1, 1, 1], [2, 0, 1, 3], [0, 1, 0, 2]])
    looped = [
        tk.ksd_squared(p, y.repeat_interleave(c, 0), kernel=kernel)
        for y, c in zip(x, counts, strict=True)
    ]
    x[2, 0] = math.nan
    assert_close(tk.ksd_squared(p, x, counts, kernel), torch.stack(looped))


def test_long_samples_agree_across_blocks(space):
    p, x, picks = space.density(), space.points(140), [0, 127, 128, 139]
    gram = tk.stein_gram(p, x, tk.IMQKernel())
    assert_close(gram[picks][:, picks], tk.stein_gram(p, x[picks], tk.IMQKernel()))


def test_rounding_is_accepted_and_points_off_the_manifold_are_refused_by_name(space):
    p, x = space.density(), space.points(4)
    assert_close(tk.ksd_squared(p, x.round(decimals=4)), tk.ksd_squared(p, x), rtol=1e-2, atol=0)
    if space.spoil is not None:
        x[2] = space.spoil(x[2])
        with pytest.raises(ValueError, match=re.escape(f"x[2] is not on {space.fields.space}: ")):
            tk.stein_gram(p, x)
        x[2] = 1e307 * x[2].sign()
        with pytest.raises(ValueError, match=r"x\[2\] is not on"):
            tk.stein_gram(p, x)
    for bad in (math.nan, math.inf):
        x[1].view(-1)[1] = bad
        with pytest.raises(ValueError, match=r"x\[1\] holds NaN or infinity"):
            tk.stein_gram(p, x)


class LinearHead(tk.Head):
    """log p is linear in the entries, so the gradient is the output."""

    def gradient(self, input: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return input.unsqueeze(1).expand_as(x)


@pytest.mark.sampled(2)
def test_the_loss_on_sets_is_ksd_squared_and_scripts(space, tmp_path):
    p, x, weights = space.density(), space.points(2, 5), torch.rand(2, 5).double()
    x[0, 0], weights[0, 0] = math.nan, 0

    def family(scale):
        return tk.Density(space.manifold, lambda x: scale * p.unnormalized_log_prob(x))

    scale = torch.randn(2, 1).double()
    loss = tk.KSDLoss(family, space.manifold, smoothing=None, reduction="none")
    assert_close(loss(scale, x, weights), tk.ksd_squared(family(scale), x, weights))
    loss, output = tk.KSDLoss(LinearHead(space.manifold), smoothing=None), space.points(2)
    tk.export_model(loss, tmp_path / "loss.pt")
    assert_close(torch.jit.load(tmp_path / "loss.pt")(output, x, weights), loss(output, x, weights))


@pytest.mark.parametrize("name", ["SO3", "SE2", "SE3", "torus", "grassmann", "affine", "sl2"])
def test_our_manifolds_work_with_riemannian_adam(name):
    space = SPACES[name]
    manifold, embed = space.manifold, space.fields.embed
    goal = space.points(3)
    x = geoopt.ManifoldParameter(space.points(3), manifold=manifold)
    optimizer = geoopt.optim.RiemannianAdam([x], lr=0.05, stabilize=10)
    for _ in range(300):
        optimizer.zero_grad()
        (embed(x) - embed(goal)).square().sum().backward()
        optimizer.step()
    assert_close(embed(x.detach()), embed(goal), atol=1e-2, rtol=0)
    for points in (x, manifold.random(4, *space.shape), manifold.origin(4, *space.shape)):
        manifold.assert_check_point_on_manifold(points, atol=1e-4)
    gradient, u = torch.randn_like(goal), manifold.proju(goal, torch.randn_like(goal))
    manifold.assert_check_vector_on_tangent(goal, u)
    riemannian = manifold.inner(goal, manifold.egrad2rgrad(goal, gradient), u)
    assert_close(riemannian, (gradient * u).flatten(1).sum(-1))


@pytest.mark.parametrize("name", ["SO3", "SE3", "torus", "grassmann"])
@pytest.mark.parametrize("size", [0.0, 0.3])
def test_log_inverts_exp_with_right_derivatives(name, size):
    manifold, x = SPACES[name].manifold, SPACES[name].points()
    u = manifold.proju(x, size * torch.randn_like(x)).requires_grad_()
    y = manifold.expmap(x, u)
    assert_close(manifold.logmap(x, y), u)
    assert_close(manifold.dist(x, y), manifold.norm(x, u))
    assert torch.autograd.grad(manifold.dist(x, y), u)[0].isfinite().all()
    assert gradgradcheck(lambda u: manifold.logmap(x, manifold.expmap(x, u)), u, fast_mode=True)


def test_grassmann_distance_is_the_norm_of_the_principal_angles_up_to_the_cut_locus():
    frame = rotations(n=6)
    for x, y in [
        SPACES["grassmann"].points(2),
        (frame[:, :3], frame[:, 3:]),
        (frame[:, :2], frame[:, 1:3]),
    ]:
        manifold = tk.Grassmann()
        assert_close(manifold.dist(x, y), torch.tensor(subspace_angles(x, y)).norm())
        reached = manifold.expmap(x, manifold.logmap(x, y.requires_grad_()))
        assert_close(reached @ reached.T, y @ y.T)
        assert torch.autograd.grad(reached.sum(), y)[0].isfinite().all()


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e4])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_results_on_spd_do_not_depend_on_the_unit(unit, dtype):
    scale = SPACES["spd"].points()
    ties = torch.eye(3).double() * torch.tensor([1, 1, 2.0]).view(3, 1, 1)
    for x in (tk.Wishart(5, scale).sample(30), ties, ties[:2]):
        for make in (lambda m: tk.Wishart(5, m), lambda m: tk.RiemannianNormal(SPD, m, 0.5)):
            value = tk.ksd_squared(make((unit * scale).to(dtype)), (unit * x).to(dtype))
            assert_close(value.double(), tk.ksd_squared(make(scale), x), rtol=1e-4, atol=0)
    tau = tk.median_heuristic(SPD, (unit * ties).to(dtype))
    assert tau * unit**2 == pytest.approx(1 / 3, rel=1e-5)


def test_results_on_poses_do_not_depend_on_the_unit_given_the_length_scale():
    def value(unit):
        translation = tk.Gaussian(torch.zeros(3).double(), unit**2 * torch.eye(3).double())
        p = tk.RotationTranslation(tk.MatrixFisher(x[0, :3, :3]), translation, unit)
        return tk.ksd_squared(p, tk.make_pose(x[:, :3, :3], unit * x[:, :3, 3]))

    x = SPACES["SE3"].points(10)
    assert_close(value(1000), value(1))


@pytest.mark.parametrize(
    ("manifold", "shape"),
    [
        (geoopt.Sphere(), (512,)),
        (geoopt.Stiefel(), (50, 10)),
        (geoopt.Stiefel(), (512, 2)),
        (tk.Grassmann(), (512, 2)),
    ],
)
def test_large_spaces_never_hold_a_number_for_each_field_and_entry(manifold, shape):
    x = tk.Uniform(manifold, shape).sample(16)
    p = tk.Density(manifold, lambda x: x.flatten(1)[:, :2].square().sum(-1))
    with torch.profiler.profile(profile_memory=True) as run:
        assert tk.ksd_squared(p, x) > 0
    assert max(event.self_cpu_memory_usage for event in run.events()) < 8 * x.nbytes


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tk.MatrixGroup([[[0, 1], [0, 0]], [[0, 0], [1, 0]]]), "no Lie algebra"),
        (lambda: tk.MatrixGroup([[[0, 1], [0, 0]], [[0, 2], [0, 0]]]), "linearly independent"),
        (lambda: tk.SE(3, length_scale=0), "length_scale"),
        (lambda: tk.killing_fields(geoopt.Euclidean()), "ndim=1"),
        (lambda: tk.killing_fields(geoopt.Sphere(torch.eye(3, 2))), "subspace"),
        (lambda: tk.MaternKernel(0.5), "Laplace"),
        (lambda: tk.GaussianKernel(scales=[1, 0]), "scales must"),
    ],
)
def test_bad_spaces_and_kernels_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_group_from_a_basis_agrees_with_the_built_in_one_and_knows_its_members():
    space = SPACES["SE2"]
    group = tk.MatrixGroup(space.fields.fields(torch.eye(3).double()))
    x, (a, b), kernel = space.points(5), torch.randn(2, 9).double(), tk.GaussianKernel()
    grams = [tk.stein_gram(quadratic_density(m, a, b), x, kernel) for m in (group, space.manifold)]
    assert_close(*grams)
    assert not group.check_point_on_manifold(x * torch.tensor([1.2, 1.2, 1]))


@pytest.mark.parametrize(
    ("manifold", "shape"),
    [(tk.Grassmann(), (20, 8)), (geoopt.Stiefel(), (9, 6)), (tk.SO(7), (7, 7)), (tk.Torus(), (8,))],
)
def test_the_default_kernel_puts_uniform_points_at_a_mean_squared_distance_of_six(manifold, shape):
    fields, x = tk.killing_fields(manifold), tk.Uniform(manifold, shape).sample(1000)
    tau = fields.default_weights(x, torch.ones(1000))[0]
    assert tau * 2 * fields.embed(x).var(0).sum() == pytest.approx(6, rel=0.02)


@pytest.mark.parametrize("angle", [1e-3, 0.0199, 0.0201])
def test_distances_on_the_sphere_are_exact_on_both_sides_of_their_series(angle):
    turns = torch.tensor([-angle, angle], dtype=torch.float64) / 2
    x, y = torch.stack([turns.cos(), turns.sin()], -1)
    found = tk.killing_fields(geoopt.Sphere()).squared_distance(x, y)
    assert found.item() == pytest.approx(angle**2, rel=1e-14, abs=0)
