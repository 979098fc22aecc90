"""The mixture's written-out gradient, its own last layer, and who predicts an unseen pose."""

import copy
import pickle
import warnings

import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import rotations, turn, value_and_gradient
from tests.mixtures import SPACES, criterion_on, fit, random_output
from torch_ksd.metrics import angular_error

each_space = pytest.mark.parametrize("space", SPACES)


@pytest.mark.parametrize(("components", "scale"), [(1, 1.0), (3, 0.0), (32, 1.0), (32, 300.0)])
def test_the_written_out_gradient_is_autograds(components, scale):
    fast = criterion_on("rotations", components, location_weight=2.0, reduction="none")
    plain = copy.deepcopy(fast)
    plain.head.fused = None
    output, labels = random_output(fast, 20, scale), rotations(20)
    assert fast.head.fused is not None
    assert_close(
        value_and_gradient(fast, output, labels), value_and_gradient(plain, output, labels)
    )


def with_rank(space, **options):
    criterion = tk.KSDLoss(tk.MixtureHead(12, SPACES[space].manifold, rank=4), **options).double()
    for parameter in criterion.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    return criterion


@each_space
@pytest.mark.parametrize("labels", [(), (3,)])
def test_with_a_rank_the_loss_is_that_of_the_whole_table(space, labels):
    smoothing = None if labels else 0.1
    ours, whole = (
        with_rank(space, smoothing=smoothing),
        criterion_on(space, 12, smoothing=smoothing),
    )
    whole.head.sharpness = ours.head.sharpness
    output = random_output(ours, 5).requires_grad_()
    table = ours.head.table(output).flatten(1)
    x = whole.density(table).sample(labels)
    assert_close(ours.density(output).log_prob(x), whole.density(table).log_prob(x))
    found, expected = ours(output, x), whole(table, x)
    assert_close(found, expected)
    leaves = [output, *ours.parameters()]
    assert_close(torch.autograd.grad(found, leaves), torch.autograd.grad(expected, leaves))


def test_the_heads_weights_are_stored_copied_and_exported(tmp_path):
    criterion = with_rank("rotations").float()
    output, labels = random_output(criterion, 4).float(), rotations(4).float()
    expected = criterion.density(output).log_prob(labels)
    assert not expected.requires_grad
    fresh = tk.KSDLoss(tk.MixtureHead(12, rank=4))
    fresh.load_state_dict(criterion.state_dict())
    for twin in (fresh, copy.deepcopy(criterion), pickle.loads(pickle.dumps(criterion))):
        assert_close(twin.density(output).log_prob(labels), expected)
        assert not set(twin.parameters()) & set(criterion.parameters())
    tk.export_model(criterion, tmp_path / "loss.pt")
    tk.export_model(tk.Predictor(torch.nn.Identity(), criterion), tmp_path / "model.pt", output)
    assert_close(torch.jit.load(tmp_path / "loss.pt")(output, labels), criterion(output, labels))
    assert_close(torch.jit.load(tmp_path / "model.pt")(output)[0], criterion.density(output).mode)


def test_the_outputs_of_a_head_with_a_rank_keep_their_meaning():
    """The free column, the logits' code and the components' code, each scaled as it is stored."""
    head = tk.MixtureHead(2, tk.Torus(), rank=2)
    weights, components = torch.arange(4.0).view(2, 2), torch.arange(12.0).view(6, 2)
    head.load_state_dict({"table.weights": weights, "table.components": components})
    table = head.table(torch.tensor([[1.0, 2, 3, 4, 1, 0, 0, 1]]))[0]
    assert table.tolist() == [[1, 0, 2], [2, 4, 28], [3, 12, 36], [4, 20, 44]]


def test_weights_that_were_not_optimised_or_not_loaded_are_noticed():
    criterion = tk.KSDLoss(tk.MixtureHead(4, tk.Torus(), rank=2))
    output, labels = torch.randn(2, criterion.out_features), torch.zeros(2, 1)
    with pytest.warns(UserWarning, match="state_dict"):
        copy.deepcopy(criterion).density(output)
    with warnings.catch_warnings(action="error"):
        for _ in range(99):
            criterion(output, labels)
    with pytest.warns(UserWarning, match=r"parameters\(\)"):
        criterion(output, labels)


@pytest.mark.parametrize("rank", [0, 1.5, True])
def test_a_bad_rank_is_refused(rank):
    with pytest.raises(ValueError, match="rank must be"):
        tk.MixtureHead(8, rank=rank)


@pytest.mark.parametrize("rare", [0, 200])
def test_the_free_component_carries_one_mode_and_leaves_a_rare_one_its_mass(rare):
    criterion, centres = criterion_on("rotations", 32), SPACES["rotations"].centres.float()
    labels = tk.MatrixFisher(200 * centres[(torch.arange(2000) < rare).long()]).sample()
    p = criterion.density(fit(criterion, labels, 300))
    assert_close(p.modes(2).masses, torch.tensor([2000 - rare, rare]) / 2000, atol=0.02, rtol=0)
    assert rare or p.parts.log_weights[0, 0].exp() > 0.7


@pytest.mark.slow
def test_the_mixture_predicts_rotations_that_training_never_showed():
    """Training sees three arcs. The anchors know nothing of the rest, and one density does."""
    steps = torch.linspace(0, 6, 400).tolist()
    starts, ways = rotations(3), torch.randn(3, 3).double()
    arcs = [
        R @ turn(*(t * w / w.norm()).tolist())
        for R, w in zip(starts, ways, strict=True)
        for t in steps
    ]
    seen, new, errors = torch.stack(arcs).float(), rotations(300).float(), []
    x = seen.flatten(1) + 0.03 * torch.randn(len(seen), 9)
    for criterion in (tk.KSDLoss(), tk.KSDLoss(tk.MixtureHead(128))):
        network = tk.networks.MLP(9, (64,), criterion.out_features)
        optimizer = torch.optim.Adam(network.parameters(), 1e-2)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 800)
        for rows in torch.randint(len(x), (800, 64)):
            optimizer.zero_grad()
            criterion(network(x[rows]), seen[rows]).backward()
            optimizer.step()
            schedule.step()
        output = network(new.flatten(1)).detach()
        errors.append(angular_error(criterion.density(output), new).median())
    free = angular_error(criterion.head.guide(output), new).median()
    assert errors[1] < 1.15 * free < 1.15 * 1.5 * errors[0]
