"""On measured points of each kind, the statistic prefers a rough fit to a misplaced copy of it."""

import numpy as np
import pytest
import torch

import torch_ksd as tk
from tests.spaces import SPD
from torch_ksd.data.files.sources import read_columns


def table(shared, name, columns):
    return read_columns(shared / "data" / name, columns.split())[0]


def assert_ranked(x, good, bad):
    values = [tk.ksd_squared(p, x) for p in (good, bad)]
    assert 0 < values[0] < values[1] / 2


def test_kitti_poses(shared):
    poses = torch.tensor(np.loadtxt(shared / "data/kitti/KITTI_00_gt.txt")).view(-1, 3, 4).float()
    R, t = poses[..., :3], poses[..., 3]
    translation = tk.Gaussian(t.mean(0), t.T.cov())
    upright = R.mean(0) * torch.tensor([0, 1, 0])  # a car keeps its y axis, and turns about it
    F = upright / (1 - upright.norm())
    good, bad = (tk.RotationTranslation(tk.MatrixFisher(G), translation) for G in (F, F.roll(1, 0)))
    assert_ranked(tk.make_pose(R, t), good, bad)


def test_comet_orbits(shared):
    i, node = table(shared, "comets/comets.csv", "i om").T
    x = torch.stack([i.sin() * node.sin(), -i.sin() * node.cos(), i.cos()], -1)
    assert_ranked(x, tk.VonMisesFisher(3 * x.mean(0)), tk.VonMisesFisher(-9 * x.mean(0)))


def test_protein_angles(shared):
    x = table(shared, "protein_tim8/tim8.csv", "phi psi")
    mean = torch.atan2(x.sin().mean(0), x.cos().mean(0))
    assert_ranked(x, tk.VonMises(mean, torch.tensor([3, 0.5])), tk.VonMises(mean + 2, 3.0))


def test_vectorcardiogram_frames(shared):
    columns = "FQRS1 FPRP1 FQRS2 FPRP2 FQRS3 FPRP3"
    x = table(shared, "vectorcardiogram/vcg.csv", columns).view(98, 3, 2)
    assert_ranked(x, tk.MatrixFisher(9 * x.mean(0)), tk.MatrixFisher(9 * x.mean(0).flip(-1)))


def test_connectomes(shared):
    rows = np.loadtxt(shared / "data/connectomes/train_FNC.csv", delimiter=",", skiprows=1)[:, 1:]
    x = torch.zeros(86, 28, 28, dtype=torch.float64)
    x[:, *torch.triu_indices(28, 28, 1)] = torch.tensor(rows)
    x = x + x.mT + torch.eye(28)
    assert_ranked(x, tk.Wishart(40, x.mean(0) / 40), tk.Wishart(40, x.mean(0) / 120))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_diffusion_tensors(shared, dtype):
    columns = "Dxx Dxy Dxz Dxy Dyy Dyz Dxz Dyz Dzz"
    x = table(shared, "diffusion_tensors/tensors.csv", columns).view(-1, 3, 3).to(dtype)
    valid = torch.linalg.eigvalsh(x)[:, 0] > 0
    assert (~valid).sum() == 28
    good, bad = (tk.RiemannianNormal(SPD, k * x[valid].mean(0), 0.8) for k in (1, 30))
    with pytest.raises(ValueError, match=rf"x\[{valid.int().argmin()}\].*not positive definite"):
        tk.ksd_squared(good, x)
    assert tk.ksd_squared(good, x, valid) == pytest.approx(
        tk.ksd_squared(good, x[valid]).item(), rel=1e-4
    )
    assert_ranked(x[valid], good, bad)
