"""Deployment: a predictor that runs with nothing but torch."""

import copy
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map, tree_map_only

from torch_ksd._files import written_whole
from torch_ksd._quiet import quiet_torchscript
from torch_ksd._tensors import (
    beyond_autocast,
    check_finite,
    flatten_batch,
    full_precision,
    identity_like,
    widen,
)
from torch_ksd.losses.heads.base import FamilyHead
from torch_ksd.losses.ksd_loss import KSDLoss
from torch_ksd.mixtures.modes import check_modes

__all__ = ["Predictor", "TopKPredictor", "export_model"]

Example = Tensor | tuple[Any, ...] | None


class _Predicts(nn.Module):
    """What the predictors share: from the backbone's output to checked, calibrated parameters."""

    def __init__(self, backbone: nn.Module, loss: KSDLoss | None = None) -> None:
        super().__init__()
        self.backbone = backbone
        self.readout = (KSDLoss() if loss is None else loss).readout

    def _parameters_of(
        self, output: Tensor, object_id: Tensor | None
    ) -> tuple[Tensor, float, list[int]]:
        """Also the temperature that is left to apply to covariances, and the batch shape."""
        batch = list(output.shape[: output.dim() - self.readout.head.item_ndim(output)])
        check_finite(output, output.dim() - len(batch), "the backbone's output")
        parameters = self.readout(flatten_batch(output, len(batch)), object_id)
        parameters, rest = self.readout.tempered(parameters, self.readout.calibration.temperature)
        return parameters, rest, batch

    def _with_free_axis(self, covariances: Tensor, object_id: Tensor | None) -> Tensor:
        """Covariances `(B, k, f, f)` in which the turn about a continuous axis is unknown."""
        if not self.readout.symmetries.has_axis:
            return covariances
        rows = self.readout.symmetries.rows(covariances, object_id)
        axis = self.readout.symmetries.axis(covariances, rows).unsqueeze(1)
        axis = nn.functional.pad(axis, [0, covariances.shape[-1] - 3])
        along = axis.unsqueeze(-1) * axis.unsqueeze(-2)
        across = identity_like(along) - along
        return across @ covariances @ across + 2 * along


def _batched(value: Tensor, batch: list[int]) -> Tensor:
    return value.reshape(batch + list(value.shape[1:]))


class Predictor(_Predicts):
    """A backbone with the head of the loss that trained it: inputs in, `(mode, covariance)` out.

    On SO(3) these are the rotation `(B, 3, 3)` and the covariance `(B, 3, 3)`, in rad², of the
    rotation vector ω in `truth = rotation @ exp([ω]×)`. It is the Laplace approximation, capped at
    2 rad², so a variance near or above 1 says only that the turn about that axis is unknown.
    A mixture's covariance takes in all its modes; `TopKPredictor` gives them one by one.
    `docs/heads.md` gives the other heads' covariances. `object_id` is needed only when some of the
    loss's listed objects have a continuous axis.
    """

    def forward(self, x: Tensor, object_id: Tensor | None = None) -> tuple[Tensor, Tensor]:
        output = self.backbone(x)
        if not torch.jit.is_scripting():
            with full_precision(output):
                return self._predict(output, object_id)
        mode, covariance = self._predict(beyond_autocast(output), object_id)
        dtype = widen(output).dtype
        return mode.to(dtype), covariance.to(dtype)

    def _predict(self, output: Tensor, object_id: Tensor | None) -> tuple[Tensor, Tensor]:
        parameters, temperature, batch = self._parameters_of(output, object_id)
        mode = self.readout.head.required_mode(parameters, "prediction")
        covariance = temperature * self.readout.head.covariance(parameters, mode)
        covariance = self._with_free_axis(covariance.unsqueeze(1), object_id).squeeze(1)
        return _batched(mode, batch), _batched(covariance, batch)


class TopKPredictor(_Predicts):
    """As `Predictor`, but it gives the `k` heaviest modes: `(points, masses, covariances)`.

    Their shapes are `(B, k, *point)`, `(B, k)` and `(B, k, f, f)`, as for a mixture's `modes(k,
    separation)`. Any other head has one mode, which fills the spare places with mass 0.
    """

    def __init__(
        self, backbone: nn.Module, loss: KSDLoss, k: int = 5, separation: float = 15.0
    ) -> None:
        super().__init__(backbone, loss)
        check_modes(k, separation)
        self.k, self.separation = k, float(separation)

    def forward(self, x: Tensor, object_id: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        output = self.backbone(x)
        if not torch.jit.is_scripting():
            with full_precision(output):
                return self._predict(output, object_id)
        points, masses, covariances = self._predict(beyond_autocast(output), object_id)
        dtype = widen(output).dtype
        return points.to(dtype), masses.to(dtype), covariances.to(dtype)

    def _predict(self, output: Tensor, object_id: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        parameters, temperature, batch = self._parameters_of(output, object_id)
        points, masses, covariances = self.readout.head.modes(parameters, self.k, self.separation)
        covariances = self._with_free_axis(temperature * covariances, object_id)
        return _batched(points, batch), _batched(masses, batch), _batched(covariances, batch)


def export_model(module: nn.Module, path: str | Path, example: Example = None) -> None:
    """Save a copy of a `Predictor` or `KSDLoss`, in evaluation mode, that needs only torch to load.

    A `path` ending in `.pt2` gets a `torch.export` program with a dynamic batch size, for which
    `example` is a batch of each argument; load it with `torch.export.load(path).module()`. Any
    other gets TorchScript, for `torch.jit.load(path)`. If export fails, `path` is left as it was.
    """
    path = Path(path)
    if path.suffix in (".onnx", ".ckpt"):
        raise ValueError(f"{path}: the formats are TorchScript (.pt) and torch.export (.pt2)")
    for part in module.modules():
        if isinstance(part, FamilyHead):
            part.__prepare_scriptable__()  # which says why it cannot be exported
    module = copy.deepcopy(module).eval().requires_grad_(False)
    with written_whole(path) as draft, quiet_torchscript():
        if path.suffix == ".pt2":
            torch.export.save(_program(module, example), draft)
        else:
            torch.jit.save(torch.jit.script(module), draft)


def _program(module: nn.Module, example: Example) -> torch.export.ExportedProgram:
    if example is None:
        raise ValueError("a .pt2 file needs `example`, a batch of the module's inputs")
    examples = example if isinstance(example, tuple) else (example,)
    # torch.export takes a batch of one for a constant, so it is shown two copies of one item.
    arguments = tree_map_only(Tensor, lambda x: torch.cat([x[:1].detach()] * 2), examples)
    batch = tree_map(
        lambda x: {0: torch.export.Dim.DYNAMIC} if isinstance(x, Tensor) else None, arguments
    )
    return torch.export.export(module, arguments, dynamic_shapes=batch)
