"""Heads, metrics and densities on a mock of a device that has no float64."""

import geoopt
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_ksd as tk
from tests.families import FAMILIES, member
from tests.helpers import rotations, value_and_gradient
from tests.mock_device import Device
from tests.nn import test_heads
from torch_ksd.lightning import MKSDEModule, PoseModule
from torch_ksd.lightning.evaluation import label_metrics, update_metrics
from torch_ksd.metrics.base import Update

OBJECTS = {4: None, 7: "C4", 9: tk.Symmetry("D1", continuous=True, offset=(1, 2, 0))}
HEADS = {
    "default": ({}, (9,)),
    "objects": ({"family": tk.RotationTranslation, "symmetry": OBJECTS}, (18,)),
    **{
        name: ({"family": family, "manifold": manifold}, shape)
        for name, (family, manifold, shape) in test_heads.HEADS.items()
    },
    **{
        f"mixture on {type(space).__name__}": ({"family": head}, (head.out_features,))
        for space in (tk.SO(3), tk.SE(3), geoopt.Sphere(), tk.Torus())
        for head in [tk.MixtureHead(8, space)]
    },
}


def case(name, size, **options):
    loss, output = tk.KSDLoss(**HEADS[name][0], **options), 3 * torch.randn(size, *HEADS[name][1])
    ids = [torch.tensor([4, 7, 9]).repeat(size // 3)] if name == "objects" else []
    return loss, [output, loss.density(output, *ids).sample(), torch.ones(size), *ids]


@pytest.mark.parametrize("name", HEADS)
def test_a_second_step_uploads_nothing_never_waits_and_agrees_with_the_cpu(name):
    loss, arguments = case(name, 6, async_checks=True)
    expected = value_and_gradient(loss, *arguments)
    with Device() as device:
        sent = [x.to("meta") for x in arguments]
        loss(*sent)
        device.seen.clear()
        found = value_and_gradient(loss, *sent)
        assert not +device.seen
        assert_close([x.cpu() for x in found], list(expected), atol=2e-3, rtol=2e-3)


def test_an_asynchronous_check_still_fails():
    with pytest.raises(RuntimeError, match="not on SO"):
        tk.KSDLoss(async_checks=True)(torch.randn(2, 9), 2 * rotations(2))


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.sampled(3)
def test_metrics_calibration_and_predictors_run_there(name):
    loss, (output, labels, weight, *ids) = case(name, 12)

    def results(place):
        own = [x.to(place) for x in (output, labels, weight, *ids)]
        collection = label_metrics(loss, "").to(place)
        update = Update(loss.density(own[0], *own[3:]), own[1], own[2], own[3] if ids else None)
        values = [metric.compute() for metric in update_metrics(collection, update, None).values()]
        values.append(tk.Predictor(nn.Identity(), loss)(own[0], *own[3:])[1].sum((1, 2)))
        if name != "frame":  # whose temperature takes Markov chains
            values.append(tk.calibrate(loss, *own).region(own[0], 0.5, *own[3:]).contains(own[1]))
        return [value.cpu() for value in values]

    expected = results("cpu")
    with Device():
        assert_close(results("meta"), expected, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("name", sorted(FAMILIES.keys() - {"exponential"}))
def test_a_density_moves_and_changes_its_dtype(name):
    p = member(name, 2.0)
    if not p.sampled_exactly:
        pytest.skip("its points take Markov chains")
    x, narrow = p.sample(4), p.to(torch.float32)
    assert (p.dtype, narrow.dtype, narrow.sample().dtype) == (torch.float64, *[torch.float32] * 2)
    with Device():
        moved = narrow.to("meta")
        assert moved.sample(2).device.type == "meta"
        found = moved.unnormalized_log_prob(x.float().to("meta")).cpu()
    assert_close(found, p.unnormalized_log_prob(x).float(), atol=1e-3, rtol=1e-3)


def test_densities_follow_the_modules_that_hold_them():
    p = member("Fisher on SO3", 2.0)
    x, metric, module = p.sample(30), tk.metrics.KSDSquared(p), MKSDEModule()
    module.advance(x, torch.ones(30))
    with Device():
        nn.ModuleList([metric, module]).to("meta")
        metric.update(x.float().to("meta"))
        assert metric.p.F.device.type == "meta"
        assert module.density.device.type == "cpu"  # where an estimator runs, for its float64


@pytest.mark.parametrize("name", ["default", "objects", "mixture on SO"])
def test_a_module_built_on_the_meta_device_or_in_half_precision_is_whole(name):
    loss, arguments = case(name, 6)
    options = dict(HEADS[name][0])
    torch.set_default_dtype(torch.bfloat16)
    try:
        with torch.device("meta"):
            if "mixture" in name:
                options["family"] = tk.MixtureHead(8)
            module = PoseModule(nn.Linear(2, 2), tk.KSDLoss(**options))
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(module.loss(*arguments), loss(*arguments))
    assert module.val_metrics["mean_error"].total.dtype == torch.float32
    assert module.val_metrics["mean_error"].total == 0
