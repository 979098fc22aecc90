"""Training a backbone with `KSDLoss`."""

import math
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.callbacks import Timer
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CyclicLR, LambdaLR, LRScheduler, OneCycleLR, ReduceLROnPlateau

from torch_ksd._utils import autocasts_to_float16, check_choice, full_precision
from torch_ksd.lightning.batches import (
    Batch,
    batch_shape,
    evaluation_loaders,
    unpack,
    unpack_inputs,
)
from torch_ksd.lightning.checkpoints import RestorableModule
from torch_ksd.lightning.evaluation import (
    MeanLoss,
    label_metrics,
    set_metrics,
    surface_metrics,
    update_metrics,
    update_surface_metrics,
)
from torch_ksd.metrics.base import Update
from torch_ksd.nn.export import Example, export_model
from torch_ksd.nn.loss import KSDLoss
from torch_ksd.nn.normalization import Normalization
from torch_ksd.nn.predictors import Predictor, TopKPredictor, chosen_output

# The tuner stops once the loss is four times its best, which a negative loss is at once. Rotations
# known to a degree score −13.
_TUNER_OFFSET = 20.0
_LEAST_FLOAT16 = 2.0**-24


class PoseModule(RestorableModule):
    """Trains any backbone with `KSDLoss`; by default by AdamW, with a cosine schedule.

    A batch is `(inputs, target[, weight[, object_id]])`, or a dict with those keys. It logs
    `train_loss`, `val_loss` and `test_loss`, and the metrics that suit the head. A dict may
    also hold `equivalents`, all the right answers `(B, m, *point)`, for evaluation alone. Of
    several loaders, the first's figures are logged under these plain names too.

    >>> module = tk.lightning.PoseModule(tk.networks.MLP(17), tk.KSDLoss())
    >>> module.loss.density(module(torch.randn(5, 17))).mode.shape
    torch.Size([5, 3, 3])

    Args:
        backbone: Maps `inputs` to the loss's raw outputs: nine numbers for the default head.
        loss: By default, `KSDLoss()`.
        learning_rate: The first step's; it falls to zero over the trainer's steps, or else its
            `max_time`.
        weight_decay: AdamW's.
        optimizer: From the parameters to an optimiser, in place of AdamW and its two arguments.
        scheduler: From the optimiser to a schedule, in place of the cosine. A checkpoint holds the
            state of these two but not their classes, so resume with the same config.
        scheduler_interval: `"step"` or `"epoch"`. A `scheduler` steps each epoch by default, as in
            LightningCLI, but `OneCycleLR` and `CyclicLR` each step.
        output_key: Where the raw output is, if the backbone returns a mapping of several tensors.
        meshes: As for `metrics.add_error`, such as a BOP data set's `models_eval`. With them it
            also logs ADD(-S) and MSSD's recall, and on a `BOPDataModule` MSPD's. A checkpoint does
            not hold them.
    """

    meshes: Any = None  # as for a pickle of an earlier release
    arguments = ("backbone", "loss", "learning_rate", "weight_decay", "output_key")

    def __init__(
        self,
        backbone: nn.Module,
        loss: KSDLoss | None = None,
        learning_rate: float = 2e-3,
        weight_decay: float = 0.0,
        optimizer: Callable[[Iterable], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        scheduler_interval: str | None = None,
        output_key: str | None = None,
        meshes: str | Path | Tensor | Mapping[int, Any] | None = None,
    ) -> None:
        super().__init__()
        check_choice("scheduler_interval", scheduler_interval, (None, "step", "epoch"))
        self.backbone, self.output_key, self.meshes = backbone, output_key, meshes
        self.input_normalization = Normalization()
        self._make_optimizer, self._make_scheduler = optimizer, scheduler
        self.scheduler_interval = scheduler_interval
        self.loss = KSDLoss() if loss is None else loss
        if not isinstance(self.loss, KSDLoss):
            raise TypeError(f"loss must be a KSDLoss, got {type(loss).__name__}")
        if self.loss.reduction != "mean":
            raise ValueError(f'PoseModule needs reduction="mean", got {self.loss.reduction!r}')
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        for stage in ("val", "test"):
            self._evaluators(stage, 0)
        self._last_output: Tensor | None = None
        self._plateau: ReduceLROnPlateau | None = None
        self._input_format: Any = None  # an item's shape and dtype, or a dict of them

    def predictor(self) -> Predictor:
        """Any normalisation, the backbone and the loss's head, as one module with their weights."""
        return Predictor(self._network(), self.loss, self.output_key)

    def _network(self) -> nn.Module:
        normalises = self.input_normalization.is_fitted()
        return (
            nn.Sequential(self.input_normalization, self.backbone) if normalises else self.backbone
        )

    def setup(self, stage: str) -> None:
        """Take over an image DataModule's normalisation, unless the weights have their own."""
        super().setup(stage)
        data = getattr(self.trainer, "datamodule", None)
        if stage == "fit" and not self.input_normalization.is_fitted():
            offered = getattr(data, "normalization", None)
            if isinstance(offered, Normalization):
                self.input_normalization.load_state_dict(offered.state_dict())

    def _convert(self, convert: Callable[[Any], Any], batch: Any) -> Any:
        if isinstance(batch, Mapping) and "inputs" in batch:
            return {**batch, "inputs": convert(batch["inputs"])}
        if isinstance(batch, Sequence):
            parts = [convert(batch[0]), *batch[1:]]
            make: Any = getattr(batch, "_make", type(batch))
            return make(parts)
        return convert(batch)

    def _zeros(self, shape: list[int], dtype: torch.dtype) -> Tensor:
        dtype = next(self.parameters()).dtype if dtype.is_floating_point else dtype
        return torch.zeros(1, *shape, dtype=dtype, device=self.device)

    def export(self, path: str | Path, example: Example = None, top_k: int | None = None) -> None:
        """`export_model` of the predictor, by default with an example like the training inputs.

        With `top_k` it is a `TopKPredictor`, which gives that many modes.
        """
        if example is None and (known := self._input_format) is not None:
            if isinstance(known, dict):
                example = ({name: self._zeros(*each) for name, each in known.items()},)
            else:
                example = (self._zeros(*known),)
            if self.loss.symmetries.per_item and self.loss.symmetries.has_axis:
                example += (self.loss.symmetries.ids[:1].to(self.device),)
        model: nn.Module = self.predictor()
        if top_k is not None:
            model = TopKPredictor(self._network(), self.loss, top_k, output_key=self.output_key)
        export_model(model, path, example)

    def forward(self, inputs: Any) -> Tensor:
        """The backbone's raw output."""
        output = self.backbone(self.input_normalization(inputs))
        output = chosen_output(output, self.output_key) if isinstance(output, Mapping) else output
        if self.training or not autocasts_to_float16(output) or output.isfinite().all():
            return output
        warnings.warn("a batch overflowed in float16, so it is evaluated in float32", stacklevel=1)
        with full_precision(output):
            return self(inputs)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """With float16 weights there is no `GradScaler`, so a bad step would spoil them all."""
        for group in optimizer.param_groups:
            halves = [
                p.grad for p in group["params"] if p.grad is not None and p.dtype == torch.half
            ]
            vanishes = isinstance(group.get("eps"), float) and group["eps"] < _LEAST_FLOAT16
            if halves and (vanishes or not all(each.isfinite().all() for each in halves)):
                cause = (
                    "the optimiser's eps rounds to zero" if vanishes else "a gradient overflowed"
                )
                raise ValueError(
                    f'with float16 weights, as under precision="16-true", {cause}, and the weights '
                    'would become NaN. Use precision="16-mixed" or "bf16-mixed"'
                )

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, target, weight, object_id = unpack(batch, self.loss)
        if isinstance(inputs, Tensor):
            self._input_format = (list(inputs.shape[1:]), inputs.dtype)
        elif isinstance(inputs, Mapping) and all(isinstance(x, Tensor) for x in inputs.values()):
            self._input_format = {k: (list(x.shape[1:]), x.dtype) for k, x in inputs.items()}
        if self.loss.calibration.is_fitted():
            warnings.warn(
                "training outdates the loss's calibration, so it is dropped", stacklevel=1
            )
            self.loss.calibration.clear()
        output = self(inputs)
        value: Tensor = self.loss(output, target, weight, object_id)
        if self.loss.head.several_modes:
            self._last_output = output.detach()
        self.log("train_loss", value, prog_bar=True, batch_size=len(target))
        callbacks = getattr(self._trainer, "callbacks", [])
        searching = any(type(each).__name__ == "_LRCallback" for each in callbacks)
        return value + _TUNER_OFFSET if searching else value

    def on_train_end(self) -> None:
        output, self._last_output = self._last_output, None
        if output is not None:
            self.loss.head.density(output.float().nan_to_num()).warn_if_doubtful()

    def on_validation_end(self) -> None:
        trainer = self.trainer
        if self._plateau is not None and trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._plateau.step(trainer.callback_metrics["val_loss"])

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, batch_idx, "val", dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, batch_idx, "test", dataloader_idx)

    def _evaluators(self, stage: str, loader: int) -> list[Any]:
        """The mean loss and the metrics of one loader, which are made on first use."""
        names = [f"{stage}_{kind}" for kind in ("loss", "metrics", "sets", "surfaces")]
        if loader > 0:
            names = [f"{name}_{loader}" for name in names]
        if not hasattr(self, names[-1]):
            with torch.inference_mode(False):  # as a later fit must be able to update them
                prefix = f"{stage}_"
                made = [
                    MeanLoss(),
                    label_metrics(self.loss, prefix),
                    set_metrics(self.loss, prefix),
                ]
                made.append(surface_metrics(self.loss, self.meshes, prefix))
                for name, each in zip(names, made, strict=True):
                    self.add_module(name, each if loader == 0 else each.to(self.device))
        return [getattr(self, name) for name in names]

    def _evaluate(self, batch: Any, place: int, stage: str, loader: int) -> None:
        loaders = evaluation_loaders(self.trainer)
        inputs, target, weight, object_id = unpack(batch, self.loss, loaders[loader], place)
        mean, metrics, sets, surfaces = self._evaluators(stage, loader)
        output, updated = self(inputs), {f"{stage}_loss": mean}
        mean.update(self.loss(output, target, weight, object_id), self._mass(target, weight))
        object_id = self.loss.symmetries.usable_ids(object_id, weight)
        with warnings.catch_warnings():
            if self.trainer.sanity_checking:  # which comes before any training
                warnings.filterwarnings("ignore", "the MixtureHead's own weights")
            density = self.loss.density(output, object_id) if len(metrics) > 0 else None
        # A search for modes would take seconds a batch.
        if density is not None and not density.searches and density.if_known("mode") is not None:
            equivalents = batch.get("equivalents") if isinstance(batch, Mapping) else None
            equivalents = target if self.loss.on_sets else equivalents
            if equivalents is not None:
                sets.update(density, equivalents, weight, object_id)
                updated.update(sets.items(copy_state=False))
            updated |= update_metrics(
                metrics, Update(density, target, weight, object_id), equivalents
            )
            if len(surfaces) > 0:
                ids = (
                    batch.get("object_id")
                    if isinstance(batch, Mapping)
                    else Batch(*batch).object_id
                )
                update = Update(density.mode, target, weight, ids)
                updated |= update_surface_metrics(surfaces, update, loaders[loader], place)
        paths = {id(part): path for path, part in self.named_modules()}
        for name, metric in updated.items():
            options: Any = {"batch_size": len(target), "metric_attribute": paths[id(metric)]}
            self.log(name, metric, prog_bar=metric is mean, **options)
            if len(loaders) > 1 and loader == 0:  # so that a checkpoint may still monitor val_loss
                self.log(name, metric, add_dataloader_idx=False, **options)

    def _mass(self, target: Tensor, weight: Tensor | None) -> Tensor | float:
        """What the loss divided its sum by, so that the epoch's mean ignores the batching."""
        batch = batch_shape(self.loss, target)
        if weight is None:
            return batch.numel()
        within_sets = weight.dim() > len(batch)
        return (weight > 0).any(-1).sum() if within_sets else weight.float().sum()

    def predict_step(
        self, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> tuple[Tensor, Tensor]:
        """The predictor's `(mode, covariance)`. A batch may also be the inputs alone."""
        inputs, object_id = unpack_inputs(batch)
        return self.predictor()(inputs, object_id)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        adamw = partial(torch.optim.AdamW, lr=self.learning_rate, weight_decay=self.weight_decay)
        optimizer = (self._make_optimizer or adamw)(self.parameters())
        schedule = (self._make_scheduler or self._cosine)(optimizer)
        by_step = self._make_scheduler is None or isinstance(schedule, OneCycleLR | CyclicLR)
        interval = self.scheduler_interval or ("step" if by_step else "epoch")
        settings: Any = {"scheduler": schedule, "interval": interval}
        self._plateau = None
        if isinstance(schedule, ReduceLROnPlateau):
            settings["monitor"] = "val_loss" if self.trainer.enable_validation else "train_loss"
            every = self.trainer.check_val_every_n_epoch
            if every is None and self.trainer.enable_validation:
                # Epochs then end with no new value, or none yet, so `on_validation_end` steps it.
                every, self._plateau = sys.maxsize, schedule
            settings["frequency"] = every or 1
        return {"optimizer": optimizer, "lr_scheduler": settings}

    def _cosine(self, optimizer: torch.optim.Optimizer) -> LambdaLR:
        steps = self.trainer.estimated_stepping_batches
        horizon = steps if steps > 0 else math.inf
        timer = next((each for each in self.trainer.callbacks if isinstance(each, Timer)), None)  # type: ignore[attr-defined]
        timed = horizon == math.inf and timer is not None and timer.time_remaining() is not None
        if horizon == math.inf and not timed:
            warnings.warn(
                "the run's length is unknown, so the learning rate cannot fall to zero: give the "
                "Trainer max_steps or max_time, or PoseModule a scheduler",
                stacklevel=1,
            )

        def done(step: int) -> float:
            if not timed or timer is None:
                return step / horizon
            return timer.time_elapsed() / (timer.time_elapsed() + (timer.time_remaining() or 0))

        # A lambda is not saved, so a run that is resumed with more steps follows its new length.
        return LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * min(done(step), 1))) / 2)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["torch_ksd"]["input_like"] = self._input_format

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._input_format = checkpoint["torch_ksd"]["input_like"]
