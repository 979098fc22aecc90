"""MKSDE and KSD-EM under a Trainer.

The V-statistic of a small batch favours flat densities, so no step is taken on one. The batches of
an epoch are gathered, from every process, and the estimator runs on them all at its end.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, cast

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._utils import from_all_processes
from torch_ksd.distributions import (
    Density,
    ExponentialDensity,
    ExponentialFamily,
    MatrixFisher,
    Mixture,
)
from torch_ksd.inference.estimation.em import ksd_em
from torch_ksd.inference.estimation.mksde import mksde
from torch_ksd.lightning.batches import counted_once, evaluation_loaders, with_float64
from torch_ksd.lightning.checkpoints import RestorableModule
from torch_ksd.nn.recipes import describe, rebuild
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.statistics import ksd_squared


class _EstimatorModule(RestorableModule):
    """A batch is points, or `(points, weights)`, or `(points, weights, index)`.

    Points that a distributed sampler repeats, or that have the same index, are counted once.
    """

    family: Any

    def __init__(
        self, family: Any, manifold: geoopt.Manifold | None, kernel: Kernel | None
    ) -> None:
        super().__init__()
        self.family, self.kernel = family, kernel
        self.__dict__["manifold"] = manifold
        self.automatic_optimization = False
        # DDP needs a parameter, and checkpoints are written only after an optimiser has stepped.
        self._clock = nn.Parameter(torch.zeros(()))
        self._density: Density | None = None
        self._batches: dict[str, list[list[Tensor]]] = {"train": [], "val": [], "test": []}
        self.converged = False

    @property
    def density(self) -> Density:
        if self._density is None:
            raise ValueError("nothing has been fitted yet")
        return self._density

    def advance(self, x: Tensor, weights: Tensor) -> dict[str, Tensor]:
        """Run the estimator further, set the density and `converged`, and give values to log."""
        raise NotImplementedError

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self._clock], lr=0.0)

    def on_fit_start(self) -> None:
        """A finished fit starts afresh, as the data may be new. A resumed run stays finished."""
        self._batches["train"] = []
        if self.converged and self.trainer.ckpt_path is None:
            self._density, self.converged = None, False

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        moved = super()._apply(fn, *args, **kwargs)
        if self._density is not None and not isinstance(self.family, nn.Module):
            self._density = self._density.to(self._place)
        elif self._density is not None:
            self._density.device = self._clock.device
        return moved

    @property
    def _place(self) -> torch.device:
        """Where the estimator runs: on the module's device, unless that has no float64."""
        device = self._clock.device
        return device if isinstance(self.family, nn.Module) else with_float64(device)

    def _keep(self, stage: str, batch: Any, place: int, loader: int = 0) -> None:
        if loader > 0:
            raise ValueError("an estimator is evaluated on one dataloader; join the data sets")
        parts = [batch] if isinstance(batch, Tensor) else list(batch)
        if not 1 <= len(parts) <= 3:
            raise TypeError("a batch must be points, (points, weights) or (points, weights, index)")
        parts += [parts[0].new_ones(len(parts[0]))] * (len(parts) == 1)
        if len(parts) == 2:
            trainer = self.trainer
            source = (
                trainer.train_dataloader if stage == "train" else evaluation_loaders(trainer)[0]
            )
            parts[1] = counted_once(parts[1], parts[1], source, place)
        self._batches[stage].append([part.detach().to("cpu", copy=True) for part in parts])

    def _take(self, stage: str) -> tuple[Tensor, Tensor]:
        shards, self._batches[stage] = from_all_processes(self._batches[stage]), []
        batches = [batch for shard in shards for batch in shard]
        x, weights, *index = (torch.cat(column) for column in zip(*batches, strict=True))
        if index:
            distinct, slots = index[0].unique(return_inverse=True)
            rows = torch.empty_like(distinct).scatter_(0, slots, torch.arange(len(slots)))
            x, weights = x[rows], weights[rows]
        return x.to(self._place), weights.to(self._place)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        self._keep("train", batch, batch_idx)
        if self.trainer.is_last_batch or batch_idx + 1 == self.trainer.num_training_batches:
            self._finish_epoch()  # here, because validation comes before on_train_epoch_end

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._keep("val", batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._keep("test", batch, batch_idx, dataloader_idx)

    def _finish_epoch(self) -> None:
        x, weights = self._take("train")
        if not self.converged:
            with warnings.catch_warnings():  # an unfinished fit goes on in the next epoch
                warnings.filterwarnings("ignore", "mksde did not converge")
                values = self.advance(x, weights)
            self.log_dict(
                {**values, "converged": float(self.converged)}, batch_size=1, sync_dist=True
            )
        self.optimizers().step()  # type: ignore[union-attr]
        self.trainer.should_stop |= self.converged

    def _evaluate(self, stage: str) -> None:
        x, weights = self._take(stage)
        if self._density is None and stage == "val":
            if self.trainer.validating and self.trainer.state.fn == "fit":
                worst = {"val_ksd": math.inf, "val_log_likelihood": -math.inf}  # in the first epoch
                self.log_dict(worst, prog_bar=True, sync_dist=True)
            elif not self.trainer.sanity_checking:
                warnings.warn("nothing has been fitted yet, so nothing is validated", stacklevel=1)
            return
        p = self.density
        x = x.to(p.dtype)
        values = {"ksd": ksd_squared(p, x, weights, self.kernel, "U")}
        if p.exactly_normalised:
            present = weights > 0
            total = p.log_prob(x[present]) @ weights[present].to(x)
            values["log_likelihood"] = total / weights.sum()
        named = {f"{stage}_{name}": value for name, value in values.items()}
        self.log_dict(named, prog_bar=True, sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        self._evaluate("val")

    def on_test_epoch_end(self) -> None:
        self._evaluate("test")

    def _stored(self, p: Density) -> Any:
        """The density's recipe; for an `ExponentialFamily`, whose functions have none, its θ."""
        return p.theta if isinstance(p, ExponentialDensity) else describe(p)

    def _restored(self, stored: Any) -> Density:
        """By the module's own `family`, which a user may have passed from another module."""
        if isinstance(self.family, ExponentialFamily):
            return self.family(stored)
        if stored["class"].rpartition(".")[2] != self.family.__name__:
            return rebuild(stored)
        return self.family(**{name: rebuild(value) for name, value in stored["arguments"].items()})

    def get_extra_state(self) -> dict[str, Any]:
        """In the state dict, as that is all that comes back from spawned processes."""
        fit = None if self._density is None else self._stored(self._density)
        return {"fit": fit, "converged": self.converged}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._density = None if state["fit"] is None else self._restored(state["fit"])
        self.converged = state["converged"]


class MKSDEModule(_EstimatorModule):
    """`mksde` on all the points of an epoch. It stops the trainer once it has converged.

    It logs `train_ksd`, `val_ksd` (the U-statistic) and, if the family is normalised,
    `val_log_likelihood`. The result is `density`.

    Args:
        family: As for `mksde`. A module is trained in place, `steps_per_epoch` steps an epoch.
        manifold: As for `mksde`.
        kernel: As for `mksde`.
        method: As for `mksde`.
    """

    arguments = ("family", "manifold", "kernel", "method", "steps_per_epoch")

    def __init__(
        self,
        family: type[Density] | ExponentialFamily | nn.Module = MatrixFisher,
        manifold: geoopt.Manifold | None = None,
        kernel: Kernel | None = None,
        method: str = "auto",
        steps_per_epoch: int = 200,
    ) -> None:
        super().__init__(family, manifold, kernel)
        self.method, self.steps_per_epoch = method, steps_per_epoch

    def advance(self, x: Tensor, weights: Tensor) -> dict[str, Tensor]:
        arguments = self.family, x, weights, self.manifold, self.kernel
        fit = mksde(*arguments, method=self.method, max_steps=self.steps_per_epoch)
        self._density, self.converged = fit.density, bool(fit.converged)
        if isinstance(self.family, nn.Module):
            self.family.load_state_dict(fit.density.module.state_dict())
        return {"train_ksd": fit.ksd_squared, "effective_size": fit.effective_size}

    def _stored(self, p: Density) -> Any:
        if isinstance(self.family, nn.Module):  # whose weights are in the state dict
            return list(p.point_shape or ())
        return super()._stored(p)

    def _restored(self, stored: Any) -> Density:
        if isinstance(self.family, nn.Module):
            return Density(self.manifold, self.family, point_shape=stored)
        return super()._restored(stored)


class KSDEMModule(_EstimatorModule):
    """`steps_per_epoch` steps of `ksd_em` an epoch. It stops the trainer once it has converged.

    It logs `train_log_likelihood` and `MKSDEModule`'s validation values. The result is `density`.

    Args:
        family: As for `ksd_em`.
        components: The number of components.
        manifold: As for `mksde`.
        kernel: As for `mksde`.
        method: As for `mksde`.
        steps_per_epoch: How many steps of EM an epoch takes.
        seed: For the k-means seedings, which every process must make alike.
    """

    arguments = ("family", "components", "manifold", "kernel", "method", "steps_per_epoch", "seed")

    def __init__(
        self,
        family: type[Density] | ExponentialFamily = MatrixFisher,
        components: int = 2,
        manifold: geoopt.Manifold | None = None,
        kernel: Kernel | None = None,
        method: str = "auto",
        steps_per_epoch: int = 10,
        seed: int = 0,
    ) -> None:
        super().__init__(family, manifold, kernel)
        self.components, self.method = components, method
        self.steps_per_epoch, self.seed = steps_per_epoch, seed

    def advance(self, x: Tensor, weights: Tensor) -> dict[str, Tensor]:
        fit = ksd_em(
            self.family,
            x,
            self.components,
            torch.Generator(x.device).manual_seed(self.seed),
            weights=weights,
            manifold=self.manifold,
            kernel=self.kernel,
            initial=cast(Mixture | None, self._density),
            max_steps=self.steps_per_epoch,
            method=self.method,
        )
        self._density, self.converged = fit.density, fit.converged
        return {"train_log_likelihood": fit.log_likelihood}

    def _stored(self, p: Any) -> Any:
        logs = None if p.exactly_normalised else p.log_normalizers
        components = list(map(super()._stored, p.components))
        return {"components": components, "weights": p.weights, "logs": logs}

    def _restored(self, stored: Any) -> Density:
        components = list(map(super()._restored, stored["components"]))
        return Mixture(components, stored["weights"], stored["logs"])
