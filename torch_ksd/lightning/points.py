"""DataModules of unlabelled points, for the estimators."""

import inspect
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.utilities import rank_zero_info
from torch import Tensor

from torch_ksd._utils import matrix_exp
from torch_ksd.data.files.points import read_points
from torch_ksd.data.files.validation import Points
from torch_ksd.distributions import MatrixFisher, Mixture
from torch_ksd.geometry import hat
from torch_ksd.lightning.batches import with_float64
from torch_ksd.lightning.datamodules import InMemoryDataModule


def read_announced(path: str | Path, options: dict[str, Any] | None) -> Points:
    """`read_points` for a config, whose user sees no result to learn of skipped rows from."""
    known = list(inspect.signature(read_points).parameters)[1:]
    if unknown := set(options or {}) - set(known):
        raise ValueError(f"options has no key {min(unknown)}; it takes {', '.join(known)}")
    found = read_points(path, **(options or {}))
    rank_zero_info(f"{path}: {found!r}")
    return found


class PointsDataModule(InMemoryDataModule):
    """A sample for `MKSDEModule` or `KSDEMModule`. Batches are `(points, weights, index)`.

    Args:
        points: `(n, *point)`, or the path of any file that `read_points` takes.
        weights: Non-negative weights `(n,)` of the points.
        val_fraction: The share, chosen at random by `seed`, that is held out to validate and test.
        batch_size: The number of items in a batch.
        options: For `read_points`, such as `{"order": "wxyz", "skip_invalid": True}`.
    """

    def __init__(
        self,
        points: Tensor | str | Path,
        weights: Tensor | None = None,
        val_fraction: float = 0.1,
        batch_size: int = 1024,
        seed: int = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(batch_size)
        if not 0 <= val_fraction < 1:
            raise ValueError(f"val_fraction must be at least 0 and below 1, got {val_fraction}")
        if isinstance(points, str | Path):
            points = read_announced(points, options).points
        self.points = torch.as_tensor(points)
        self.weights = torch.ones(len(self.points)) if weights is None else torch.as_tensor(weights)
        if self.weights.shape != (len(self.points),):
            raise ValueError(f"weights must have shape ({len(self.points)},)")
        order = torch.randperm(len(self.points), generator=torch.Generator().manual_seed(seed))
        held = round(val_fraction * len(order))
        if val_fraction > 0 and held == 0:
            warnings.warn(
                f"val_fraction {val_fraction} of {len(order)} points holds out none", stacklevel=2
            )
        self.held_out = order < held

    def _build(self, split: str) -> tuple[Tensor, ...]:
        index = (self.held_out != (split == "train")).nonzero()[:, 0]
        return self.points[index].as_subclass(Tensor), self.weights[index], index

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Points may be float64, so they stay on the CPU if the device has none."""
        return super().transfer_batch_to_device(batch, with_float64(device), dataloader_idx)


class RotationClustersDataModule(PointsDataModule):
    """Draws from a mixture of isotropic matrix Fisher densities, `separation` radians apart.

    Args:
        concentrations: Each component's κ, in F = κ times its mode.
        shares: Each component's weight.
        separation: The angle from one mode to the next.
        size: The number of points.
        val_fraction: The share of the items that is held out for validation.
        batch_size: The number of items in a batch.
        seed: Fixes the data, whatever the global seed.
    """

    def __init__(
        self,
        concentrations: Sequence[float] = (5.0, 10.0),
        shares: Sequence[float] = (0.3, 0.7),
        separation: float = 0.9,
        size: int = 2000,
        val_fraction: float = 0.1,
        batch_size: int = 1024,
        seed: int = 0,
    ) -> None:
        turn = matrix_exp(hat(torch.tensor([0.0, 0.0, separation])))
        parts = [MatrixFisher(k * turn.matrix_power(i)) for i, k in enumerate(concentrations)]
        points = Mixture(parts, shares).sample(size, torch.Generator().manual_seed(seed))
        super().__init__(points, None, val_fraction, batch_size, seed)
