"""Lightning callbacks."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import BasePredictionWriter


class PredictionWriter(BasePredictionWriter):
    """Saves what `Trainer.predict` gives, as a dict of `mode`, `covariance` and data set `index`.

    Args:
        path: By default `predictions.pt` in the trainer's log folder. With several processes each
            writes its own file, with its rank before the suffix.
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
        if trainer.world_size > 1:
            path = path.with_stem(f"{path.stem}-{trainer.global_rank}")
        modes, covariances = (torch.cat(parts).cpu() for parts in zip(*predictions, strict=True))
        index = torch.tensor([i for batch in batch_indices[0] for i in batch], dtype=torch.long)
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save({"mode": modes, "covariance": covariances, "index": index}, path)
        print(f"Wrote {len(modes)} predictions to {path}")
