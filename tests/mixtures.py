"""A two-mode truth on each space of the mixture head, and rules to integrate by."""

import math
from functools import cache
from typing import NamedTuple

import geoopt
import numpy as np
import torch
from scipy.spatial.transform import Rotation

import torch_ksd as tk
from tests.helpers import turn


class Truth(NamedTuple):
    manifold: geoopt.Manifold
    centres: torch.Tensor
    density_at: object
    sigma: float = 0.05
    unit: float = 1.0


def _about_pose(pose):
    shift = tk.Gaussian(pose[:3, 3], 25 * torch.eye(3).double())
    return tk.RotationTranslation(tk.MatrixFisher(200 * pose[:3, :3]), shift)


_TURNS = torch.stack([turn(0.3, -0.2, 0.5), turn(2.0, 0.5, -1.0)])
_POSES = tk.make_pose(_TURNS, torch.tensor([[50.0, 0, 100], [-30, 20, 160]]).double())
_DIRECTIONS = torch.tensor([[0.6, 0, 0.8], [0, -0.8, -0.6]]).double()
SPACES = {
    "rotations": Truth(tk.SO(3), _TURNS, lambda R: tk.MatrixFisher(200 * R)),
    "poses": Truth(tk.SE(3, 100.0), _POSES, _about_pose, unit=100.0),
    "sphere": Truth(geoopt.Sphere(), _DIRECTIONS, lambda x: tk.VonMisesFisher(400 * x)),
    "circle": Truth(
        tk.Torus(), torch.tensor([[3.0], [-1]]).double(), lambda x: tk.VonMises(x, 400)
    ),
}


def criterion_on(space, components=16, **options):
    return tk.KSDLoss(tk.MixtureHead(components, SPACES[space].manifold), **options)


def random_output(criterion, count, scale=0.5):
    return scale * torch.randn(count, criterion.out_features, dtype=torch.float64)


def fit(criterion, labels, steps=400):
    """The one output that `labels` train, when the input says nothing."""
    output = torch.zeros(criterion.out_features, requires_grad=True)
    optimizer = torch.optim.Adam([output], 0.15, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        criterion(output.expand(64, -1), labels[torch.randint(len(labels), (64,))]).backward()
        optimizer.step()
        schedule.step()
    return output.detach()


@cache
def fitted(space):
    """A loss, its output after training on modes of mass 0.7 and 0.3, and the labels."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        truth, criterion = SPACES[space], criterion_on(space, 32)
        parts = zip(truth.centres, (2100, 900), strict=True)
        labels = torch.cat([truth.density_at(x).sample(count) for x, count in parts]).float()
        return criterion, fit(criterion, labels), labels


@cache
def quadrature(space):
    """Points and weights: Gauss-Legendre in a latitude's sine, and even steps in the angles."""
    count = {"rotations": 40, "sphere": 200, "circle": 2000}[space]
    angles = np.arange(2 * count) * math.pi / count
    if space == "circle":
        return torch.tensor(angles[:, None]), torch.full((2 * count,), 0.5 / count).double()
    heights, weights = np.polynomial.legendre.leggauss(count)
    grids = np.meshgrid(angles, np.arccos(heights), angles if space == "rotations" else [0.0])
    matrices = Rotation.from_euler("ZYZ", np.stack(grids, -1).reshape(-1, 3)).as_matrix()
    weights = np.repeat(weights, len(matrices) // count)
    points = matrices if space == "rotations" else matrices[..., 2]
    return torch.tensor(points), torch.tensor(weights / weights.sum())


def sharpened(criterion, output, factor):
    """Outputs whose components have about `factor` times the precision."""
    layout = criterion.head.layout
    table = criterion.head.table(output).clone()
    table[:, 1 + layout.embedded.shape[1]] += math.log(factor)
    return table.flatten(1)
