"""Transforms, inverses, symmetries, compositions, and the questions that a decision asks."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

import torch_ksd as tk
from tests.distributions.test_predictions import HEADS, outputs, predict
from tests.helpers import binomial_margin, rotations, turn, z_scores
from tests.mixtures import SPACES, criterion_on, fitted, quadrature, random_output
from torch_ksd.metrics import angular_error

MOVABLE = [name for name in HEADS if name not in ("frames", "vectors")]
GROUPS = [
    name
    for name in MOVABLE
    if not isinstance(HEADS[name][0].manifold, type(SPACES["sphere"].manifold))
]


def motion(name, p, *batch):
    if name not in GROUPS:
        return rotations(*batch, n=p.point_shape[0])
    return p.manifold.random(*batch, *p.point_shape, dtype=torch.float64).as_subclass(torch.Tensor)


def times(p, left, x, right):
    if isinstance(p.manifold, tk.Torus):
        return left + x + right
    return left @ x @ right if x.dim() == left.dim() else (left @ x[..., None])[..., 0]


@pytest.mark.parametrize("name", MOVABLE)
@pytest.mark.parametrize("batch", [(), (3,)], ids=["one pose", "one an item"])
def test_a_transform_is_exact_and_passes_gradients(name, batch):
    output = outputs(name, 3).requires_grad_()
    p = predict(name, output)
    left, right = motion(name, p, *batch).requires_grad_(), motion(name, p, *batch)
    q, x = p.transform(left, right if name in GROUPS else None), p.sample()
    y = times(p, left.detach().expand(3, *left.shape[len(batch) :]), x, right)
    assert_close(q.log_prob(y), p.log_prob(x), rtol=0, atol=0.3 if name in ("SO(4)",) else 1e-6)
    assert_close(q[1:].unnormalized_log_prob(y[1:]), q.unnormalized_log_prob(y)[1:])
    for gradient in torch.autograd.grad(q.unnormalized_log_prob(y).sum(), [output, left]):
        assert gradient.isfinite().all()
        assert gradient.any()
    assert q.sample(2).shape == p.sample(2).shape
    assert q[:0].modes(2).masses.shape == (0, 2)
    if name in GROUPS:
        inverse = -x if isinstance(p.manifold, tk.Torus) else x.inverse()
        assert_close(p.inverse().unnormalized_log_prob(inverse), p.unnormalized_log_prob(x))
        assert_close(q.inverse().inverse().unnormalized_log_prob(y), q.unnormalized_log_prob(y))


def sharp_pose(n=3):
    space = tk.SE(n)
    pose = space.random(n + 1, n + 1, dtype=torch.float64).as_subclass(torch.Tensor)
    F = pose[:n, :n] @ torch.diag(torch.tensor([3000.0, 300, 100][:n])).double()
    shift = tk.Gaussian(pose[:n, n], 1e-3 * torch.diag(torch.tensor([1.0, 9, 0.1][:n])).double())
    return tk.RotationTranslation(tk.MatrixFisher(F), shift)


def whitened_moments(errors, covariance):
    z = torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), errors.T, upper=False).T
    return z.unsqueeze(2) * z.unsqueeze(1)


@pytest.mark.parametrize("n", [2, 3])
def test_a_moved_poses_covariance_is_that_of_its_draws(n):
    p = sharp_pose(n)
    left, right = sharp_pose(n).mode, sharp_pose(n).mode
    for q in (
        p.transform(left, right),
        p.inverse(),
        p.transform(left).inverse().transform(right=right),
    ):
        x, (mode, _, covariance) = q.sample(4000), q.modes(1)
        turns = torch.eye(3).double().repeat(4000, 1, 1)
        turns[:, :n, :n] = mode[0, :n, :n].T @ x[:, :n, :n]
        angles = torch.tensor(Rotation.from_matrix(turns).as_rotvec())[:, 2 * (n == 2) :]
        moments = whitened_moments(
            torch.cat([angles, x[:, :n, n] - mode[0, :n, n]], 1), covariance[0]
        )
        assert z_scores(moments, torch.eye(moments.shape[1])).max() < 4.5


def test_gtsam_and_ros_read_the_covariances_rightly():
    gtsam = pytest.importorskip("gtsam")
    p = sharp_pose().transform(right=sharp_pose().mode)
    x, mode = p.sample(3000), gtsam.Pose3(p.mode.numpy())
    noise = gtsam.noiseModel.Gaussian.Covariance(tk.gtsam_covariance(p).numpy())
    prior, squares = gtsam.PriorFactorPose3(0, mode, noise), []
    for pose in x.numpy():
        values = gtsam.Values()
        values.insert(0, gtsam.Pose3(pose))
        squares.append(2 * prior.error(values))
    assert abs(np.mean(np.array(squares) < 10.645) - 0.9) < binomial_margin(0.9, 3000)  # χ² of 6

    turns = Rotation.from_matrix(x[:, :3, :3] @ p.mode[:3, :3].T).as_rotvec()  # about fixed axes
    errors = torch.cat([1e-3 * (x - p.mode)[:, :3, 3], torch.tensor(turns)], 1)
    assert z_scores(whitened_moments(errors, tk.ros_covariance(p, 1e-3)), torch.eye(6)).max() < 4.5
    points, _, covariances = p.modes(1)
    assert_close(tk.ros_covariance((points, covariances))[0], tk.ros_covariance(p))


SYMMETRIES = [
    "C2",
    "O",
    tk.Symmetry(axis=(1, 2, 2), continuous=True),
    tk.Symmetry("D1", continuous=True),
]


@pytest.mark.parametrize("symmetry", SYMMETRIES, ids=["C2", "cube", "cone", "cylinder"])
@pytest.mark.parametrize("name", ["rotations", "mixture of rotations"])
def test_a_symmetrized_density_is_the_mean_over_the_copies(name, symmetry):
    p = predict(name, outputs(name, 2))
    q, x, own = (
        p.symmetrized(symmetry),
        p.sample(3),
        tk.Symmetry(symmetry) if isinstance(symmetry, str) else symmetry,
    )
    group = own.rotations.double()
    if own.continuous:
        axis = np.array(own.axis) / np.linalg.norm(own.axis)
        turns = Rotation.from_rotvec(np.arange(400)[:, None] * axis * math.pi / 200).as_matrix()
        group = (group[:, None] @ torch.tensor(turns)).flatten(0, 1)
    values = p.log_prob((x[:, :, None] @ group).flatten(1, 2)).unflatten(1, (3, -1))
    assert_close(q.log_prob(x), values.exp().mean(2).log(), atol=1e-3, rtol=0)
    assert_close(q.log_prob(x @ group[-1]), q.log_prob(x), atol=1e-3, rtol=0)
    draws = q.sample(500)  # under which p/q has the mean 1
    assert z_scores((p.log_prob(draws) - q.log_prob(draws)).exp().T, 1.0).max() < 4.5


def test_each_object_has_its_own_symmetry_about_its_own_centre():
    p, half = tk.stack([sharp_pose(), sharp_pose()]), torch.eye(4).double()
    half[:3] = torch.tensor([[-1, 0, 0, 2], [0, -1, 0, 0], [0, 0, 1, 0]])
    q = p.symmetrized({3: None, 5: tk.Symmetry("C2", offset=(1, 0, 0))}, torch.tensor([3, 5]))
    assert_close(q.log_prob(p.mode), p.log_prob(p.mode) - torch.tensor([1.0, 2]).log())
    assert (q.log_prob(p.mode @ half) > 0).tolist() == [False, True]
    assert_close(q.modes(2).masses, torch.tensor([[1, 0], [0.5, 0.5]]).double(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("space", ["rotations", "sphere", "circle"])
def test_probabilities_and_entropy_agree_with_quadrature(space):
    criterion, (points, weights) = criterion_on(space, 6), quadrature(space)
    p = criterion.density(random_output(criterion, 1))[0]
    values, of = p.log_prob(points), p.sample()
    inside = angular_error(points, of.expand_as(points)) <= 50
    chance = float((weights * values.exp())[inside].sum())
    assert abs(p.probability_within(50, of) - chance) < binomial_margin(chance, 8192) + 0.002
    entropy = -(weights * values.exp() * values).sum()
    assert abs(p.entropy() - entropy) < 4.5 * p.log_prob(p.sample(500)).std() / 8192**0.5


def test_a_tolerance_takes_in_the_translation_and_the_symmetry():
    eye = torch.eye(3).double()
    p = tk.RotationTranslation(tk.MatrixFisher(50 * eye), tk.Gaussian(0 * eye[0], 4 * eye))
    mass = [
        integrate.quad(lambda a: (1 - math.cos(a)) * math.exp(100 * math.cos(a) - 100), 0, end)[0]
        for end in (math.radians(10), math.pi)
    ]
    chance = mass[0] / mass[1] * 0.7385  # χ² with 3 degrees of freedom lies under 4
    assert abs(p.probability_within(10, distance=4.0) - chance) < binomial_margin(chance, 8192)
    both = p.symmetrized("C2")
    assert abs(both.probability_within(10, distance=4.0) - chance / 2) < binomial_margin(0.5, 8192)
    found = both.probability_within(10, distance=4.0, symmetry="C2")
    assert abs(found - chance) < binomial_margin(chance, 8192)


def test_the_best_pose_depends_on_the_tolerance():
    centres = [turn(0, 0, 0), turn(2, 0, 0), turn(2.5, 0, 0)]
    parts = [tk.MatrixFisher(k * R) for k, R in zip((3000, 300, 300), centres, strict=True)]
    p = tk.Mixture(parts, torch.tensor([0.3, 0.35, 0.35]).double())
    assert angular_error(p.best(2), centres[0]) < 0.5
    assert angular_error(p.best(22), turn(2.25, 0, 0)) < 5  # between two peaks, which it then holds
    assert p.probability_within(22, p.best(22)) > 0.66


@pytest.mark.parametrize("space", ["rotations", "poses", "circle"])
@pytest.mark.sampled(2)
def test_a_composition_is_the_density_of_products_of_draws(space):
    criterion, output, _ = fitted(space)
    p, q = criterion.density(output.double()), SPACES[space].density_at(SPACES[space].centres[1])
    for a, b in [(p, q), (q, p)]:
        x = (
            a.sample(2000) + b.sample(2000)
            if space == "circle"
            else a.sample(2000) @ b.sample(2000)
        )
        both = tk.compose(a, b)
        levels = both.credible_level(x)
        for level in (0.5, 0.9):
            assert abs((levels <= level).double().mean() - level) < binomial_margin(level, 1000)
        assert abs(both.modes(2, 30).masses[0] - p.modes(2, 30).masses[0]) < 0.03


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.transform(2 * torch.eye(3)), "left.* not on SO"),
        (lambda p: p.transform(right=torch.eye(4)), "right"),
        (lambda p: p.transform(rotations(4)), "do not broadcast"),
        (lambda p: p.probability_within(-1), "degrees must be positive"),
        (lambda p: p.probability_within(5, distance=1.0), "distance is for poses"),
        (lambda p: tk.VonMisesFisher(torch.ones(3)).inverse(), "no meaning for a direction"),
        (lambda p: tk.compose(p, sharp_pose()), "one space"),
        (lambda p: tk.gtsam_covariance(tk.VonMisesFisher(torch.ones(3))), r"SO\(3\) or SE\(3\)"),
    ],
)
def test_bad_input_is_refused_by_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(tk.MatrixFisher(torch.randn(3, 3, 3)))
