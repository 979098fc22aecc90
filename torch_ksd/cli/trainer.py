"""The commands that run from a YAML config or a checkpoint."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import yaml
from jsonargparse import ArgumentParser
from pytorch_lightning.cli import LightningCLI

from torch_ksd.lightning.bop import models_info
from torch_ksd.lightning.callbacks import PredictionWriter
from torch_ksd.lightning.checkpoints import read_checkpoint
from torch_ksd.lightning.pose import PoseModule


def _is_plain(value: Any) -> bool:
    """Whether a value holds only numbers, and words that cannot be import paths or files."""
    if isinstance(value, dict):
        return _is_plain([*value, *value.values()])
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return not isinstance(value, str) or not set(value) & set(".:/\\")


class _CLI(LightningCLI):
    def _parse_ckpt_path(self) -> None:
        """Take a checkpoint's plain hyperparameters, but never a class or a file that it names."""
        command = self.config.get("subcommand")
        path = command and self.config[command].get("ckpt_path")
        if not (path and Path(path).is_file()):
            return
        checkpoint = read_checkpoint(path)
        if not isinstance(checkpoint, dict):
            raise ValueError(f"{path} is not a checkpoint of a LightningModule")
        stored = checkpoint.get("hyper_parameters", {})
        plain = {k: v for k, v in stored.items() if k[:1] != "_" and _is_plain({k: v})}
        if plain:
            self.config = self.parser.parse_object(
                {command: {"model": {"init_args": plain}}}, self.config
            )

    def before_instantiate_classes(self) -> None:
        """A bare `models_info.json` as the loss's symmetry is that of the BOP data set."""
        config, key = self.config[self.subcommand], "model.init_args.loss.init_args.symmetry"
        root = config.get("data.init_args.root")
        if root is not None and str(config.get(key)) == "models_info.json":
            config[key] = str(models_info(Path(root)) or Path(root, "models/models_info.json"))

    def _require_weights(self) -> None:
        if self.config[self.subcommand].get("ckpt_path") in (None, "best", "last"):
            raise ValueError(f"{self.subcommand} needs --ckpt_path, the path of a checkpoint file")

    before_validate = before_test = _require_weights

    def before_predict(self) -> None:
        self._require_weights()
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        if isinstance(self.model, PoseModule) and not any(
            isinstance(callback, PredictionWriter) for callback in callbacks
        ):
            callbacks.append(PredictionWriter())


def run_trainer(arguments: list[str] | None, **options: Any) -> None:
    """`fit`, `validate`, `test` or `predict`; None takes the arguments from the command line."""
    _CLI(
        pl.LightningModule,
        pl.LightningDataModule,
        subclass_mode_model=True,
        subclass_mode_data=True,
        parser_kwargs={"prog": "torch-ksd"},
        args=arguments,
        **options,
    )


def _model_from_config(config: Path) -> PoseModule:
    try:
        settings = yaml.safe_load(config.read_bytes())
    except yaml.YAMLError as error:
        raise ValueError(f"{config} is not valid YAML: {error}") from None
    if not isinstance(settings, dict) or "model" not in settings:
        raise ValueError(f"{config} has no `model` section")
    parser = ArgumentParser(prog="torch-ksd export")
    parser.add_subclass_arguments(PoseModule, "model")
    return parser.instantiate(parser.parse_object({"model": settings["model"]})).model


def run_export(checkpoint: Path, output: Path, config: Path | None, top_k: int | None) -> None:
    if not checkpoint.is_file():
        raise FileNotFoundError(f"{checkpoint}: no such checkpoint")
    if output.resolve() == checkpoint.resolve():
        raise ValueError(f"--output would overwrite the checkpoint {checkpoint}")
    parts: dict[str, Any] = {}
    if config is not None:
        model = _model_from_config(config)
        parts = {"backbone": model.backbone, "loss": model.loss}
    module = PoseModule.load_from_checkpoint(checkpoint, "cpu", **parts)
    module.export(output, top_k=top_k)
    print(f"Wrote {output}")
    if module.input_normalization.is_fitted() and isinstance(module._input_format, tuple):
        print(
            f"It takes a batch of images of shape {module._input_format[0]}, with values from 0 "
            "to 1. Resize them as in training, with padding and no stretching."
        )
