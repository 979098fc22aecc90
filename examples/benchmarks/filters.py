"""The filters that the tracker is compared with. Each gives its modes `(T, 3, 3)`."""

import math

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

import torch_ksd as tk


def _turns(vectors: Tensor) -> Tensor:
    return torch.from_numpy(Rotation.from_rotvec(vectors.numpy()).as_matrix()).float()


def _scale(tracker: tk.Tracker, step: Tensor | None) -> float:
    """The tracker's own noise for this frame, in radians."""
    if step is None:
        return math.radians(tracker.turn)
    angle = Rotation.from_matrix(step.numpy()).magnitude()
    return math.radians(tracker.turn_error) + tracker.relative_error * angle


def particle_filter(
    frames: list[tk.Density], steps: list, tracker: tk.Tracker, count: int
) -> Tensor:
    """A bootstrap filter with the tracker's noise and discount, and systematic resampling.

    A fiftieth of the particles are drawn afresh from each prediction, so that it can recover.
    """
    x, power = frames[0].sample(count), (1 - tracker.correlation) / (1 + tracker.correlation)
    log_weights, noise, fresh, means = (
        torch.zeros(count),
        torch.distributions.Chi2(3.0),
        count // 50,
        [],
    )
    for t, (p, step) in enumerate(zip(frames, steps, strict=True)):
        if t > 0:
            scales = _scale(tracker, step) * (3 / noise.sample((count, 1))).sqrt()
            x = (x if step is None else x @ step) @ _turns(scales * torch.randn(count, 3))
            log_weights = (log_weights + power * p.unnormalized_log_prob(x)).log_softmax(0)
        weights = log_weights.softmax(0)
        means.append((weights[:, None, None] * x).sum(0))
        if weights.square().sum() > 2 / count:
            places = (torch.arange(count - fresh) + torch.rand(())) / (count - fresh)
            kept = x[torch.searchsorted(weights.cumsum(0), places).clamp_max(count - 1)]
            x, log_weights = tk.SO(3).projx(torch.cat([kept, p.sample(fresh)])), torch.zeros(count)
            log_weights[count - fresh :] = math.log(50 * tracker.jump)
    return tk.SO(3).projx(torch.stack(means))


def bingham_filter(frames: list[tk.Density], steps: list, tracker: tk.Tracker) -> Tensor:
    """pyrecest's, with the tracker's noise and discount, on each prediction's mode and covariance.

    Its own prediction step (version 2.4) caps the concentration near 10, and fails above 10,000. So
    that step is done here by adding covariances, which is exact for sharp densities.
    """
    from pyrecest.distributions import BinghamDistribution
    from pyrecest.filters import BinghamFilter

    def about(rotation: Tensor, covariance: np.ndarray) -> BinghamDistribution:
        variances, axes = np.linalg.eigh(covariance)
        basis = [Rotation.from_rotvec(math.pi * axis) for axis in axes.T] + [Rotation.identity()]
        columns = [
            (Rotation.from_matrix(rotation.numpy()) * each).as_quat(scalar_first=True)
            for each in basis
        ]
        return BinghamDistribution(np.append(-2 / variances, 0), np.stack(columns, 1))

    filter, modes = BinghamFilter(), []
    power = (1 - tracker.correlation) / (1 + tracker.correlation)
    for t, (p, step) in enumerate(zip(frames, steps, strict=True)):
        covariance = p.whole_covariance().double().numpy()
        if t == 0:
            filter.filter_state = about(p.mode, covariance)
        else:
            moved = torch.eye(3) if step is None else step
            state = filter.filter_state
            *sides, mode = (Rotation.from_quat(q, scalar_first=True) for q in state.M.T)
            axes = moved.numpy().T @ np.stack([(mode.inv() * q).as_quat()[:3] for q in sides], 1)
            spread = axes * (-2 / state.Z[:3]) @ axes.T + 3 * _scale(tracker, step) ** 2 * np.eye(3)
            filter.filter_state = about(torch.tensor(mode.as_matrix()).float() @ moved, spread)
            filter.filter_state = filter.filter_state.multiply(about(p.mode, covariance / power))
        modes.append(filter.get_point_estimate())
    return torch.from_numpy(Rotation.from_quat(modes, scalar_first=True).as_matrix()).float()


def vqf_filter(inputs: Tensor, period: float) -> Tensor:
    """VQF (Laidig and Seel, 2023) at its defaults, on the sensors' own readings."""
    from vqf import VQF

    acc, mag, gyr = (
        np.ascontiguousarray(unit * inputs[:, start : start + 3].double().numpy())
        for start, unit in ((3, 9.81), (9, 45.0), (12, 5.0))
    )
    found = VQF(period).updateBatch(gyr, acc, mag)["quat9D"]
    return torch.from_numpy(Rotation.from_quat(found, scalar_first=True).as_matrix()).float()
