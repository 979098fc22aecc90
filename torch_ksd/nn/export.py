"""Saving a predictor or a loss as a file that runs without this library."""

import copy
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from torch_ksd._utils import (
    is_built_in,
    pad_right,
    quiet_onnx,
    quiet_torchscript,
    require_extra,
    save_whole,
    written_whole,
)
from torch_ksd.nn.errors.model import ErrorModel
from torch_ksd.nn.estimator.estimator import PoseEstimator
from torch_ksd.nn.estimator.predictor import BoxPredictor, TopKBoxPredictor
from torch_ksd.nn.heads.head import CallableHead
from torch_ksd.nn.normalization import Normalization, in_range
from torch_ksd.nn.predictors import Predictor, TopKPredictor, _Predicts, chosen_output
from torch_ksd.nn.tracking import TrackingPredictor

Example = Tensor | dict[str, Tensor] | tuple[Any, ...] | None


def export_model(module: nn.Module, path: str | Path, example: Example = None) -> None:
    """Save a copy of a `Predictor` or `KSDLoss`, in evaluation mode, that runs without torch_ksd.

    The suffix of `path` chooses the format: `.onnx` for a predictor in ONNX, `.pt2` for a
    `torch.export` program, and any other for TorchScript. Each takes any batch size. `example` is a
    batch of each argument. TorchScript needs it only for a backbone that must be traced, and an
    estimator or an `ErrorModel` makes its own. If export fails, `path` is left as it was.

    >>> tk.export_model(tk.Predictor(torch.nn.Linear(17, 9)), "model.pt")
    >>> rotation, covariance = torch.jit.load("model.pt")(torch.randn(2, 17))
    >>> rotation.shape
    torch.Size([2, 3, 3])

    Args:
        module: A `Predictor`, a `TopKPredictor`, a `TrackingPredictor`, a `PoseEstimator` or its
            `predictor`, an `ErrorModel`, or a `KSDLoss`.
        path: The file to write, whose suffix chooses the format.
        example: A batch of inputs, or a tuple with a batch of each argument.
    """
    path, kind = Path(path), Path(path).suffix.lower()
    if kind == ".ckpt":
        raise ValueError(
            f"{path}: the formats are TorchScript (.pt), torch.export (.pt2) and .onnx"
        )
    module = module.predictor() if isinstance(module, PoseEstimator) else module
    example = module.example() if isinstance(module, BoxPredictor | ErrorModel) else example
    for part in module.modules():
        if isinstance(part, CallableHead) and (
            example is None or not isinstance(module, _Predicts)
        ):
            part.__prepare_scriptable__()  # which says why it cannot be exported
    if isinstance(module, TrackingPredictor) and kind in (".pt2", ".onnx"):
        raise ValueError("a tracker's state changes its size, so it exports only to TorchScript")
    if example is None and kind in (".pt2", ".onnx"):
        raise ValueError(f"a {kind} file needs `example`, a batch of the module's inputs")
    arguments = example if isinstance(example, tuple) else () if example is None else (example,)
    module = copy.deepcopy(module).eval().requires_grad_(False)
    if arguments and (normalization := _normalization_of(module)) is not None:
        normalization.size = list(arguments[0].shape[-2:])
        arguments = arguments[0].clamp(0, 1), *arguments[1:]  # as any noise may serve as an example
    with quiet_torchscript():
        if kind == ".onnx":
            with written_whole(path) as draft:
                _save_onnx(module, arguments, draft)
        elif kind == ".pt2":
            arguments, axes = _with_free_axes(module, arguments)
            program = torch.export.export(module, arguments, dynamic_shapes=axes)
            save_whole(torch.export.save, program, path)
        else:
            save_whole(torch.jit.save, _scripted(module, arguments), path)


def _normalization_of(module: nn.Module) -> Normalization | None:
    """The first layer of a predictor of images, as `PoseModule.predictor` builds it."""
    backbone = module.backbone if isinstance(module, _Predicts) else None
    first = next(backbone.children(), None) if isinstance(backbone, nn.Sequential) else None
    return first if isinstance(first, Normalization) else None


def _repeated(arguments: Any, count: int) -> Any:
    """`count` copies of the first item. Exporters would take a batch of one for a constant."""
    return tree_map_only(Tensor, lambda x: torch.cat([x[:1].detach()] * count), arguments)


def _with_free_axes(module: nn.Module, arguments: Any) -> tuple[Any, Any]:
    """Arguments to record the module on, and those of their axes whose size may change."""
    free = torch.export.Dim.DYNAMIC
    if isinstance(module, BoxPredictor):
        return arguments, ({1: free, 2: free}, {0: free}, None, {0: free})[: len(arguments)]
    twice = _repeated(arguments, 2)
    return twice, tree_map(lambda x: {0: free} if isinstance(x, Tensor) else None, twice)


def _save_onnx(module: nn.Module, arguments: tuple[Any, ...], path: Path) -> None:
    require_extra("onnx", "onnxscript", "export to ONNX")
    if not any(isinstance(part, _Predicts | ErrorModel) for part in module.modules()):
        raise ValueError("ONNX is for a Predictor or a TopKPredictor, as it has no gradients")
    inputs = list(arguments[0]) if isinstance(arguments[0], dict) else ["input"]
    outputs: dict[type, list[str]] = {
        Predictor: ["mode", "covariance"],
        TopKPredictor: ["modes", "masses", "covariances"],
    }
    outputs |= {TopKBoxPredictor: outputs[TopKPredictor], BoxPredictor: outputs[Predictor]}
    inputs = ["image", "boxes", "K"] if isinstance(module, BoxPredictor) else inputs
    if isinstance(module, ErrorModel):
        outputs[ErrorModel] = outputs[TopKPredictor]
        inputs = ["estimates", *["features"] * (arguments[1] is not None)]
    arguments, axes = _with_free_axes(module, tree_map_only(Tensor, _at_most_float32, arguments))
    if isinstance(module, _Predicts) and _normalization_of(module) is not None:
        module.backbone = _NaNOutOfRange(module.backbone, module.output_key).eval()
    with quiet_onnx():
        torch.onnx.export(
            module.to("cpu", torch.float32),
            arguments,
            path,
            kwargs={},
            input_names=[
                *inputs,
                *["object_id"] * (sum(map(torch.is_tensor, tree_leaves(arguments))) > len(inputs)),
            ],
            output_names=next((v for k, v in outputs.items() if isinstance(module, k)), None),
            dynamic_shapes=axes,
            external_data=False,
            verbose=False,
        )


def _at_most_float32(x: Tensor) -> Tensor:
    """ONNX runtimes lack many operations in other precisions."""
    return x.cpu().float() if x.is_floating_point() else x.cpu()


# TorchScript fixes the type of each argument, so a backbone of dicts needs classes of its own.


class _DictPredictor(Predictor):
    def forward(  # type: ignore[override]
        self, x: dict[str, Tensor], object_id: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        mode, covariance = self._predict(self._raw(self.backbone(x)), object_id)
        return mode, covariance


class _DictTopKPredictor(TopKPredictor):
    def forward(  # type: ignore[override]
        self, x: dict[str, Tensor], object_id: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        points, masses, covariances = self._predict(self._raw(self.backbone(x)), object_id)
        return points, masses, covariances


class _TensorOutput(nn.Module):
    def __init__(self, backbone: nn.Module, key: str | None) -> None:
        super().__init__()
        self.backbone, self.key = backbone, key

    def forward(self, x: Any) -> Tensor:
        output = self.backbone(x)
        return output if isinstance(output, Tensor) else chosen_output(output, self.key)


class _NaNOutOfRange(_TensorOutput):
    """ONNX cannot raise errors, so there an image that is not from 0 to 1 gives NaN."""

    def forward(self, x: Any) -> Tensor:
        output = super().forward(x)
        return output.where(pad_right(in_range(x), output.dim()), torch.nan)


def _scripted(module: nn.Module, arguments: tuple[Any, ...]) -> Any:
    if type(module) not in (Predictor, TopKPredictor, TrackingPredictor) or not isinstance(
        module, _Predicts
    ):
        return torch.jit.script(module)
    if (normalization := _normalization_of(module)) is not None:  # a trace would drop its checks
        rest = nn.Sequential(*list(module.backbone.children())[1:]).eval()
        rest = _compiled(rest, module.output_key, tuple(map(normalization, arguments[:1])))
        module.backbone = torch.jit.script(nn.Sequential(normalization, rest).eval())
    else:
        module.backbone = _compiled(module.backbone, module.output_key, arguments)
    head = module.readout.head
    forward: Any = module.backbone.forward
    own_head = is_built_in(head.mode) and not head.closed_forms  # which has only its densities
    takes_dict = isinstance(forward.schema.arguments[1].type, torch.DictType)
    if isinstance(module, TrackingPredictor) and (own_head or takes_dict):
        raise ValueError(
            "a tracker exports with a built-in head and a backbone that takes a tensor"
        )
    if own_head:
        if not arguments:
            raise ValueError("a head with no `mode` of its own must be traced: pass `example`")
        return _traced(module, arguments, "the head")
    if takes_dict:
        module.__class__ = _DictPredictor if type(module) is Predictor else _DictTopKPredictor
    return torch.jit.script(module)


def _compiled(network: nn.Module, output_key: str | None, arguments: tuple[Any, ...]) -> Any:
    """The network in TorchScript: scripted if it can be, and otherwise traced."""
    try:
        with warnings.catch_warnings(action="ignore"):  # as it reads deprecated properties too
            backbone: Any = torch.jit.script(network)
        if arguments:  # since an argument with no annotation is scripted as a tensor
            backbone(_repeated(arguments[0], 2))
    except Exception as error:  # the compiler raises whatever the code happens to trip
        if not arguments:
            raise ValueError(
                "the backbone cannot be scripted, so it must be traced: pass `example`, a batch of "
                f"its inputs. TorchScript said: {str(error).strip().splitlines()[0]}"
            ) from error
        backbone = _traced(_TensorOutput(network, output_key).eval(), arguments[:1], "the backbone")
    return backbone


def _traced(module: nn.Module, arguments: tuple[Any, ...], name: str) -> Any:
    """A trace follows one path through the code, so it is checked at other sizes and values."""
    with warnings.catch_warnings(action="ignore", category=torch.jit.TracerWarning):
        traced = torch.jit.trace(module, _repeated(arguments, 2), strict=False, check_trace=False)
    generator = torch.Generator().manual_seed(0)

    def varied(x: Tensor, scale: float) -> Tensor:
        noise = torch.rand(x.shape, generator=generator).to(x.device)
        return x + (scale * noise).to(x.dtype) if x.is_floating_point() else x

    for count, scale in [(1, 0.0), (3, 1.0), (5, -3.0)]:
        batch = tree_map_only(Tensor, partial(varied, scale=scale), _repeated(arguments, count))
        if any(getattr(part, "original_name", "") == "Normalization" for part in module.modules()):
            batch = batch[0].clamp(0, 1), *batch[1:]
        results = tree_leaves(module(*batch))
        try:
            for found, expected in zip(tree_leaves(traced(*batch)), results, strict=True):
                tolerance = 1e-4 * float(expected.nan_to_num().abs().max())
                torch.testing.assert_close(found, expected, atol=tolerance, rtol=0, equal_nan=True)
        except (AssertionError, RuntimeError) as error:
            raise ValueError(
                f"{name} cannot be scripted, and its trace is wrong on a batch of {count}: "
                "its code branches on the input's size or values. Make it scriptable, or use .pt2"
            ) from error
    return traced
