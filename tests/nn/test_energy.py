"""Energy models: families that are only a function, with no mode."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import SIGMAS, rotations, turn, z_scores

CENTRES = torch.stack([turn(0.2, 0, 0), turn(0, math.pi, 0)]).float()


def two_bumps(output):
    """Two matrix Fisher bumps, whose 20 outputs are their F and their heights."""
    F, heights = output[:, :18].view(-1, 2, 9), output[:, None, 18:]
    return tk.Density(tk.SO(3), lambda x: (x.flatten(-2) @ F.mT + heights).logsumexp(-1))


def outputs(*shares):
    heights = torch.tensor([[share, 1 - share] for share in shares]).log()
    return torch.cat([30 * CENTRES.flatten().expand(len(shares), -1), heights], 1)


def test_the_gradient_has_mean_zero_on_the_models_own_draws_and_sees_wrong_weights():
    criterion = tk.KSDLoss(two_bumps, reduction="sum")
    labels = tk.MatrixFisher(30 * CENTRES[(torch.arange(1000) < 200).long()]).sample()
    for share, right in [(0.8, True), (0.3, False)]:
        many = outputs(share).repeat(1000, 1).requires_grad_()
        gradient = torch.autograd.grad(criterion(many, labels), many)[0]
        assert (z_scores(gradient[:, 18:]).max() < SIGMAS) == right


def test_without_its_two_additions_the_loss_is_the_plain_statistic():
    def family(F):
        return tk.Density(tk.SO(3), lambda x: (F[:, None] * x).sum((-2, -1)))

    F, R, plain = (
        torch.randn(5, 3, 3).double(),
        rotations(5),
        {"whiten": False, "location_weight": 0},
    )
    assert_close(tk.KSDLoss(family, **plain)(F, R), tk.KSDLoss(**plain)(F, R))


def test_a_prediction_finds_its_modes_and_draws_from_them():
    criterion, output = tk.KSDLoss(two_bumps), outputs(0.8, 0.3)
    p = criterion.density(output)
    points, masses, covariances = p.modes(3)
    assert_close(masses, torch.tensor([[0.8, 0.2, 0], [0.7, 0.3, 0]]), atol=0.02, rtol=0)
    assert_close(points[:, 0], CENTRES, atol=0.01, rtol=0)
    assert_close(covariances[:, :2], torch.eye(3).expand(2, 2, 3, 3) / 60, atol=2e-3, rtol=0)
    assert_close(p[1].mode, CENTRES[1], atol=0.01, rtol=0)
    assert_close(tk.Predictor(torch.nn.Identity(), criterion)(output)[0], p.mode)
    assert_close(p.tempered(2.0).modes(2).masses[0], torch.tensor([2, 1]) / 3, atol=0.02, rtol=0)
    first = (p.sample(512) * CENTRES[0]).sum((2, 3)) > 1
    assert_close(first.float().mean(1), torch.tensor([0.8, 0.3]), atol=0.03, rtol=0)


def test_a_pose_energy_trains_and_is_sampled_with_no_mode_given():
    def family(t):
        def energy(x):
            return (
                20 * x[..., :3, :3].diagonal(0, -2, -1).sum(-1)
                - (x[..., :3, 3] - t[:, None]).square().sum(-1) / 8
            )

        return tk.Density(tk.SE(3), energy)

    criterion, t = tk.KSDLoss(family, tk.SE(3)), torch.tensor([[30.0, 0, -50]])
    p = criterion.density(t)
    assert_close(p.mode, tk.make_pose(torch.eye(3), t), atol=0.05, rtol=0)
    draws = p.sample(512)[0]
    assert z_scores(draws[:, :3, 3] - t).max() < SIGMAS
    assert draws[:, :3, 3].std(0).mean() == pytest.approx(2, abs=0.15)
    off = (t + 3).repeat(64, 1).requires_grad_()
    assert (torch.autograd.grad(criterion(off, draws[:64]), off)[0].sum(0) > 0).all()


@pytest.mark.slow
def test_a_networks_own_energy_learns_the_weights_of_far_modes():
    energy = tk.networks.MLP(10, (64, 64), 1, smooth=True)

    def family(flags):
        def log_prob(x):
            return (
                10
                * energy(torch.cat([x.flatten(-2), flags[:, None].expand(-1, x.shape[1], 1)], 2))[
                    ..., 0
                ]
            )

        return tk.Density(tk.SO(3), log_prob)

    criterion, optimizer = tk.KSDLoss(family), torch.optim.Adam(energy.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 500)
    flags = (torch.rand(500, 64) < 0.5).float()
    second = torch.rand(500, 64) < 0.2 + 0.5 * flags
    labels = tk.MatrixFisher(20 * CENTRES[second.long()]).sample()
    for batch in zip(flags.unsqueeze(2), labels, strict=True):
        optimizer.zero_grad()
        criterion(*batch).backward()
        optimizer.step()
        schedule.step()
    points, masses, _ = criterion.density(torch.tensor([[0.0], [1]])).modes(4)
    first = (masses * ((points * CENTRES[0]).sum((2, 3)) > 1)).sum(1)
    assert_close(first, torch.tensor([0.8, 0.3]), atol=0.05, rtol=0)
