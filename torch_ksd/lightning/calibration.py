"""The callback that keeps a module's loss calibrated."""

import math
import warnings
from typing import Any, cast

import pytorch_lightning as pl
import torch
from lightning_fabric.utilities.data import sized_len
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.trainer.states import TrainerFn
from torch import Tensor

from torch_ksd._utils import flatten_batch, widen
from torch_ksd.lightning.batches import Reservoir, evaluation_loaders, unpack
from torch_ksd.lightning.checkpoints import keep_own_state
from torch_ksd.nn.calibrate import fit_calibration, warn_if_doubtful
from torch_ksd.nn.loss import KSDLoss

_MOST_STREAMED = 50  # times `max_items`: more than a held-out set has, unless it is endless


def _loss_of(module: pl.LightningModule) -> KSDLoss:
    loss = getattr(module, "loss", None)
    if not isinstance(loss, KSDLoss):
        raise ValueError("CalibrationFit needs module.loss to be a KSDLoss")
    return loss


class CalibrationFit(pl.Callback):
    """Calibrates `module.loss` in place, as `calibrate` would, when training ends.

    It also does so in each validation of a run, so that `best.ckpt` holds the calibration of its
    own weights, averaged ones too, and logs `val_temperature`. The other validation metrics are
    those of the network before tempering. It suits a `PoseModule`, or any module with such batches
    and a `KSDLoss` as its `loss`.

    Args:
        max_items: How many labels to use at most, chosen at random from all that the loader gives.
            2,000 hold the coverage of a 90% region to a standard error of 0.7%.
        dataloader: Held-out batches; by default the first validation loader's.
    """

    def __init__(self, max_items: int = 2000, dataloader: Any = None) -> None:
        if max_items < 2:
            raise ValueError(f"max_items must be at least 2, got {max_items}")
        self.max_items, self.dataloader = max_items, dataloader
        self._held_out: Any = None

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        _loss_of(pl_module)
        missing = self.dataloader is None and not trainer.enable_validation
        if missing or sized_len(self._loader(trainer)) == 0:
            raise ValueError(
                "CalibrationFit needs held-out labels: give the trainer a validation loader that "
                "is not empty (see the DataModule's val_fraction), or pass "
                "CalibrationFit(dataloader=...)"
            )
        # It must follow any callback that averages the weights, and precede those that save them.
        trainer.callbacks = sorted(  # type: ignore[attr-defined]
            trainer.callbacks,  # type: ignore[attr-defined]
            key=lambda each: 1 if each is self else 2 * isinstance(each, Checkpoint),
        )

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        _loss_of(pl_module).calibration.clear()  # the weights are about to change

    def on_validation_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """The outputs are taken now, while any averaged weights are in place."""
        if trainer.state.fn == TrainerFn.FITTING and not trainer.sanity_checking:
            self._held_out = self._collect(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._held_out is not None:
            held_out, self._held_out = self._held_out, None
            _calibrate(pl_module, *held_out)
            pl_module.log("val_temperature", _loss_of(pl_module).temperature, sync_dist=True)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        _calibrate(pl_module, *self._collect(trainer, pl_module))
        warn_if_doubtful(_loss_of(pl_module))

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        keep_own_state(checkpoint, pl_module)

    def _loader(self, trainer: pl.Trainer) -> Any:
        return evaluation_loaders(trainer)[0] if self.dataloader is None else self.dataloader

    def _collect(self, trainer: pl.Trainer, module: pl.LightningModule) -> list[Any]:
        """The chosen items' outputs, labels, weights and object ids, with one batch axis."""
        kept = Reservoir(self.max_items, trainer, shared=self.dataloader is None)
        modes = [(part, part.training) for part in module.modules()]
        try:
            # A loader draws a seed as it starts, which would change the order of training.
            with torch.no_grad(), torch.random.fork_rng(devices=[]):
                self._read(trainer, module.eval(), kept)
        finally:
            for part, training in modes:
                part.training = training
        if (items := kept.items()) is None:
            raise ValueError("CalibrationFit's loader gave no batches")
        return [None if x is None else x.to(module.device) for x in items]

    def _read(self, trainer: pl.Trainer, module: pl.LightningModule, kept: Reservoir) -> None:
        loader, loss = self._loader(trainer), _loss_of(module)
        limit = trainer.num_val_batches[0] if self.dataloader is None else math.inf
        for place, batch in enumerate(loader):
            batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
            batch = trainer.strategy.batch_to_device(batch)
            inputs, target, weight, object_id = unpack(batch, loss, loader, place)
            with trainer.precision_plugin.val_step_context():
                output = widen(module(inputs))
            axes = target.dim() - loss.head.fields.point_ndim - loss.on_sets
            columns = [
                x if x is None else flatten_batch(x, axes)
                for x in (output, target, weight, object_id)
            ]
            if columns[2] is not None:  # so that missing labels take no places
                present = (columns[2] != 0).unsqueeze(-1).flatten(1).any(1)
                columns = [x if x is None else x[present] for x in columns]
            kept.add(columns, len(cast(Tensor, columns[0])))
            if place + 1 >= limit and kept.count >= self.max_items:
                break
            if sized_len(loader) is None and kept.count >= _MOST_STREAMED * self.max_items:
                warnings.warn(
                    f"CalibrationFit's loader may never end, so it stopped at {kept.count} items",
                    stacklevel=1,
                )
                break


def _calibrate(module: pl.LightningModule, output: Tensor, *labels: Any) -> None:
    if len(output) < 2:
        warnings.warn("one held-out label is too few to calibrate on", stacklevel=1)
    else:
        fit_calibration(_loss_of(module), output, *labels)
