"""Deployment: a predictor that runs with nothing but torch."""

import copy
import tempfile
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_ksd._quiet import quiet_torchscript
from torch_ksd._tensors import beyond_autocast, full_precision, widen
from torch_ksd.losses.ksd_loss import KSDLoss

__all__ = ["Predictor", "export_model"]


class Predictor(nn.Module):
    """A backbone with the head of the loss that trained it: inputs in, `(mode, covariance)` out.

    On SO(3) these are the rotation `(B, 3, 3)` and the covariance `(B, 3, 3)`, in rad², of the
    rotation vector ω in `truth = rotation @ exp([ω]×)`. It is the Laplace approximation, capped at
    2 rad², so a variance near or above 1 says only that the turn about that axis is unknown.
    `object_id` is needed only when some of the loss's listed objects have a continuous axis.
    """

    def __init__(self, backbone: nn.Module, loss: KSDLoss | None = None) -> None:
        super().__init__()
        self.backbone = backbone
        self.readout = (KSDLoss() if loss is None else loss).readout

    def forward(self, x: Tensor, object_id: Tensor | None = None) -> tuple[Tensor, Tensor]:
        output = self.backbone(x)
        if not torch.jit.is_scripting():
            with full_precision(output):
                return self._predict(output, object_id)
        mode, covariance = self._predict(beyond_autocast(output), object_id)
        dtype = widen(output).dtype
        return mode.to(dtype), covariance.to(dtype)

    def _predict(self, output: Tensor, object_id: Tensor | None) -> tuple[Tensor, Tensor]:
        parameters = self.readout(output, object_id)
        mode = self.readout.head.required_mode(parameters, "prediction")
        return mode, self.readout.head.covariance(parameters, mode)


def export_model(
    module: nn.Module, path: str | Path, example: Tensor | tuple[Tensor, ...] | None = None
) -> None:
    """Save a copy of a `Predictor` or `KSDLoss`, in evaluation mode, that needs only torch to load.

    A `path` ending in `.pt2` gets a `torch.export` program with a dynamic batch size, for which
    `example` is a batch of each argument; load it with `torch.export.load(path).module()`. Any
    other gets TorchScript, for `torch.jit.load(path)`. If export fails, `path` is left as it was.
    """
    path = Path(path)
    module = copy.deepcopy(module).eval().requires_grad_(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder, quiet_torchscript():
        draft = Path(folder, path.name)
        if path.suffix == ".pt2":
            torch.export.save(_program(module, example), draft)
        else:
            torch.jit.save(torch.jit.script(module), draft)
        draft.replace(path)


def _program(
    module: nn.Module, example: Tensor | tuple[Tensor, ...] | None
) -> torch.export.ExportedProgram:
    if example is None:
        raise ValueError("a .pt2 file needs `example`, a batch of the module's inputs")
    examples = (example,) if isinstance(example, Tensor) else example
    # torch.export takes a batch of one for a constant, so it is shown two copies of one item.
    arguments = tuple(torch.cat([argument[:1].detach()] * 2) for argument in examples)
    batch = tuple({0: torch.export.Dim.DYNAMIC} for _ in arguments)
    return torch.export.export(module, arguments, dynamic_shapes=batch)
