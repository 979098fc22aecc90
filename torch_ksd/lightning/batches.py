"""The forms that a batch of labelled inputs may take, and a fair sample of many batches."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only
from torch.utils.data import DistributedSampler

from torch_ksd._utils import from_all_processes, has_float64, pad_right
from torch_ksd.nn.loss import KSDLoss


class Batch(NamedTuple):
    inputs: Any
    target: Tensor
    weight: Tensor | None = None
    object_id: Tensor | None = None


def batch_shape(loss: KSDLoss, target: Tensor) -> torch.Size:
    """The leading axes of `target`, along which each item has one label or one set of them."""
    return target.shape[: target.dim() - loss.head.fields.point_ndim - loss.on_sets]


def with_float64(device: torch.device) -> torch.device:
    """The `device`, or the CPU if it has no float64."""
    return device if has_float64(device) else torch.device("cpu")


def evaluation_loaders(trainer: pl.Trainer) -> list[Any]:
    """The loaders of the test that is running, or else those of validation."""
    loop = trainer.test_loop if trainer.testing else trainer.validate_loop
    loop = trainer.fit_loop.epoch_loop.val_loop if trainer.state.fn == "fit" else loop
    loop.setup_data()  # which a short run may not have done
    return [] if loop._combined_loader is None else loop._combined_loader.flattened


def counted_once(weight: Tensor | None, rows: Tensor, loader: Any, place: int) -> Tensor | None:
    """The `weight` of a `loader`'s batch, with 0 for the items that it repeats.

    A distributed sampler deals the items out in turn, and starts again to give all processes as
    many. `rows` are ones of the weights' shape, and `place` counts the loader's batches.
    """
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    if not isinstance(sampler, DistributedSampler) or (place > 0 and loader.batch_size is None):
        return weight
    turns = place * (loader.batch_size or 1) + torch.arange(len(rows), device=rows.device)
    new = turns * sampler.num_replicas + sampler.rank < len(sampler.dataset)  # type: ignore[arg-type]
    weight = rows if weight is None else weight
    return weight * pad_right(new, weight.dim())


def unpack(batch: Any, loss: KSDLoss, loader: Any = None, place: int = 0) -> Batch:
    """The batch's parts. Object ids are dropped if the `loss` knows no symmetry to use them for.

    Given its `loader`, the weights are those of `counted_once`.
    """
    if (
        isinstance(batch, Mapping)
        and {"inputs", "target"} <= batch.keys()
        and "weights" not in batch
    ):
        found = Batch(**{name: batch[name] for name in Batch._fields if name in batch})
    elif isinstance(batch, Sequence) and 2 <= len(batch) <= 4:
        found = Batch(*batch)
    else:
        got = f"the keys {list(batch)}" if isinstance(batch, Mapping) else type(batch).__name__
        raise TypeError(
            "a batch must be (inputs, target), (inputs, target, weight), (inputs, target, weight, "
            f"object_id), or a dict with those keys; got {got}"
        )
    if loader is not None and isinstance(found.target, Tensor):
        rows = torch.ones(batch_shape(loss, found.target), device=found.target.device)
        found = found._replace(weight=counted_once(found.weight, rows, loader, place))
    return found._replace(object_id=None) if loss.symmetry is None else found


def unpack_inputs(batch: Any) -> tuple[Any, Tensor | None]:
    """The inputs and object ids of a batch, which may also be the inputs alone."""
    if isinstance(batch, Mapping):
        return (batch["inputs"], batch.get("object_id")) if "inputs" in batch else (batch, None)
    parts = [batch] if isinstance(batch, Tensor) else batch
    return parts[0], parts[3] if len(parts) == 4 else None


class Reservoir:
    """At most `size` of the items that it is shown, chosen at random and kept in their order.

    A loader may be sorted, so that its first items are unlike the rest. Items are the rows of a
    nest of tensors, which are copied to the CPU.
    """

    def __init__(self, size: int, trainer: pl.Trainer, shared: bool = True) -> None:
        self.size, self.shared = size, shared and trainer.world_size > 1
        # Its own generator leaves training as it would be, and picks the same items each time.
        self.generator = torch.Generator().manual_seed(trainer.global_rank * self.shared)
        self.parts: list[Any] = []
        self.count = 0

    def add(self, items: Any, count: int) -> None:
        keys, turns = torch.rand(count, generator=self.generator), self.count + torch.arange(count)
        items = tree_map_only(Tensor, lambda x: x.detach().to("cpu", copy=True), items)
        self.parts.append((keys, turns, items))
        self.count += count
        if sum(len(part[0]) for part in self.parts) > 2 * self.size:
            self.parts = [self._chosen(self.parts)]

    def _chosen(self, parts: list[Any]) -> Any:
        joined = tree_map(lambda *x: None if x[0] is None else torch.cat(x), *parts)
        rows = joined[0].argsort()[: self.size].sort().values
        # A distributed sampler deals the items out in turn, so this puts a series back in order.
        rows = rows[joined[1][rows].argsort(stable=True)]
        return tree_map_only(Tensor, lambda x: x[rows], joined)

    def items(self) -> Any:
        """Those of all processes, if each was shown its own share; None if there were none."""
        shards = from_all_processes(self.parts) if self.shared else [self.parts]
        parts = [part for shard in shards for part in shard]
        return self._chosen(parts)[2] if parts else None
