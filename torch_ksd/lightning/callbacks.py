"""Lightning callbacks."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.utilities.data import sized_len
from pytorch_lightning.callbacks import BasePredictionWriter, Checkpoint
from torch import Tensor

from torch_ksd._utils import (
    flatten_batch,
    from_all_processes,
    has_float64,
    on_cpu,
    save_whole,
    widen,
)
from torch_ksd.data.files.bop.folder import write_results
from torch_ksd.inference.gof.calibration import judge_residuals, residuals
from torch_ksd.inference.gof.resampling import FEWEST_POINTS
from torch_ksd.lightning.batches import (
    Reservoir,
    batch_shape,
    counted_once,
    evaluation_loaders,
    unpack,
    with_float64,
)
from torch_ksd.lightning.bop import BOPDataModule
from torch_ksd.lightning.checkpoints import keep_own_state
from torch_ksd.lightning.images import ImageBatches, PoseImageDataModule
from torch_ksd.nn.calibrate import fit_calibration, warn_if_doubtful
from torch_ksd.nn.loss import KSDLoss

_MOST_STREAMED = 50  # times `max_items`: more than a held-out set has, unless it is endless


def _write_bop(
    trainer: pl.Trainer, path: Path, ids: Tensor, poses: Tensor, covariances: Tensor
) -> None:
    """One table for all processes. A score falls from 1 as the rotation's spread grows."""
    scores = 1 / (1 + covariances.diagonal(0, 1, 2)[:, :3].sum(1).sqrt())
    parts = from_all_processes((ids, poses, scores))
    if trainer.is_global_zero and poses.shape[-1] == 4:
        write_results(path, *map(torch.cat, zip(*parts, strict=True)))
        print(f"Wrote BOP's result table to {path}")


class Threads(pl.Callback):
    """Has torch compute on `count` threads while the trainer runs.

    By default torch takes one thread for each core. If other work takes one of those cores, every
    small operation waits for it, and a run slows down many times over. One thread never waits.

    Args:
        count: The number of threads. On an idle machine, more are faster for a large network.
    """

    def __init__(self, count: int = 1) -> None:
        if count < 1:
            raise ValueError(f"count must be at least 1, got {count}")
        self.count, self._before = count, torch.get_num_threads()

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self._before = torch.get_num_threads()
        torch.set_num_threads(self.count)

    def teardown(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: Any) -> None:
        torch.set_num_threads(self._before)

    on_exception = teardown  # type: ignore[assignment]


class PredictionWriter(BasePredictionWriter):
    """Saves what `Trainer.predict` gives, as a dict of `mode`, `covariance` and data set `index`.

    Args:
        path: By default `predictions.pt` in the trainer's log folder. With several processes each
            writes its own file, with its rank before the suffix.

    With a `PoseImageDataModule` it also holds each `image`'s path. With a `BOPDataModule` the
    predictions are taken back to the camera's frame, and poses are also written as BOP's result
    table, under the same name with the suffix `.csv`.
    """

    def __init__(self, path: str | None = None) -> None:
        super().__init__(write_interval="epoch")
        self.path = path

    def write_on_epoch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        predictions: Sequence[Any],
        batch_indices: Sequence[Any],
    ) -> None:
        if len(batch_indices) > 1:
            raise ValueError("PredictionWriter takes one dataloader at a time")
        path = Path(self.path or Path(trainer.log_dir or ".", "predictions.pt"))
        table = path.with_suffix(".csv")
        path = path.with_suffix(".pt") if path.suffix == ".csv" else path
        if trainer.world_size > 1:
            path = path.with_stem(f"{path.stem}-{trainer.global_rank}")
        modes, covariances = (torch.cat(parts).cpu() for parts in zip(*predictions, strict=True))
        listed = [i for loader in batch_indices for batch in loader for i in batch]
        index = torch.tensor(listed[: len(modes)] or range(len(modes)))  # a stream has no indices
        loaders = trainer.predict_dataloaders
        loader = loaders[0] if isinstance(loaders, list | tuple) else loaders
        if (new := counted_once(None, torch.ones(len(index)), loader, 0)) is not None:
            modes, covariances, index = modes[new > 0], covariances[new > 0], index[new > 0]
        source = getattr(loader, "dataset", None)
        data, rows = None, index
        if isinstance(source, ImageBatches):
            data, rows = source.owner, source.rows[index]
        if isinstance(data, BOPDataModule):
            crops = data.crops.take(rows)
            modes, covariances = crops.to_camera(modes), crops.covariance_to_camera(covariances)
            _write_bop(trainer, table, data.ids[rows], modes, covariances)
        saved: dict[str, Any] = {"mode": modes, "covariance": covariances, "index": index}
        if isinstance(data, PoseImageDataModule) and isinstance(data.files[0], Path):
            saved["image"] = [str(data.files[row]) for row in rows.tolist()]
        save_whole(torch.save, saved, path)
        print(f"Wrote {len(modes)} predictions to {path}")


class CalibrationCheck(pl.Callback):
    """Logs `calibration_test`'s p-value as `val_calibration_pvalue` and `test_calibration_pvalue`.

    It suits a `PoseModule`, or any module with such batches and a `KSDLoss` as its `loss`. It runs
    the network on each batch once more. Of several loaders it reads the first.

    Args:
        max_items: How many labels to test at most, chosen at random. Time grows as the square.
        dependent: Whether the items are a time series, in order.
    """

    def __init__(self, max_items: int = 2000, dependent: bool = False) -> None:
        if max_items < FEWEST_POINTS:
            raise ValueError(f"max_items must be at least {FEWEST_POINTS}, got {max_items}")
        self.max_items, self.dependent = max_items, dependent

    def _start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        loss = getattr(pl_module, "loss", None)
        if not isinstance(loss, KSDLoss) or loss.on_sets:
            raise ValueError(
                "CalibrationCheck needs module.loss to be a KSDLoss of one label an item"
            )
        # Its own, so that training is as it would be without.
        self._generator = torch.Generator(with_float64(pl_module.device)).manual_seed(0)
        self._kept = Reservoir(self.max_items, trainer)

    def _keep(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if dataloader_idx > 0:
            return
        loss, loader = pl_module.loss, evaluation_loaders(trainer)[0]
        inputs, target, weight, object_id = unpack(batch, loss, loader, batch_idx)
        with trainer.precision_plugin.val_step_context():
            p = loss.density(pl_module(inputs), object_id)
        if not has_float64(target.device):
            p, target, weight, object_id = on_cpu((p, target, weight, object_id))
        items = residuals(p, target, weight, loss.symmetry, object_id, self._generator)
        self._kept.add(items, len(items.weights))

    def _report(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        items = self._kept.items()
        if trainer.sanity_checking or items is None:
            return
        if not items.weights.sum().square() > (FEWEST_POINTS - 1e-3) * items.weights.square().sum():
            warnings.warn(
                "CalibrationCheck has too few labels, or too uneven weights", stacklevel=1
            )
            return
        generator = torch.Generator().manual_seed(0)
        result = judge_residuals(items, torch.float32, generator, self.dependent)
        name = f"{'test' if trainer.testing else 'val'}_calibration_pvalue"
        pl_module.log(name, result.pvalue.to(pl_module.device), sync_dist=True)

    on_validation_epoch_start = on_test_epoch_start = _start
    on_validation_batch_end = on_test_batch_end = _keep
    on_validation_epoch_end = on_test_epoch_end = _report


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
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._held_out = self._collect(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._held_out is not None:
            held_out, self._held_out = self._held_out, None
            _calibrate(pl_module, *held_out)
            pl_module.log("val_temperature", _loss_of(pl_module).temperature, sync_dist=True)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        _calibrate(pl_module, *self._collect(trainer, pl_module))
        warn_if_doubtful(_loss_of(pl_module).calibration)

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
            axes = len(batch_shape(loss, target))
            columns: list[Any] = [
                x if x is None else flatten_batch(x, axes)
                for x in (output, target, weight, object_id)
            ]
            if columns[2] is not None:  # so that missing labels take no places
                present = (columns[2] != 0).unsqueeze(-1).flatten(1).any(1)
                columns = [x if x is None else x[present] for x in columns]
            kept.add(columns, len(columns[0]))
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
