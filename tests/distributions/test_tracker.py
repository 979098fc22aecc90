"""The tracker, against an exact filter on a grid, and on simulated recordings."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import binomial_margin, rotations, turn
from tests.mixtures import SPACES, criterion_on, random_output, sharpened
from torch_ksd.metrics import angular_error


def turns(vectors):
    eye = torch.eye(3).expand(*vectors.shape, 3)
    return torch.linalg.cross(eye, vectors[..., None, :].expand_as(eye)).double().matrix_exp()


def simulated(length, count, correlation=0.0, drift=0.005, sigma=0.08):
    """Predictions `(T, B)`, the truth, and the steps that a gyroscope reports."""
    steps, truth, errors = (
        turns(0.1 * torch.randn(length, count, 3)),
        [rotations(count)],
        [torch.randn(count, 3)],
    )
    for step in steps[1:]:
        truth.append(truth[-1] @ step @ turns(drift * torch.randn(count, 3)))
        errors.append(
            correlation * errors[-1] + (1 - correlation**2) ** 0.5 * torch.randn(count, 3)
        )
    seen = turns(sigma * torch.stack(errors)) @ torch.stack(truth)
    return tk.MatrixFisher(seen / (2 * sigma**2)), torch.stack(truth), steps


def tracked(tracker, frames, steps):
    return tk.stack([tracker.update(p, step) for p, step in zip(frames, steps, strict=True)])


def coverage(beliefs, truth):
    return float((beliefs.credible_level(truth, 100) <= 0.9).double().mean())


def test_on_the_circle_it_follows_the_exact_filter_and_smoother():
    grid = torch.arange(720).double().unsqueeze(1) * math.pi / 360
    centres = 0.2 * torch.arange(8.0).double().unsqueeze(1) + 0.1 * torch.randn(8, 1)
    halves = [tk.VonMises(centres + shift, 60 * torch.ones(8, 1).double()) for shift in (0, 2.5)]
    frames = tk.Mixture(halves, torch.tensor([0.55, 0.45]).double().expand(8, 2))
    chords = (2 * ((grid - 0.2 - grid.T) / 2).sin()).square()
    moves = (1 + chords / (3 * math.radians(3) ** 2)) ** -2
    moves = 0.999 * moves / moves.sum(0) + 0.001 / 720
    seen = 0.99 * frames.log_prob(grid[None]).exp() + 0.01
    forward, backward = [seen[0]], [torch.ones(720).double()]
    for t in range(1, 8):
        forward.append(seen[t] * (moves @ forward[-1]))
        backward.insert(0, moves.T @ (seen[8 - t] * backward[0]))
    tracker = tk.Tracker(turn_error=3.0, relative_error=0.0, correlation=0.0)
    steps = torch.full((8, 1), 0.2).double()
    found = tracked(tracker, frames, steps), tracker.smooth(frames, steps)
    for beliefs, exact in zip(
        found, (torch.stack(forward), torch.stack(forward) * torch.stack(backward)), strict=True
    ):
        exact = exact / exact.mean(1, keepdim=True)
        assert (exact * (exact.log() - beliefs.log_prob(grid[None]))).mean(1).max() < 0.1


def test_the_defaults_beat_single_frames_and_the_smoother_beats_the_filter():
    frames, truth, steps = simulated(30, 12)
    beliefs, smoothed = tracked(tk.Tracker(), frames, steps), tk.Tracker().smooth(frames, steps)
    single, filtered, both = (
        angular_error(p, truth)[5:20].mean() for p in (frames, beliefs, smoothed)
    )
    assert both < filtered < 0.55 * single
    assert coverage(beliefs, truth) > 0.9 - binomial_margin(0.9, 60)


@pytest.mark.slow
def test_errors_that_persist_are_noticed_and_a_fit_restores_the_coverage():
    frames, truth, steps = simulated(60, 30, correlation=0.8)
    margin = binomial_margin(0.9, 150)  # as a track has some five independent errors
    assert coverage(tracked(tk.Tracker(correlation=0.0), frames, steps), truth) < 0.55
    assert coverage(tracked(tk.Tracker(), frames, steps), truth) > 0.65
    held, labels, motions = simulated(60, 10, correlation=0.8)
    labels[::7] = math.nan
    tracker = tk.Tracker().fit(held, labels, motions)
    assert tracker.correlation > 0
    assert abs(coverage(tracked(tracker, frames, steps), truth) - 0.9) < margin


def test_a_fit_finds_the_size_of_the_steps():
    frames, truth, _ = simulated(12, 4)
    tracker = tk.Tracker(turn=0.01).fit(frames, truth)
    assert 2 < tracker.turn < 12  # the steps have a standard deviation of 5.7°
    assert tracker.turn_error == 0.2
    loaded = tk.Tracker()
    loaded.load_state_dict(tracker.state_dict())
    assert repr(loaded) == repr(tracker)


@pytest.mark.parametrize("step", [None, torch.eye(3)], ids=["no motion", "at rest"])
@pytest.mark.parametrize("family", [tk.MatrixFisher, tk.StudentFisher])
def test_it_ignores_an_outlier_and_follows_a_jump(family, step):
    here, there = turn(0.3, 0, 0), turn(0, 2.5, 0)
    truth = torch.stack([here] * 12 + [there] * 6)
    seen = truth @ turns(0.03 * torch.randn(18, 3))
    seen[8] = turn(-2, 0, 1)
    errors = angular_error(tracked(tk.Tracker(), family(500 * seen), [step] * 18), truth)
    assert errors[:12].max() < 8
    assert errors[15:].max() < 8


def test_it_keeps_every_hypothesis_until_one_frame_decides_and_then_remembers():
    frames, truth, _ = simulated(24, 1, sigma=0.03)
    tracker, group = tk.Tracker(), tk.Symmetry("O").rotations.double()
    for t in range(24):
        step = turns(torch.zeros(1, 3))
        p = frames[t].transform(right=truth[t].mT @ truth[0])
        belief = tracker.update(p if t == 12 else p.symmetrized("O"), step)
        masses = (
            belief.probability_within(20, truth[0] @ group, draws=2400) if t in (11, 23) else None
        )
        if t == 11:
            assert (masses - 1 / 24).abs().max() < binomial_margin(1 / 24, 2400)
    assert masses.max() > 0.98
    assert angular_error(belief, truth[0]) < 3


def test_missing_frames_widen_the_belief_and_tracks_are_independent():
    frames, _, steps = simulated(6, 3)
    mask = torch.tensor([[1, 1, 1, 1, 1, 1], [0, 0, 1, 0, 0, 1], [1, 1, 0, 0, 0, 0]]).T.bool()
    together, masked, alone = tk.Tracker(), tk.Tracker(), tk.Tracker()
    assert alone.update(None, steps[0, 1]) is None
    for t in range(6):
        belief = together.update(frames[t], steps[t], mask[t])
        own = alone.update(frames[t, 1] if mask[t, 1] else None, steps[t, 1])
        same = masked.update(frames[t, 1], steps[t, 1], mask[t, 1])
    x = own.sample(200)
    assert_close(belief[1].log_prob(x), same.log_prob(x), atol=1e-3, rtol=0)
    assert (own.log_prob(x) - same.log_prob(x)).abs().mean() < 0.1
    assert alone.update(None).entropy() > own.entropy() + 0.2
    together.reset(torch.tensor([True, False, False]))
    assert (together.belief.entropy().abs() < 0.01).tolist() == [True, False, False]
    for twin in (copy.deepcopy(together), pickle.loads(pickle.dumps(together))):
        assert_close(twin.update(frames[0]).mode, copy.copy(together).update(frames[0]).mode)
    together.reset()
    assert together.update(frames[0, :0]).batch_shape == (0,)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_poses_are_tracked_in_any_unit_under_known_and_uncertain_steps(unit):
    eye, pose = (
        torch.eye(3).double(),
        tk.make_pose(rotations(6), unit * (50 + torch.randn(6, 3).double())),
    )

    def about(x, kappa, sigma):
        shift = tk.Gaussian(x[..., :3, 3], (unit * sigma) ** 2 * eye.expand_as(x[..., :3, :3]))
        return tk.RotationTranslation(
            tk.MatrixFisher(kappa * x[..., :3, :3]), shift, length_scale=unit
        )

    step = tk.make_pose(turn(0.1, 0.2, 0), unit * torch.tensor([0.3, 0, 0.1]).double())
    trackers = tk.Tracker(), tk.Tracker()
    for _ in range(12):
        pose = pose @ step
        p = about(about(pose, 200, 0.1).sample(), 200, 0.1)
        beliefs = trackers[0].update(p, step), trackers[1].update(p, about(step, 20_000, 0.005))
    for belief in beliefs:
        assert (belief.mode - pose)[:, :3, 3].norm(dim=1).mean() < 0.11 * unit  # a frame has 0.16
        assert (belief.log_prob(pose) > p.log_prob(pose)).double().mean() > 0.8


def test_a_direction_is_seen_from_the_body_that_turns():
    tracker, step = tk.Tracker(), turn(0.5, 0.2, 0)
    tracker.update(tk.VonMisesFisher(torch.tensor([0, 0, 900.0]).double()))
    assert angular_error(tracker.update(None, step), step[2]) < 0.2


@pytest.mark.parametrize("name", [*SPACES, "default", "Student, symmetric"])
@pytest.mark.sampled(5)
def test_the_exported_step_is_the_trackers(name, tmp_path):
    if name in SPACES:
        criterion = criterion_on(name, 4)
        output = sharpened(criterion, random_output(criterion, 2), 10.0)
    else:
        criterion = (
            tk.KSDLoss() if name == "default" else tk.KSDLoss(tk.StudentFisher, symmetry="C2")
        )
        output = 100 * rotations(2).flatten(1)
    tracker = tk.Tracker(temperature=2.0)
    module = pickle.loads(pickle.dumps(tk.TrackingPredictor(nn.Identity(), criterion, tracker)))
    tk.export_model(module, tmp_path / "step.pt")
    step, state = torch.jit.load(tmp_path / "step.pt"), None
    motion = turns(0.02 * torch.randn(2, 3))
    motion = {
        "poses": tk.make_pose(motion, torch.ones(3).double()),
        "circle": motion[:, 0, 1:2],
    }.get(name, motion)
    for t in range(4):
        x, mask = output + 0.01 * torch.randn_like(output), torch.tensor([True, t != 2])
        own = motion if t > 1 else None
        mode, covariance, state = step(x, state, own, mask)
        belief = tracker.update(criterion.density(x).symmetrized(criterion.symmetry), own, mask)
        assert angular_error(belief, mode, criterion.symmetry).max() < 0.1
        sizes = (
            covariance.diagonal(0, 1, 2).sum(1),
            belief.whole_covariance().diagonal(0, 1, 2).sum(1),
        )
        assert_close(*sizes, rtol=0.05, atol=0)
    with pytest.raises(torch.jit.Error, match="state must be"):
        step(x[:1], state)
    with pytest.raises(ValueError, match="only to TorchScript"):
        tk.export_model(module, tmp_path / "step.onnx", x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t, p: tk.Tracker(correlation=1.0), "correlation must be"),
        (lambda t, p: tk.Tracker(turn=math.nan), "turn must be"),
        (lambda t, p: t.update(p.mode), "must be a prediction"),
        (lambda t, p: t.update(p[:, None]), "call reset"),
        (lambda t, p: t.update(tk.VonMisesFisher(torch.ones(3))), "call reset"),
        (lambda t, p: t.update(p, 2 * torch.eye(3)), "motion.* not on SO"),
        (lambda t, p: t.update(p, rotations(2, 3)), "one for each track"),
        (lambda t, p: t.update(p, mask=torch.ones(3)), "mask must hold booleans"),
        (lambda t, p: t.smooth([p, p], [None]), "each of 2 frames"),
        (lambda t, p: t.fit([p, p], torch.stack([p.mode] * 2)), "at least 30 labels"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_tracks_as_they_were(call, message):
    tracker, p = tk.Tracker(), tk.MatrixFisher(30 * rotations(3))
    before = tracker.update(p).log_prob(p.mode)
    with pytest.raises((TypeError, ValueError), match=message):
        call(tracker, p)
    assert_close(tracker.belief.log_prob(p.mode), before)
