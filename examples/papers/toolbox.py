"""The classical tests that the papers compare with, and the benchmarks' tables."""

import sys
from pathlib import Path

import numpy as np
import torch
from astropy import stats
from torch import Tensor

import torch_ksd as tk

sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))


def rayleigh(angles: Tensor) -> Tensor:
    """The p-values of samples `(trials, n, 1)`."""
    return torch.tensor(np.array([stats.rayleightest(x[:, 0].numpy()) for x in angles]))


def kuiper(angles: Tensor) -> Tensor:
    return torch.tensor([stats.kuiper((x[:, 0] / (2 * torch.pi) % 1).numpy())[1] for x in angles])


def sobolev(p: tk.Density, x: Tensor, draws: int = 1999) -> Tensor:
    """Jupp's weighted Sobolev test on SO(3): ‖Σ X_i / p(X_i)‖², whose mean term is zero under p.

    Its null is simulated, so the normaliser drops out. For the uniform density it is Rayleigh's.
    """

    def statistic(x: Tensor) -> Tensor:
        weights = (-p.unnormalized_log_prob(x)).exp()
        return (weights[..., None, None] * x).sum(-3).square().sum((-2, -1))

    null = statistic(p.sample((draws, x.shape[-3])))
    return (1 + (null >= statistic(x).unsqueeze(-1)).sum(-1)) / (1 + draws)
