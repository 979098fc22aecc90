"""The benchmarks' likelihood must be the true one, or the comparison means nothing."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_ksd as tk
from examples.benchmarks.baselines import FisherLikelihood
from tests.helpers import rotations, value_and_gradient


@pytest.mark.parametrize("scale", [0.1, 10, 1000])
def test_the_float32_likelihood_is_accurately_normalised(scale):
    F = scale * torch.randn(64, 3, 3)
    labels = tk.MatrixFisher(F).sample()
    exact = value_and_gradient(lambda F: -tk.MatrixFisher(F).log_prob(labels).mean(), F)
    assert_close(value_and_gradient(FisherLikelihood(), F, labels), exact, atol=1e-3, rtol=0)


def test_the_symmetrised_likelihood_is_the_metrics():
    F, labels, group = torch.randn(8, 3, 3).double(), rotations(8), tk.Symmetry("C4").rotations
    expected = tk.metrics.LogLikelihood(symmetry="C4")(F, labels) + math.log(4)
    assert FisherLikelihood(group)(F, labels).item() == pytest.approx(-expected.item(), abs=1e-5)
