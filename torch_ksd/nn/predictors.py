"""A backbone joined to its head: from inputs to predictions with their uncertainty."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_ksd._utils import (
    beyond_autocast,
    full_precision,
    identity_like,
    is_exporting_onnx,
    pad_right,
    upgraded,
    widen,
    without,
)
from torch_ksd.distributions import check_modes
from torch_ksd.nn.heads.decoder import Reading
from torch_ksd.nn.loss import KSDLoss
from torch_ksd.nn.readout import Readout


def chosen_output(outputs: Mapping[str, Any], key: str | None) -> Tensor:
    """The raw output in a backbone's mapping: that under `key`, or else the only tensor."""
    names = [name for name, value in outputs.items() if isinstance(value, Tensor)]
    if key not in names and (key is not None or len(names) != 1):
        raise ValueError(f"the backbone returns {names}: name the head's input with output_key=")
    return outputs[key or names[0]]


def _with_free_axis(covariances: Tensor, axis: Tensor) -> Tensor:
    """Covariances `(B, ..., f, f)` in which the turn about a continuous axis is unknown."""
    axis = nn.functional.pad(axis, [0, covariances.shape[-1] - 3])
    along = axis.unsqueeze(-1) * axis.unsqueeze(-2)
    along = along if covariances.dim() == 3 else along.unsqueeze(1)
    across = identity_like(along) - along
    return across @ covariances @ across + 2 * along


class _Predicts(nn.Module):
    """What the predictors share: from the backbone's output to checked, calibrated parameters."""

    output_key: str | None

    def __init__(
        self, backbone: nn.Module, loss: KSDLoss | None = None, output_key: str | None = None
    ) -> None:
        super().__init__()
        loss = KSDLoss() if loss is None else loss
        self.backbone, self.output_key = backbone, output_key
        self.readout = Readout(loss.head, loss.symmetries, loss.calibration)

    def __getstate__(self) -> dict[str, Any]:
        return without(super().__getstate__(), "readout") | {"readout": self.readout.__getstate__()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded(_Predicts, state))
        if "readout" in state:
            self.readout = Readout.__new__(Readout)
            self.readout.__setstate__(state["readout"])

    def _scripted_choice(self, outputs: dict[str, Tensor]) -> Tensor:
        key = self.output_key
        if key is None:
            if len(outputs) != 1:
                raise ValueError("the backbone returns several tensors: name one with output_key=")
            key = list(outputs.keys())[0]  # noqa: RUF015  (TorchScript has no iterators)
        return outputs[key]

    def _raw(self, output: Tensor | dict[str, Tensor]) -> Tensor:
        if isinstance(output, Tensor):
            return output
        if torch.jit.is_scripting():
            return self._scripted_choice(output)
        return chosen_output(output, self.output_key)

    def _results(self, input: Tensor, reading: Reading) -> list[Tensor]:
        """What to give for prepared outputs `(B, ...)`, with the covariances last."""
        raise NotImplementedError

    def _predict(self, output: Tensor, object_id: Tensor | None) -> list[Tensor]:
        """The results for the backbone's `output`, computed in full precision under autocast."""
        if not torch.jit.is_scripting():
            recorded = torch.compiler.is_exporting() and not is_exporting_onnx()
            suspended = torch.autocast(output.device.type, enabled=False) if recorded else None
            with suspended or full_precision(output):
                return self._calibrated_results(output, object_id)
        results = self._calibrated_results(beyond_autocast(output), object_id)
        return [result.to(widen(output).dtype) for result in results]

    def _calibrated_results(self, output: Tensor, object_id: Tensor | None) -> list[Tensor]:
        input, batch = self.readout.read_outputs(output, "the backbone's output")
        reading = self.readout.reading_of(input, object_id, self.readout.calibration.temperature)
        results, axis = self._results(input, reading), reading.axis
        if axis is not None:
            results[-1] = _with_free_axis(results[-1], axis)
        if not torch.jit.is_scripting():
            if is_exporting_onnx():  # which cannot raise errors, so a bad output must give NaN
                taint = (output - output).flatten(len(batch)).sum(-1).flatten()
                if object_id is not None:
                    known = self.readout.symmetries.matches(object_id).any(-1).flatten()
                    taint = taint.where(known, torch.nan)
                results = [result + pad_right(taint, result.dim()) for result in results]
        return [result.reshape(batch + list(result.shape[1:])) for result in results]


class Predictor(_Predicts):
    """A backbone with the head of the loss that trained it: inputs in, `(mode, covariance)` out.

    On SO(3) these are the rotation `(B, 3, 3)` and the covariance `(B, 3, 3)`, in rad², of the
    rotation vector ω in `truth = rotation @ exp([ω]×)`. It is the Laplace approximation, capped at
    2 rad², so a variance near or above 1 says only that the turn about that axis is unknown.
    A mixture's covariance takes in all its modes; `TopKPredictor` gives them one by one.
    `docs/heads.md` gives the other heads' covariances. `object_id` is needed only when some of the
    loss's listed objects have a continuous axis. If the backbone returns a mapping of several
    tensors, `output_key` names the raw output.

    >>> predictor = tk.Predictor(tk.networks.MLP(17), tk.KSDLoss())
    >>> [part.shape for part in predictor(torch.randn(5, 17))]
    [torch.Size([5, 3, 3]), torch.Size([5, 3, 3])]

    Args:
        backbone: The trained network, from inputs to the loss's raw outputs.
        loss: The loss that it was trained with, or its calibrated copy.
        output_key: Where the raw output is, if the backbone returns a mapping of several tensors.
    """

    def forward(self, x: Tensor, object_id: Tensor | None = None) -> tuple[Tensor, Tensor]:
        mode, covariance = self._predict(self._raw(self.backbone(x)), object_id)
        return mode, covariance

    def _results(self, input: Tensor, reading: Reading) -> list[Tensor]:
        mode, covariance = self.readout.head.mode_and_covariance(input, reading)
        return [mode, covariance]


class TopKPredictor(_Predicts):
    """As `Predictor`, but it gives the `k` heaviest modes: `(points, masses, covariances)`.

    Their shapes are `(B, k, *point)`, `(B, k)` and `(B, k, f, f)`, as for a mixture's `modes(k,
    separation)`. A head with one mode fills the spare places with mass 0.

    >>> loss = tk.KSDLoss(tk.MixtureHead(32))
    >>> network = tk.networks.MLP(17, out_features=loss.out_features)
    >>> tk.TopKPredictor(network, loss, k=3)(torch.randn(5, 17))[1].shape  # the masses
    torch.Size([5, 3])

    Args:
        backbone: The trained network, from inputs to the loss's raw outputs.
        loss: The loss that it was trained with, or its calibrated copy.
        k: How many modes to give.
        separation: Peaks within so many degrees count as one mode.
        output_key: Where the raw output is, if the backbone returns a mapping of several tensors.
    """

    def __init__(
        self,
        backbone: nn.Module,
        loss: KSDLoss,
        k: int = 5,
        separation: float = 15.0,
        output_key: str | None = None,
    ) -> None:
        super().__init__(backbone, loss, output_key)
        check_modes(k, separation)
        self.k, self.separation = k, float(separation)

    def forward(self, x: Tensor, object_id: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        points, masses, covariances = self._predict(self._raw(self.backbone(x)), object_id)
        return points, masses, covariances

    def _results(self, input: Tensor, reading: Reading) -> list[Tensor]:
        found = self.readout.head.top_modes(input, reading, self.k, self.separation)
        return [found.points, found.masses, found.covariances]
