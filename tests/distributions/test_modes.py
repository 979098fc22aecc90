"""A mode's mass and covariance are borne out by draws, for mixtures made by hand and trained."""

import math

import geoopt
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch import nn
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import SIGMAS, binomial_margin, diag, rotations, turn
from tests.mixtures import SPACES, criterion_on, fit, fitted, random_output
from torch_ksd import metrics

DRAWS = 20_000
POSES = tk.SE(3, 50.0)


def peaks(*rows, df=7.0):
    """A mixture of rows (weight, rotation vector, scales in degrees[, translation, its scale])."""
    weights, turns, scales, *shifts = zip(*rows, strict=True)
    centres = torch.tensor(Rotation.from_rotvec(turns, degrees=True).as_quat(scalar_first=True))
    roots = [diag(*(3 * [s] if isinstance(s, int | float) else s)).deg2rad() for s in scales]
    if shifts:
        centres = torch.cat([centres, torch.tensor(shifts[0]).double()], 1)
        roots = [torch.block_diag(r, diag(s, s, s)) for r, s in zip(roots, shifts[1], strict=True)]
    log_weights = torch.tensor(weights).double().log().log_softmax(0)
    parts = log_weights, centres, torch.stack(roots).inverse(), torch.full_like(log_weights, df)
    return tk.StudentMixture(POSES if shifts else tk.SO(3), [t[None] for t in parts], torch.Size())


def offsets(point, x):
    """The coordinates that a covariance is in, by SciPy and by elementary geometry."""
    point, x = point.double(), x.double()
    if x.shape[-1] == 1:
        return (x - point + math.pi) % (2 * math.pi) - math.pi
    if x.dim() == 2:
        cos = (x @ point).clamp(-1, 1)[:, None]
        return nn.functional.normalize(x - cos * point, dim=1) * cos.acos()
    turns = torch.tensor(Rotation.from_matrix(point[:3, :3].T @ x[:, :3, :3]).as_rotvec())
    return turns if x.shape[-1] == 3 else torch.cat([turns, x[:, :3, 3] - point[:3, 3]], 1)


def assert_borne_out(modes, x):
    """By Chebyshev's inequality, four fifths of a mode's mass lie within δ² = 5 d of its point."""
    for point, mass, covariance in zip(*modes, strict=True):
        if mass > 0.02:
            own = offsets(point, x)
            inverse = torch.linalg.pinv(covariance.double(), rtol=1e-9, hermitian=True)
            dimension = own.shape[1] - (x.shape[1:] == (3,))
            inside = ((own @ inverse * own).sum(1) < 5 * dimension).double().mean()
            assert inside > 0.8 * mass - binomial_margin(0.8 * float(mass), len(x))


@pytest.mark.parametrize(
    "rows",
    [
        [(1, (0, 0, 0), 3), (0.8, (0, 12, 0), 2), (0.5, (8, 0, 0), 4)],
        [(1, (0, 0, 0), (1, 1, 20)), (0.7, (0, 0, 35), (1, 1, 20))],
        [(1, (0, 0, 0), (0.3, 0.3, 12)), (0.9, (13, 0, 0), (0.3, 0.3, 12))],
        [(1, (0, 0, 0), 2, (0, 0, 500), 4), (0.6, (6, 0, 0), 2, (5, 0, 505), 4)],
    ],
    ids=["cluster", "arc", "two needles", "poses"],
)
def test_one_modes_covariance_is_the_second_moment_of_the_draws(rows):
    p = peaks(*rows)
    (point,), (mass,), (covariance,) = p.modes(1)
    whitened = offsets(point, p.sample(DRAWS)) @ torch.linalg.cholesky(covariance.inverse())
    assert mass == pytest.approx(1)
    # Student's kurtosis of 5 gives a variance the error 2/√n. The formula is that of flat space,
    # and curvature adds up to θ² to a ratio, for the widest scale θ.
    ratios = torch.linalg.eigvalsh(whitened.T @ whitened / DRAWS)
    assert (ratios - 1).abs().max() < covariance[:3, :3].trace() + SIGMAS * 2 / DRAWS**0.5


@pytest.mark.parametrize("step", [8, 11, 14])
@pytest.mark.parametrize("falling", [True, False])
def test_a_chain_of_peaks_is_cut_into_modes_that_reach_no_further_than_the_separation(
    step, falling
):
    weights = torch.linspace(1, 0.5, 12) if falling else 0.5 + torch.rand(12)
    p = peaks(*[(w, (step * i, 0, 0), 0.4) for i, w in enumerate(weights.tolist())])
    modes = p.modes(12)
    assert modes.masses.sum() == pytest.approx(1)
    assert 4 <= (modes.masses > 0).sum() <= 6
    assert modes.covariances[:, 0, 0].max() < math.radians(15) ** 2
    assert_borne_out(modes, p.sample(DRAWS))


def test_poses_that_differ_in_translation_alone_are_two_modes():
    p = peaks((0.6, (0, 0, 0), 3, (0, 0, 400), 2), (0.4, (0, 0, 0), 3, (0, 90, 400), 2))
    points, masses, covariances = p.modes(2)
    assert_close(masses, torch.tensor([0.6, 0.4]).double())
    assert_close(points[:, 1, 3], torch.tensor([0.0, 90]).double())
    assert_close(covariances[:, 4, 4], torch.full([2], 4 * 7 / 5).double())
    assert p.rotation.modes(2).masses.tolist() == pytest.approx([1, 0])


@pytest.mark.parametrize("background", [0.02, 0.5, 0.9])
@pytest.mark.parametrize("place", [(0, 0, 0), (0, 100, 0)])
def test_a_flat_background_is_part_of_no_mode(background, place):
    p = peaks((1e-9, (0, 0, 0), 1), (1 - background, (0, 0, 0), 1.5), (background, place, 250))
    _, masses, covariances = p.modes(2)
    assert masses.tolist() == pytest.approx([1 - background, 0])
    assert covariances[0, 0, 0].sqrt().rad2deg() == pytest.approx(1.5 * 1.4**0.5, rel=0.01)


def test_a_wide_hump_keeps_its_mass_beside_a_narrow_peak():
    p = peaks((1e-9, (0, 0, 0), 1), (0.3, (50, 0, 0), 1), (0.7, (0, 0, 0), 25))
    assert p.modes(2).masses.tolist() == pytest.approx([0.7, 0.3])
    assert_borne_out(p.modes(2), p.sample(DRAWS))


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("scale", [0.3, 2.0])
def test_the_modes_of_any_outputs_are_borne_out(space, scale):
    criterion = criterion_on(space, 24)
    p = criterion.density(random_output(criterion, 4, scale))
    for *modes, x in zip(*p.modes(6), p.sample(4000), strict=True):
        assert_borne_out(modes, x)


def test_grouping_in_blocks_gives_what_one_leader_after_another_gives():
    weights, turns = 0.5 + torch.rand(400), Rotation.random(400, rng=0)
    weights[0] = 1e-6
    vectors = turns.as_rotvec(degrees=True)
    modes = peaks(*[(w, v, 0.5) for w, v in zip(weights.tolist(), vectors, strict=True)]).modes(
        400, 30
    )
    leaders = []
    for i in weights.argsort(descending=True).tolist():
        if not leaders or (turns[leaders].inv() * turns[i]).magnitude().min() > math.radians(30):
            leaders.append(i)
    assert (modes.masses > 0).sum() == len(leaders)
    assert modes.masses.sum() == pytest.approx(1)


@pytest.mark.slow
def test_a_trained_ring_comes_out_as_arcs_that_its_draws_bear_out(tmp_path):
    criterion = criterion_on("rotations", 64)
    output = fit(criterion, bottle(2000, torch.zeros(3).double())[:, :3, :3])
    p = criterion.density(output)
    found = p.modes(16)
    assert found.masses[0] < 0.6 < 0.9 < found.masses.sum()
    assert found.covariances[0].trace().sqrt().rad2deg() > 15
    assert_borne_out(found, p.sample(DRAWS))
    tk.export_model(tk.TopKPredictor(nn.Identity(), criterion, 16), tmp_path / "model.pt")
    assert_close(torch.jit.load(tmp_path / "model.pt")(output), tuple(found))


@pytest.mark.parametrize("space", SPACES)
def test_tempering_widens_each_mode_and_keeps_its_place_and_mass(space):
    criterion, output, _ = fitted(space)
    p = criterion.density(output)
    before, after = p.modes(2), p.tempered(2.0).modes(2)
    assert_close(after.masses, before.masses, atol=0.01, rtol=0)
    assert_close(after.points, before.points, atol=0.01 * SPACES[space].unit, rtol=0)
    growth = after.covariances[0].trace() / before.covariances[0].trace()
    assert 1.5 < growth < 2.2
    assert p.tempered(2.0).exactly_normalised


@pytest.mark.parametrize("space", SPACES)
def test_a_plain_mixture_lists_its_components_and_joins_those_that_coincide(space):
    truth = SPACES[space]
    first, second = (truth.density_at(x) for x in truth.centres)
    p = tk.Mixture([first, second, first], [0.25, 0.4, 0.35])
    for q in (p, p.tempered(3.0)):
        points, masses, _ = modes = q.modes(3)
        assert_close(points, truth.centres[[0, 1, 0]])
        assert masses.tolist() == pytest.approx([0.6, 0.4, 0])
        assert_borne_out(modes, q.sample(4000))


def test_a_uniform_component_is_background_and_unlisted_modes_are_refused():
    peak, flat = tk.VonMisesFisher([0.0, 0, 300]), tk.Uniform(geoopt.Sphere(), (3,))
    assert tk.Mixture([flat, peak], [0.9, 0.1]).modes(2).masses.tolist() == pytest.approx([0.1, 0])
    two = tk.FisherBingham(diag(-20, 0, 20), torch.tensor([0.0, 0, 0.5]).double())
    for p in (two, two.tempered(2.0)):
        with pytest.raises(NotImplementedError, match="several modes"):
            p.modes(2)


def bottle(count, on_axis):
    """Poses of a body that spins about z through `on_axis`, which stays at one place."""
    spin = Rotation.from_rotvec((torch.rand(count, 1) * torch.eye(3)[2] * 2 * math.pi).numpy())
    R = tk.MatrixFisher(2000 * turn(0.4, -0.3, 0.2)).sample(count) @ torch.tensor(spin.as_matrix())
    return tk.make_pose(R, 20 + torch.randn(count, 3) - R @ on_axis).float()


@pytest.mark.parametrize("family", [tk.RotationTranslation, tk.MixtureHead(6, POSES)])
@pytest.mark.slow
def test_a_density_turns_about_an_axis_that_misses_the_origin(family):
    on_axis = torch.tensor([10.0, -25, 0]).double()
    symmetry = tk.Symmetry(continuous=True, offset=on_axis.tolist())
    criterion, labels = tk.KSDLoss(family, POSES, symmetry=symmetry), bottle(600, on_axis)
    output = fit(criterion, labels, 250)
    p = criterion.density(output.expand(600, -1))
    predicted = tk.Predictor(nn.Identity(), criterion)(output)[0]
    for x in (p.mode, predicted[None], p.sample(), p.tempered(1.5).sample()):
        misses = (x[:, :3, :3] @ on_axis.float() + x[:, :3, 3] - 20).norm(dim=1)
        assert misses.median() < 8  # where the circle's radius is 27
    S = turn(0, 0, 2.0)
    copies = labels @ tk.make_pose(S, on_axis - S @ on_axis).float()
    assert_close(p.log_prob(copies), p.log_prob(labels), atol=0.02, rtol=0)
    assert tk.calibration_test(p, p.sample(), symmetry=symmetry).pvalue > 0.001
    covered = metrics.TranslationCoverage(0.7, symmetry=symmetry)(p, p.sample())
    assert abs(covered - 0.7) < binomial_margin(0.7, 600)


@pytest.mark.parametrize("symmetry", [None, tk.Symmetry("C2", offset=(5.0, 0, 0))])
def test_the_log_likelihood_of_whole_poses(symmetry):
    criterion = criterion_on("poses", 5)
    p = criterion.density(random_output(criterion, 7))
    labels = p.sample()
    group = torch.eye(4)[None].double() if symmetry is None else symmetry.motions(3)
    expected = p.log_prob(labels[:, None] @ group).exp().mean(1).log().mean()
    found = metrics.LogLikelihood(symmetry=symmetry, translation=True)(p, labels)
    assert_close(found, expected.float())
    with pytest.raises(ValueError, match="needs densities of poses"):
        metrics.LogLikelihood(translation=True)(p.rotation, labels)


def test_a_mixtures_translations_are_covered_at_their_level_and_not_if_it_is_too_sure():
    criterion, output, _ = fitted("poses")
    p = criterion.density(output.expand(500, -1))
    coverage = metrics.TranslationCoverage(0.8)
    assert abs(coverage(p, p.sample()) - 0.8) < binomial_margin(0.8, 500)
    assert coverage(p, p.tempered(9.0).sample()) < 0.4


def test_a_family_with_no_mode_knows_its_batch():
    def family(output):
        return tk.Density(geoopt.Sphere(), lambda x: (output[:, None] * x).sum(-1), point_shape=[3])

    theta = 8 * rotations()
    p = tk.KSDLoss(family, geoopt.Sphere()).density(theta)
    assert (p.batch_shape, p.dtype) == ((3,), torch.float64)
    cosines = (p.sample(400) @ theta.unsqueeze(-1) / 8).mean((1, 2))
    assert (cosines - 7 / 8).abs().max() < SIGMAS / 8 / 400**0.5


@pytest.mark.slow
@pytest.mark.parametrize("solid", ["cone", "cube"])
def test_the_modes_of_a_trained_network_are_borne_out(solid):
    criterion, (images, labels) = criterion_on("rotations", 128), tk.data.solid_images(solid, 8000)
    network = tk.networks.ConvNet(out_features=criterion.out_features)
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, 800)
    for rows in torch.randint(len(images), (800, 128)):
        optimizer.zero_grad()
        criterion(network(images[rows]), labels[rows]).backward()
        optimizer.step()
        schedule.step()
    p = criterion.density(network(tk.data.solid_images(solid, 10)[0]).detach())
    found = p.modes(32)
    assert found.masses.sum(1).mean() > 0.8 > found.masses[:, 0].mean()
    for *modes, x in zip(*found, p.sample(5000), strict=True):
        assert_borne_out(modes, x)
