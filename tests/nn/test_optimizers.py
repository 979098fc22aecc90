"""SOAP against Adam, which it is in another basis."""

import copy
import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_ksd.networks import SOAP


def test_vectors_and_long_axes_take_adams_steps_at_a_rising_rate():
    ours = [nn.Parameter(torch.randn(shape).double()) for shape in [(5,), (1, 400), ()]]
    theirs = copy.deepcopy(ours)
    soap, adam = SOAP(ours, 0.1, 0.0), torch.optim.Adam(theirs, betas=(0.9, 0.99))
    for step in range(1, 60):
        for a, b in zip(ours, theirs, strict=True):
            a.grad = b.grad = torch.randn_like(a)
        adam.param_groups[0]["lr"] = 0.1 * min(step / 50, 1)
        soap.step()
        adam.step()
    assert_close(ours, theirs)


@pytest.mark.parametrize("shape", [(6, 12), (6, 3, 2, 2)])
def test_it_solves_a_regression_whose_inputs_are_too_correlated_for_adam(shape):
    channels = shape[1]  # a convolution's are turned separately from its places
    turn = torch.linalg.qr(torch.randn(channels, channels)).Q.contiguous()
    mixing = torch.kron(torch.logspace(0, -1, channels)[:, None] * turn, torch.eye(12 // channels))
    x, truth, errors = torch.randn(200, 12) @ mixing, torch.randn(6, 12), []
    for kind in (SOAP, torch.optim.Adam):
        weight = nn.Parameter(torch.zeros(shape))
        optimizer = kind([weight], 0.1, weight_decay=0.0)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
        for _ in range(200):
            optimizer.zero_grad()
            (x @ (weight.flatten(1) - truth).T).square().mean().backward()
            optimizer.step()
            schedule.step()
        errors.append((weight.flatten(1) - truth).norm())
    assert errors[0] < errors[1] / 3


def test_a_stored_state_resumes_exactly():
    layer = nn.Conv2d(2, 3, 3).to(memory_format=torch.channels_last)
    images, optimizer = torch.randn(24, 4, 2, 5, 5), SOAP(layer.parameters())

    def train(layer, optimizer, batches):
        for x in batches:
            optimizer.zero_grad()
            layer(x).square().sum().backward()
            optimizer.step()

    train(layer, optimizer, images[:12])
    twin, file = copy.deepcopy(layer), io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    resumed = SOAP(twin.parameters())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    train(layer, optimizer, images[12:])
    train(twin, resumed, images[12:])
    assert_close(twin.weight, layer.weight)


def test_bad_rates_and_half_precision_are_refused():
    weight = nn.Parameter(torch.zeros(2, 2).half())
    with pytest.raises(ValueError, match="at least 0"):
        SOAP([weight], -1.0)
    weight.grad = torch.ones_like(weight)
    with pytest.raises(ValueError, match="float32 or float64"):
        SOAP([weight]).step()
