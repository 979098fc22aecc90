"""Jacobi's method, which stands in for LAPACK in ONNX and on some devices."""

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import DTYPES, rotations
from torch_ksd._utils.linalg import jacobi_eigh, jacobi_svd


def spectra(n):
    """Random, repeated, nearly repeated, of low rank, graded and zero, with random signs."""
    random = torch.randn(300, n, dtype=torch.float64)
    kinds = [random, random.sign(), random.sign() + 1e-3 * random, random.round()]
    return torch.cat([*kinds, random * (8 * random.roll(1, 0)).exp(), 0 * random[:1]])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [2, 3, 4, 6, 10])
@pytest.mark.sampled(2)
def test_the_factors_are_orthogonal_and_give_back_the_matrix(n, dtype):
    d = spectra(n)
    size = d.abs().amax(-1)[:, None, None] + 1e-30
    left, right = rotations(len(d), n=n), rotations(len(d), n=n)
    square, symmetric = ((left * d[:, None] @ each.mT).to(dtype) for each in (right, left))
    (u, sigma, v), (values, vectors) = jacobi_svd(square), jacobi_eigh(symmetric)
    tolerance = {"atol": 20 * n * torch.finfo(dtype).eps, "rtol": 0}
    for matrix, (a, middle, b), expected in [
        (square, (u, sigma, v), d.abs().sort(descending=True).values),
        (symmetric, (vectors, values, vectors), d.sort().values),
    ]:
        assert_close(a * middle[:, None] @ b.mT / size, matrix / size, **tolerance)
        assert_close(middle / size[:, 0], expected / size[:, 0], **tolerance)
        assert_close(a.mT @ a, torch.eye(n, dtype=dtype).expand_as(a), **tolerance)
