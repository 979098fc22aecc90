import math
from pathlib import Path

import torch
from scipy.spatial.transform import Rotation

import torch_ksd as tk

ROOT = Path(__file__).resolve().parents[1]
DTYPES = [torch.float32, torch.float64]
ROTATION_METRICS = [
    "MeanAngularError",
    "MedianAngularError",
    "AngularAccuracy",
    "Coverage",
    "LogLikelihood",
]
SIGMAS = 4.5  # a two-sided normal tail of 7e-6, so hundreds of comparisons can be made at once


def rotations(*batch, n=3, dtype=torch.float64):
    return tk.SO(n).random(*batch, n, n, dtype=dtype).as_subclass(torch.Tensor)


def turn(*vector, dtype=torch.float64):
    return torch.tensor(Rotation.from_rotvec(vector).as_matrix(), dtype=dtype)


def diag(*entries, dtype=torch.float64):
    return torch.diag(torch.tensor(entries, dtype=dtype))


def awkward_parameters(dtype):
    """Matrix Fisher parameters at which an SVD or a polar decomposition is singular."""
    spectra = [
        (0, 0, 0), (1, 1, 1), (5, 5, 5), (7, 0, 0), (3, 3, 0), (3, 2, -1), (3, 2, -2), (4, 4, -4),
        (1e6, 1e6, 1e6), (1e6, 0, 0), (1e6, 1, -1), (1e6, 1e6, -1e6), (1e-20, 1e-20, 0),
    ]  # fmt: skip
    plain = torch.stack([diag(*sigma) for sigma in spectra])
    return torch.cat([plain, rotations(len(plain)) @ plain @ rotations(len(plain))]).to(dtype)


def value_and_gradient(loss, output, *arguments, **options):
    output = output.detach().clone().requires_grad_()
    value = loss(output, *arguments, **options)
    return value.detach(), torch.autograd.grad(value.sum(), output)[0]


def z_scores(values, expected=0.0):
    """How many standard errors the mean over the first axis lies from `expected`."""
    error = values.std(0) / math.sqrt(len(values))
    return ((values.mean(0) - expected) / (error + 1e-12)).abs()


def binomial_margin(p, count):
    return SIGMAS * math.sqrt(p * (1 - p) / count)


def fisher_family(output):
    """The matrix Fisher family as a user would write it, with scores by autograd."""
    F = output.view(-1, 3, 3)
    return tk.Density(tk.SO(3), lambda x: (F[:, None] * x).sum((-2, -1)), mode=tk.SO(3).projx(F))


def imu_text(count):
    """A recording with exact readings, in which every fifth row has no label."""
    R = Rotation.random(count, rng=count)
    acc, mag = R.inv().apply([0, 0, 9.81]), R.inv().apply([0, 20, -40])
    lines = ["t,acc_x,acc_y,acc_z,gyr_x,gyr_y,gyr_z,mag_x,mag_y,mag_z,qw,qx,qy,qz,movement"]
    for i, q in enumerate(R.as_quat(scalar_first=True)):
        cells = [f"{value:.5f}" for value in (i / 30, *acc[i], 0, 0, 0, *mag[i], *q)]
        lines.append(",".join([*cells[:10], *(cells[10:] if i % 5 else [""] * 4), "1"]))
    return "\n".join(lines) + "\n"
