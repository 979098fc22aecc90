"""The base of the LightningModules: versioned checkpoints that rebuild their module."""

import inspect
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any, ClassVar, Self

import pytorch_lightning as pl
import torch
from lightning_fabric.utilities.cloud_io import get_filesystem
from pytorch_lightning.callbacks import WeightAveraging
from pytorch_lightning.plugins.io import TorchCheckpointIO

from torch_ksd import _api  # noqa: F401  (which says what a recipe may name)
from torch_ksd._utils import save_whole
from torch_ksd.nn.recipes import ForeignObjectError, describe, rebuild

FORMAT_VERSION = 1


class _WholeCheckpoints(TorchCheckpointIO):
    """Lightning drafts a checkpoint in the temporary folder. From another disk that is copied over
    the earlier one, which a full disk then destroys."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        if "://" in str(path) or storage_options is not None:
            return super().save_checkpoint(checkpoint, path, storage_options)
        return save_whole(torch.save, checkpoint, Path(path).expanduser())


def keep_own_state(checkpoint: dict[str, Any], module: pl.LightningModule) -> None:
    """Restore what `WeightAveraging` leaves out: it saves a copy that it made before training.

    So only the parameters and buffers are taken from that, and the rest, such as a calibration or
    the images' normalisation, from the module itself.
    """
    if (current := checkpoint.get("current_model_state")) is not None:
        weights = dict(module.named_parameters(remove_duplicate=False))
        weights |= module.named_buffers(remove_duplicate=False)  # type: ignore[arg-type]
        averaged = {name: x for name, x in checkpoint["state_dict"].items() if name in weights}
        checkpoint["state_dict"] = {**current, **averaged}
        return
    # With `weights_only` Lightning saves the weights as they train, and validates others.
    trainer: Any = module._trainer
    fitting = trainer is not None and trainer.state.fn == "fit"
    if fitting and any(isinstance(each, WeightAveraging) for each in trainer.callbacks):
        stale = [name for name in checkpoint["state_dict"] if name.startswith("loss.calibration.")]
        for name in stale:
            del checkpoint["state_dict"][name]
        if stale:
            warnings.warn(
                "save_weights_only saves the weights before averaging, so the calibration of the "
                "averaged ones is left out. Save whole checkpoints to keep both",
                stacklevel=1,
            )


def read_checkpoint(path: str | Path | IO[bytes], weights_only: bool = True) -> Any:
    with ExitStack() as stack:
        if isinstance(path, str | os.PathLike):
            file = stack.enter_context(get_filesystem(path).open(str(path), "rb"))
        else:
            file = path
            stack.callback(file.seek, file.tell())  # as Lightning reads it once more
        try:
            return torch.load(file, "cpu", weights_only=weights_only)
        except Exception as error:  # unpickling raises whatever a wrong file happens to trip
            raise ValueError(f"{path} is not a readable checkpoint: {error}") from error


def _own_entry(checkpoint: Any) -> dict[str, Any]:
    if not isinstance(checkpoint, dict) or "torch_ksd" not in checkpoint:
        raise ValueError("this is not a checkpoint of a torch_ksd LightningModule")
    entry: dict[str, Any] = checkpoint["torch_ksd"]
    if entry["format"] > FORMAT_VERSION:
        raise ValueError(
            f"the checkpoint has format {entry['format']}, and this torch_ksd reads up to "
            f"{FORMAT_VERSION}: upgrade it"
        )
    return entry


class RestorableModule(pl.LightningModule):
    """Stores the attributes named in `arguments` as recipes, and rebuilds them on loading."""

    arguments: ClassVar[tuple[str, ...]] = ()

    def setup(self, stage: str) -> None:
        strategy = self.trainer.strategy
        if type(strategy.checkpoint_io) is TorchCheckpointIO:
            strategy.checkpoint_io = _WholeCheckpoints()
        # A plugin of true half precision rounds every number of a batch, before any hook sees it.
        plugin: Any = strategy.precision_plugin
        if plugin.precision in ("16-true", "bf16-true"):
            plugin.convert_input = partial(
                self._convert, partial(type(plugin).convert_input, plugin)
            )

    def teardown(self, stage: str) -> None:
        vars(self.trainer.precision_plugin).pop("convert_input", None)

    def _convert(self, convert: Callable[[Any], Any], batch: Any) -> Any:
        """The batch with `convert` applied to those parts that a network reads."""
        return batch

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        keep_own_state(checkpoint, self)
        recipes = {name: describe(getattr(self, name)) for name in self.arguments}
        checkpoint["torch_ksd"] = {"format": FORMAT_VERSION, "arguments": recipes}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        _own_entry(checkpoint)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | Path | IO[bytes], map_location: Any = None, **kwargs: Any
    ) -> Self:
        """The saved module. Pass again any argument that holds a class or function of your own."""
        kwargs.setdefault("weights_only", True)
        checkpoint = read_checkpoint(checkpoint_path, kwargs["weights_only"])
        accepted = inspect.signature(cls.__init__).parameters
        takes_any = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
        for name, recipe in _own_entry(checkpoint)["arguments"].items():
            if name in kwargs or not (name in accepted or takes_any):
                continue
            try:
                kwargs[name] = rebuild(recipe)
            except ForeignObjectError as error:
                raise ValueError(
                    f"the checkpoint's {name} uses {error}, which is not part of torch_ksd. Build "
                    f"it again and pass {name}=..., or on the command line the run's --config. "
                    "A Family of your own need only be imported first"
                ) from None
        kwargs["_instantiator"] = None  # which would import the class that the file names
        module: Self = super().load_from_checkpoint(checkpoint_path, map_location, **kwargs)
        saved = checkpoint["state_dict"]
        tensors = [value for value in saved.values() if isinstance(value, torch.Tensor)]
        if {value.dtype for value in tensors if value.is_floating_point()} == {torch.float64}:
            module.double().load_state_dict(saved, strict=False)  # Lightning rounded it to float32
        return module
