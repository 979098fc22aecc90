"""What `calibrate` learns, held so that it follows a loss into state dicts and exported models."""

import re
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torch_ksd._utils import require_tensors
from torch_ksd.distributions import cat

_STORED = ("temperature", "scores", "levels")


class Calibration(nn.Module):
    """A temperature, and the held-out labels' conformal scores. It starts out empty.

    Attributes:
        temperature: What the predicted precisions are divided by.
        scores: In ascending order.
        levels: The coverage that is guaranteed with each score as the threshold.
        groups: The same three for each group that has its own.

    An empty one adds nothing to a state dict. Loading a state dict replaces it, by an empty one if
    the dict has none, since a calibration belongs to the weights that it was saved with.
    """

    __jit_ignored_attributes__ = ["groups"]

    def __init__(self) -> None:
        super().__init__()
        self.clear()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"groups": {}} | state)

    def fill(self, temperature: float, scores: Tensor, levels: Tensor) -> None:
        # Plain tensors, not buffers, so that `module.half()` cannot round them.
        self.temperature = float(temperature)
        self.scores, self.levels = (t.detach().cpu().double().clone() for t in (scores, levels))
        self.groups: dict[int, tuple[float, Tensor, Tensor]] = {}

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

    def _own(self, by: Tensor | None, batch: torch.Size) -> dict[int, "Calibration"]:
        """Those of the groups in `by` that have their own."""
        if by is None:
            if self.groups:
                warnings.warn(
                    "this was calibrated by group, but with no by= the pool's is used", stacklevel=4
                )
            return {}
        found = {}
        for group in checked_groups(by, batch).unique().tolist():
            if group in self.groups:
                found[group] = Calibration()
                found[group].fill(*self.groups[group])
        return found

    def thresholds(self, level: float, by: Tensor | None, batch: torch.Size) -> Tensor:
        """The `threshold` of each item's group, or of the pool if that is too small: `(B,)`."""
        values = torch.full(
            (batch.numel(),), self.threshold(level), dtype=torch.float64, device="cpu"
        )
        own = {
            k: each for k, each in self._own(by, batch).items() if each.levels[-1] >= level - 1e-12
        }
        for group in [] if by is None else (by := by.cpu().flatten()).unique().tolist():
            if group in own:
                values[by == group] = own[group].threshold(level)
        if by is not None and (pooled := sorted(set(by.tolist()) - own.keys())):
            warnings.warn(
                f"the groups {pooled} had too few labels, so the pool's region is used",
                stacklevel=4,
            )
        return values

    def tempered(self, p: Any, by: Tensor | None) -> Any:
        """The predictions `p`, each at the temperature of its group."""
        if by is None or not (own := self._own(by, p.batch_shape)):
            return p.tempered(self.temperature)
        flat, by = p.reshaped([by.numel()]), by.flatten().to(p.device)
        parts = [flat[by == k].tempered(own.get(k, self).temperature) for k in by.unique().tolist()]
        return cat(parts)[by.argsort(stable=True).argsort().view(p.batch_shape)]

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *_: Any) -> None:
        whole = {"": (self.temperature, self.scores, self.levels)} if self.is_fitted() else {}
        for name, (temperature, *rest) in (
            whole | {f"group_{k}_": v for k, v in self.groups.items()}
        ).items():
            values = self.scores.new_tensor(temperature), *rest
            destination.update({prefix + name + k: v for k, v in zip(_STORED, values, strict=True)})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *_: Any) -> None:
        def read(prefix: str) -> list[Any]:
            found = [state[prefix + name] for name in _STORED if prefix + name in state]
            if 0 < len(found) < len(_STORED):
                raise ValueError(
                    f"the state dict has only part of {prefix}{{{', '.join(_STORED)}}}"
                )
            return found

        found = read(prefix)
        self.fill(*found) if found else self.clear()
        for key in state:
            if named := re.fullmatch(re.escape(prefix) + r"group_(-?\d+)_scores", key):
                temperature, scores, levels = read(key.removesuffix("scores"))
                self.groups[int(named[1])] = (
                    float(temperature),
                    scores.cpu().double(),
                    levels.cpu().double(),
                )


def checked_groups(by: Tensor, batch: torch.Size) -> Tensor:
    require_tensors(by=by)
    if by.is_floating_point() or by.shape != batch:
        raise ValueError(
            f"by must hold integers of shape {list(batch)}, got {by.dtype} {list(by.shape)}"
        )
    return by.long()
