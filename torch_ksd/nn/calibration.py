"""What `calibrate` learns, held so that it follows a loss into state dicts and exported models."""

from typing import Any

import torch
from torch import Tensor, nn

_STORED = ("temperature", "scores", "levels")


class Calibration(nn.Module):
    """A temperature, and the held-out labels' conformal scores. It starts out empty.

    Attributes:
        temperature: What the predicted precisions are divided by.
        scores: In ascending order.
        levels: The coverage that is guaranteed with each score as the threshold.

    An empty one adds nothing to a state dict. Loading a state dict replaces it, by an empty one if
    the dict has none, since a calibration belongs to the weights that it was saved with.
    """

    def __init__(self) -> None:
        super().__init__()
        self.clear()

    def fill(self, temperature: float, scores: Tensor, levels: Tensor) -> None:
        # Plain tensors, not buffers, so that `module.half()` cannot round them.
        self.temperature = float(temperature)
        self.scores, self.levels = (t.detach().cpu().double().clone() for t in (scores, levels))

    def clear(self) -> None:
        self.fill(1.0, torch.zeros(0, device="cpu"), torch.zeros(0, device="cpu"))

    def is_fitted(self) -> bool:
        return len(self.scores) > 0

    def threshold(self, level: float) -> float:
        """The least score that a new label stays under with probability `level`."""
        if not self.is_fitted():
            raise ValueError(
                "regions need a calibrated loss: use the one that "
                "torch_ksd.calibrate(criterion, output, target) returns"
            )
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as in 0.9; got {level}")
        reached = self.levels >= level - 1e-12  # so that 9/10 counts as 0.9
        if not reached.any():
            needed = -int(-(level - 1e-12) // (1 - level))
            raise ValueError(
                f"too few labels for the level {level}: it needs at least {needed}, or more if "
                f"their weights are uneven, and the {len(self.scores)} that calibrated this loss "
                f"support levels up to {self.levels[-1]:.4g}"
            )
        return float(self.scores[reached][0])

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *_: Any) -> None:
        if self.is_fitted():
            values = self.scores.new_tensor(self.temperature), self.scores, self.levels
            destination.update({prefix + k: v for k, v in zip(_STORED, values, strict=True)})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *_: Any) -> None:
        found = [state[prefix + name] for name in _STORED if prefix + name in state]
        if 0 < len(found) < len(_STORED):
            raise ValueError(f"the state dict has only part of {prefix}{{{', '.join(_STORED)}}}")
        return self.fill(*found) if found else self.clear()
