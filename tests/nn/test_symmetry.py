import json
import math

import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from tests.helpers import (
    ROTATION_METRICS,
    SIGMAS,
    diag,
    fisher_family,
    rotations,
    turn,
    value_and_gradient,
    z_scores,
)
from torch_ksd import metrics

TILTED = (1.0, 2.0, -2.0)
SYMMETRIES = [
    tk.Symmetry("C4"),
    tk.Symmetry("D3", axis=TILTED),
    tk.Symmetry("I"),
    tk.Symmetry(diag(-1, -1, 1)[None]),
    tk.Symmetry(continuous=True, axis=TILTED),
    tk.Symmetry("D1", continuous=True),
]


def elements(symmetry, count):
    chosen = symmetry.rotations[torch.randint(len(symmetry.rotations), (count,))]
    if not symmetry.continuous:
        return chosen
    angles = 2 * math.pi * torch.rand(count, 1).double()
    return chosen @ torch.stack([turn(*v) for v in angles * angles.new_tensor(symmetry.axis)])


@pytest.mark.parametrize("family", [tk.MatrixFisher, fisher_family])
@pytest.mark.parametrize("symmetry", SYMMETRIES, ids=repr)
def test_a_symmetric_copy_gives_the_same_loss(symmetry, family):
    loss = tk.KSDLoss(family, symmetry=symmetry, reduction="none")
    F, R = 10 * torch.randn(40, 9).double(), rotations(40)
    copies = R @ elements(symmetry, 40)
    assert_close(value_and_gradient(loss, F, copies), value_and_gradient(loss, F, R))
    assert not torch.allclose(tk.KSDLoss(family)(F, copies), tk.KSDLoss(family)(F, R))


@pytest.mark.parametrize("symmetry", SYMMETRIES, ids=repr)
def test_a_symmetric_copy_gives_the_same_metrics_and_set_loss(symmetry):
    F = 5 * torch.randn(60, 3, 3).double()
    R = tk.MatrixFisher(F).sample()
    copies = R @ elements(symmetry, 60)
    for name in ROTATION_METRICS:
        metric = getattr(metrics, name)(symmetry=symmetry)
        assert_close(metric(F, copies), metric(F, R))
    assert metrics.angular_error(R, copies, symmetry).max() < 1e-6
    on_sets = tk.KSDLoss(symmetry=symmetry, smoothing=None)
    assert_close(on_sets(F[:6], copies.view(6, 10, 3, 3)), on_sets(F[:6], R.view(6, 10, 3, 3)))


def test_each_item_gets_its_own_objects_symmetry():
    objects = [None, "C2", *SYMMETRIES]
    ids = torch.arange(16) % len(objects)
    F, R = 10 * torch.randn(16, 9).double(), rotations(16)
    singles = [(objects[i], f[None], r[None]) for i, f, r in zip(ids, F, R, strict=True)]
    loss = tk.KSDLoss(symmetry=objects, reduction="none")
    expected = torch.stack([tk.KSDLoss(symmetry=s)(f, r) for s, f, r in singles])
    assert_close(loss(F, R, object_id=ids), expected)
    expected = torch.cat([tk.KSDLoss(symmetry=s).density(f).F for s, f, _ in singles])
    assert_close(loss.density(F, ids).F, expected)
    for metric in (metrics.LogLikelihood, metrics.MeanAngularError, metrics.Coverage):
        expected = torch.stack([metric(symmetry=s)(f, r) for s, f, r in singles]).mean()
        assert_close(metric(symmetry=objects)(F, R, object_id=ids), expected)
    with pytest.raises(ValueError, match="object_id must give"):
        loss(F, R)
    with pytest.raises(ValueError, match=r"object_id\[0\] is outside"):
        loss(F, R, object_id=ids - 1)


def test_a_continuous_axis_leaves_the_turn_uniform_and_learns_the_direction():
    loss = tk.KSDLoss(symmetry=tk.Symmetry(continuous=True, axis=TILTED), reduction="sum")
    output = 20 * torch.randn(1, 9).double()
    p = loss.density(output)
    labels = p.sample((20_000,))[0]
    twisted = labels @ turn(*TILTED)
    assert_close(p.log_prob(twisted[None]), p.log_prob(labels[None]))
    for scale, stationary in [(1, True), (1.2, False)]:
        gradients = value_and_gradient(loss, scale * output.expand(20_000, 9), labels)[1]
        radial = gradients @ output.T
        assert (z_scores(torch.cat([gradients, radial], 1)).max() < SIGMAS) == stationary


def test_the_error_about_a_continuous_axis_is_the_angle_between_the_axes():
    a, b = rotations(50), rotations(50)
    expected = torch.rad2deg((a[..., 2] * b[..., 2]).sum(-1).acos())
    assert_close(metrics.angular_error(a, b, tk.Symmetry(continuous=True)), expected)
    cylinder = tk.Symmetry("D1", continuous=True)
    assert_close(metrics.angular_error(a, b, cylinder), torch.minimum(expected, 180 - expected))


def test_the_named_axis_is_the_axis_of_the_group():
    axis = torch.tensor(TILTED).double()
    for sign in (1, -1):
        assert_close(tk.Symmetry("C5", axis=sign * axis).rotations @ axis, axis.expand(5, 3))
    assert_close(tk.Symmetry("C2", axis=(0, 0, -1)).rotations[1], diag(-1, -1, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": "C0"}, "unknown group"),
        ({"group": turn(0, 0, math.pi / 2)[None]}, "not a group"),
        ({"group": diag(1, 1, -1)[None]}, r"symmetry\[0\].*reflection"),
        ({"group": diag(1, 1, 1)}, r"\(K, N, N\)"),
        ({"group": "O", "continuous": True}, "keep or reverse the axis"),
        ({"axis": (0, 0, 0)}, "axis must be"),
    ],
)
def test_bad_symmetries_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tk.Symmetry(**options)


def test_bops_own_labels_and_symmetries_are_accepted(shared):
    scenes = json.loads((shared / "data/bop_lmo/scene_gt.json").read_text())
    models = json.loads((shared / "data/bop_lmo/models_eval/models_info.json").read_text())
    poses = [pose for scene in scenes.values() for pose in scene]
    labels = torch.tensor([pose["cam_R_m2c"] for pose in poses]).view(-1, 3, 3)
    objects = [None] * 13
    for key, model in models.items():
        if "symmetries_discrete" in model:
            objects[int(key)] = torch.tensor(model["symmetries_discrete"]).view(-1, 4, 4)[:, :3, :3]
    ids = torch.tensor([pose["obj_id"] for pose in poses])
    assert (labels.mT @ labels - torch.eye(3)).abs().max() > 9e-3
    assert tk.KSDLoss(symmetry=objects)(50 * labels, labels, object_id=ids) < 0
